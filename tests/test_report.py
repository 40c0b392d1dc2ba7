"""The report, in a real browser."""

import pytest
from playwright.sync_api import sync_playwright

import multi_impt
from tests.support import exports
from tests.support.outside import program

NAME = "<script>alert(1)</script> $x^$"
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
PICTURES = "[...document.querySelectorAll('#panels canvas')].map(canvas => canvas.toDataURL())"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=OFFLINE)


@pytest.fixture
def opened(browser):
    """Opens a report, and afterwards fails on any message, dialog or request that it caused."""
    page, complaints = browser.new_page(), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: complaints.append(what))

    def visit(out):
        address = (out / "report.html").as_uri()
        page.on("request", lambda request: request.url == address or complaints.append(request.url))
        page.goto(address)
        page.wait_for_selector("body[data-ready]")
        return page

    yield visit
    page.close()
    assert complaints == []


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    folder, content = tmp_path_factory.mktemp("report"), exports.workspace()
    content["cst"][1, 1] = content["ct"]["dicomInfo"]["PatientName"] = NAME
    protocol = exports.protocol(folder, exports.PROTOCOL.replace("Core", NAME))
    multi_impt.compare(exports.save(folder / "a.mat", content), folder / "out", protocol)
    return folder / "out"


def test_the_verdict_comes_first(planned, opened):
    page = opened(planned[1])
    assert (
        page.locator("section").first.inner_text().strip().startswith("\u2713 All 4 goals are met.")
    )
    assert page.locator(".calendar li").count() == 9
    assert "1.1 d + (1.1 d)" in page.locator(".formula").inner_text()


def test_a_slider_moves_only_its_own_plane(planned, opened):
    page = opened(planned[1])
    before = page.evaluate(PICTURES)
    page.get_by_label("Axial slice").press("ArrowRight")
    assert page.locator("#slices output").first.inner_text() == "z = 6.0 mm"
    assert [a != b for a, b in zip(before, page.evaluate(PICTURES), strict=True)] == [
        True,
        False,
        False,
    ] * 3


def test_the_axial_view_is_not_mirrored(tmp_path, opened):
    content = exports.weighted((45,))  # from the patient's front left
    multi_impt.convert(exports.save(tmp_path / "a.mat", content), tmp_path / "out")
    corners = opened(tmp_path / "out").evaluate(
        """() => {
            const canvas = document.querySelector('#panels canvas'), side = canvas.width - 104;
            const {data} = canvas.getContext('2d').getImageData(92, 36, side, side);
            return [[0.75, 0.25], [0.25, 0.25], [0.75, 0.75]].map(([right, below]) => {
                const at = 4 * (Math.round(below * side) * side + Math.round(right * side));
                return data[at] !== data[at + 2];
            });
        }"""
    )
    assert corners == [True, False, False]  # only the image's top right is coloured


def test_spot_maps_step_through_layers(planned, opened):
    page = opened(planned[1])
    page.get_by_label("Energy layer").press("ArrowRight")
    highest = planned[0].case.spots.energy_mev[planned[0].plans[0].protons > 0].max()
    assert page.locator("#spots output").inner_text() == f"{highest:.2f} MeV"


@pytest.mark.parametrize("part", [".", "arc"])
def test_a_structure_named_script_stays_text(comparison, opened, part):
    page = opened(comparison / part)
    assert page.locator("script").count() == 2
    for place in ("#goals", "#slices .legend"):
        assert NAME in page.locator(place).inner_text()
    assert NAME in page.locator("figure svg text").all_text_contents()


def test_a_comparison_has_the_bed_difference(comparison, opened):
    page = opened(comparison)
    before = page.evaluate(PICTURES)
    page.get_by_label("BED difference").select_option("Multi-IMPT minus IMPT")
    changed = [a != b for a, b in zip(before, page.evaluate(PICTURES), strict=True)]
    assert changed == [False] * 6 + [True] * 3 + [False] * 3
    assert "no energy sequencing" in page.locator("#goals").inner_text()
