"""Reports, opened in Chromium. A test file takes the fixtures through `pytest_plugins`."""

import pytest
from playwright.sync_api import sync_playwright

from tests.support.outside import program

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def browser():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_OFFLINE)


@pytest.fixture
def opened(browser):
    """Opens reports, and afterwards fails on any message, dialog or request that they caused."""
    reports = []

    def visit(folder):
        reports.append(Report(browser, folder))
        return reports[-1]

    yield visit
    for report in reports:
        report.page.close()
        assert report.complaints == []


class Report:
    """A page and what a reader does with it. `complaints` has its messages and requests."""

    def __init__(self, browser, folder):
        self.page = page = browser.new_page(viewport={"width": 1366, "height": 768})
        self.complaints, address = [], (folder / "report.html").as_uri()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: self.complaints.append(what))
        allowed = (address, "data:")
        page.on("request", lambda r: r.url.startswith(allowed) or self.complaints.append(r.url))
        page.goto(address)
        page.wait_for_selector("body[data-ready]")
        self.large = page.locator(".pane.large").first

    def text(self, selector):
        return self.page.locator(selector).first.inner_text()

    def press(self, button):
        self.page.get_by_role("button", name=button, exact=True).click()

    def go_to(self, point_mm):
        """Types the point into the fields."""
        self.page.mouse.move(0, 0)
        self.page.locator("#point input").evaluate_all(
            """(fields, point) => fields.forEach((field, axis) => {
                field.value = point[axis];
                field.dispatchEvent(new Event("change"));
            })""",
            [float(mm) for mm in point_mm],
        )

    def point(self):
        return self.page.locator("#point input").evaluate_all("f => f.map(f => f.valueAsNumber)")

    def cross(self):
        """Where the large pane's cross is in the window."""
        self.large.scroll_into_view_if_needed()
        box = self.large.locator(".cross").evaluate("e => e.getBoundingClientRect().toJSON()")
        return box["x"], box["y"]

    def values(self):
        """By quantity, a number for each column of panes."""
        rows = self.page.locator("#values [data-quantity]").evaluate_all(
            """rows => rows.map(row => [
                row.dataset.quantity, [...row.querySelectorAll(".n")].map(cell => cell.textContent)
            ])"""
        )
        spelt = str.maketrans({"\u2212": "-", "\u2248": "", "\u2013": "nan"})
        return {name: [float(cell.translate(spelt)) for cell in cells] for name, cells in rows}

    def pictures(self):
        """A checksum of each pane."""
        return self.page.locator(".pane canvas").evaluate_all(
            """all => all.map(canvas => {
                const copy = new OffscreenCanvas(200, 200).getContext("2d");
                copy.drawImage(canvas, 0, 0, 200, 200);
                const { data } = copy.getImageData(0, 0, 200, 200);
                return data.reduce((sum, byte) => (31 * sum + byte) | 0);
            })"""
        )

    def changes(self, action):
        """Whether each pane's picture is changed by an action."""
        before = self.pictures()
        action()
        return [a != b for a, b in zip(before, self.pictures(), strict=True)]

    def colours_near_cross(self, reach=0):
        """The large pane's red, green and blue, within so many canvas pixels."""
        return self.large.evaluate(
            """(pane, reach) => {
                const canvas = pane.querySelector("canvas");
                const { left, top } = pane.querySelector(".cross").style, side = 2 * reach + 1;
                const x = Math.floor(parseFloat(left) / 100 * canvas.width) - reach;
                const y = Math.floor(parseFloat(top) / 100 * canvas.height) - reach;
                const copy = new OffscreenCanvas(side, side).getContext("2d");
                copy.drawImage(canvas, -x, -y);
                const { data } = copy.getImageData(0, 0, side, side);
                return Array.from(Array(side ** 2), (_, k) => [...data.slice(4 * k, 4 * k + 3)]);
            }""",
            reach,
        )
