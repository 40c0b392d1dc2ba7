"""The report, in a real browser."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import multi_impt
from exporters.comparison import ARC_CAVEAT
from exporters.report import write_report
from tests.support import exports
from tests.support.outside import load_nifti

pytest_plugins = ["tests.support.browser"]

NAME = "</script><img src=x onerror=alert(1)> \"$x^$'"


def rewritten(plan_set, folder, **changes):
    write_report(folder / "report.html", {"": replace(plan_set, **changes)}, [])
    return folder


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    folder, content = tmp_path_factory.mktemp("report"), exports.workspace()
    content["cst"][1, 1] = content["ct"]["dicomInfo"]["PatientName"] = NAME
    protocol = exports.protocol(folder, exports.PROTOCOL.replace("Core", NAME.replace('"', '\\"')))
    multi_impt.compare(exports.save(folder / "a.mat", content), folder / "out", protocol)
    return folder / "out"


def test_the_first_screen_has_the_answers(planned, opened):
    plan_set, report = planned[0], opened(planned[1])
    assert f"\u2713 All {len(plan_set.goals)} goals are met." in report.text("#verdict")
    assert report.text(".plans li").split() == [
        *("Plan", "1", "fractions", "1,", "3,", "5,", "7,", "9"),
        *("0\u00b0,", "90\u00b0,", "180\u00b0,", "270\u00b0"),
    ]
    days = report.page.locator(".calendar li[title] b").all_inner_texts()
    assert days == [str(plan.number) for plan in plan_set.schedule]
    box = report.page.locator("#schedule").bounding_box()
    assert box["y"] + box["height"] < 768
    assert "1.1 d + (1.1 d)" in report.text(".formula")


def test_a_missed_goal_and_its_conflict_come_first(planned, tmp_path, opened):
    goals = [replace(g, asked=g.reached / 2) if g.kind == "max" else g for g in planned[0].goals]
    report = opened(rewritten(planned[0], tmp_path, goals=goals, conflicts=("A against <b>.",)))
    assert f"\u2717 1 of {len(goals)} goals missed" in report.text("#verdict")
    assert "Core, max BED: by 100.0%" in report.text("#verdict")
    assert "MISSED by 100.0%" in report.text("#goals .missed")
    assert "A against <b>." in report.text("#conflicts")


def test_marks_of_equal_limits_do_not_overlap(planned, phantom, tmp_path, opened):
    limits = [
        {"structure": name, **limit}
        for name in ("Core", "Body", "Target")
        for limit in (
            {"kind": "max", "bed": 12},
            {"kind": "volume", "bed": 12.1, "volume": 1},
            {"kind": "mean", "bed": 12},
        )
    ]
    protocol = {"judge_on": "dose_grid", "limit": limits}
    multi_impt.convert([phantom, planned[1] / "result.mat"], tmp_path / "out", protocol)
    report = opened(tmp_path / "out")
    boxes = [mark.bounding_box() for mark in report.page.locator("#histogram-bed .mark").all()]
    assert len(boxes) == len(limits)
    for a, b in combinations(boxes, 2):
        assert max(abs(a["x"] - b["x"]), abs(a["y"] - b["y"])) >= 11


def test_a_histogram_shows_the_values_under_the_pointer(planned, opened):
    report = opened(planned[1])
    report.page.locator("#histogram-bed .mark").hover()
    tip = report.text("#histogram-bed .tip")
    assert "At least 12.0 Gy" in tip
    assert "Goal: Core, max BED \u2264 12 Gy" in tip
    bed, body = (load_nifti(planned[1] / f"nifti/{n}.nii.gz")[0] for n in ("bed", "masks/03_Body"))
    shown = float(re.search(r"Body\s+([\d.]+)%", tip)[1])
    assert shown == pytest.approx(100 * np.mean(bed[body > 0] >= 12), abs=0.15)


def test_spot_maps_step_through_layers(planned, opened):
    report = opened(planned[1])
    report.page.get_by_label("Energy layer").press("ArrowRight")
    energies = planned[0].case.spots.energy_mev[planned[0].plans[0].protons > 0]
    assert report.text("#spots output") == f"{energies.max():.2f} MeV"
    counts = [int(text.split()[0]) for text in report.page.locator("#maps small").all_inner_texts()]
    assert sum(counts) == np.count_nonzero(energies == energies.max())


@pytest.mark.parametrize("part", [".", "arc"])
def test_a_structure_named_script_stays_text(comparison, opened, part):
    report = opened(comparison / part)
    report.page.locator("#histogram-bed > svg").hover()
    assert report.page.locator("script").count() == 3
    assert report.page.locator("img").count() == 0
    for place in ("header", "#goals", "#slices .structures", "#histogram-bed"):
        assert NAME.partition("^")[0] in report.page.locator(place).text_content()


def test_a_comparison_shows_two_arms_and_their_difference(comparison, opened):
    report = opened(comparison)
    assert ARC_CAVEAT in report.text("#goals")
    choose = report.page.get_by_label("Second arm").select_option
    assert report.changes(lambda: choose("IMPT"))[::3] == [False, True, True]
    (ours, axes), (theirs, _) = (
        load_nifti(comparison / arm / "nifti/bed.nii.gz") for arm in ("multi-impt", "impt")
    )
    k, j, i = voxel = np.unravel_index((ours - theirs).argmin(), ours.shape)
    report.go_to([axes[0][i], axes[1][j], axes[2][k]])
    expected = ours[voxel], theirs[voxel], ours[voxel] - theirs[voxel]
    assert report.values()["bed"] == pytest.approx(expected, abs=0.01)

    cell = report.page.locator("#goals tr", has_text="onerror").locator('[data-arm="1"]')
    reached = float(cell.inner_text())
    cell.click()
    report.page.mouse.move(0, 0)
    assert report.page.locator(".large .title").nth(1).inner_text() == "ARC: BED"
    assert report.values()["bed"][1] == pytest.approx(reached, abs=0.01)


def test_slices_are_drawn_again_for_print(planned, opened):
    report = opened(planned[1])
    report.page.emulate_media(media="print")
    report.page.wait_for_function(
        "() => { const c = document.querySelector('canvas'); return c.height == 2 * 380; }"
    )
    assert not report.page.locator("nav").is_visible()
    assert report.page.locator("#histogram-bed > svg").is_visible()


@pytest.mark.parametrize("part", [".", "arc"])
def test_nothing_sticks_out_of_a_narrow_window(comparison, opened, part):
    page = opened(comparison / part).page
    for width in (800, 360):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == width


def test_weights_alone_make_a_report(tmp_path, opened):
    content = exports.weighted((45,))
    del content["ct"], content["cst"]
    multi_impt.convert(exports.save(tmp_path / "a.mat", content), tmp_path / "out")
    report = opened(tmp_path / "out")
    assert "No goals were set." in report.text("#verdict")
    assert "needs the CT" in report.text("#robustness")
    assert "fractions 1 to 9" in report.text("#schedule")
    assert report.values()["dose"][0] > 0
    assert "ct" not in report.values()
