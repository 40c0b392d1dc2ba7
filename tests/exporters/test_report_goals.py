"""In a real browser: at each kind of goal's worst point, the read-out agrees or says why not."""

import re

import pytest

import multi_impt
from dicom_bridge.goals.limits import LIMIT_KINDS
from tests.support import exports, patients
from tests.support.browser import browser, opened  # noqa: F401

LIMITS = "".join(
    f'[[limit]]\nstructure = "Cord"\nkind = "{kind}"\n{keys}\nrobust = {robust}\n'
    for robust in ("false", "true")
    for kind, keys in (
        ("max", "bed = 60"),
        ("max", "course_dose = 30"),
        ("mean", "bed = 50"),
        ("volume", "volume = 20\nbed = 50"),
        ("eud", "exponent = 5\nbed = 50"),
    )
)
RISK = '[[ntcp]]\nmodel = "rectal_bleeding"\nstructure = "Cord"\n'
PLANS = "[[plan]]\ngantry = [0, 180]\n[[plan]]\ngantry = [90]\n"
GOALS = patients.TARGET + "min_dose = 50\nmin_bed = 30\n" + LIMITS + RISK + PLANS
ROBUST = '[robustness]\nscenarios = "combined"\noptimise = false\ncourses = 10\n'


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    folder, content = tmp_path_factory.mktemp("goals"), patients.block(step_mm=4.0)
    x, y, _ = exports.points(content)
    exports.add_structure(content, "Cord", (abs(x - 6) < 9) & (abs(y - 100) < 9))
    patient = exports.save(folder / "patient.mat", content)
    multi_impt.plan(patient, folder / "first", GOALS)
    inputs = patient, folder / "first" / "result.mat"
    texts = {"even": GOALS + ROBUST, "uneven": "fraction_spread = 20\n" + GOALS + ROBUST}
    return {folder / k: multi_impt.convert(inputs, folder / k, text) for k, text in texts.items()}


def test_the_read_out_shows_each_goals_figure_or_says_why_it_differs(sets, opened):  # noqa: F811
    kinds, agreeing = set(), set()
    for folder, plan_set in sets.items():
        report = opened(folder)
        for number, goal in enumerate(plan_set.goals):
            report.page.locator(f'[data-goal="{number}"]').dispatch_event("click")
            note = report.text("#followed")
            figure, at_cross = map(
                float, re.search(r"is ([\d.]+) \S+, and .*?([\d.]+)", note).groups()
            )
            read_out = float(report.text("#values .chosen").split("\t")[1])
            assert read_out == pytest.approx(at_cross, abs=0.006)  # the note has two decimals
            days = 1 if goal.plan and not goal.scenario else 10
            in_gy = goal.reached * 0.02 * days if goal.unit == "%" else goal.reached
            assert figure == pytest.approx(in_gy, abs=0.006)
            kinds.add(goal.kind)
            if "They differ because" not in note:
                assert at_cross == pytest.approx(figure, rel=0.005, abs=0.011)
                agreeing.add(goal.kind)
            elif goal.kind in ("mean", "eud"):
                assert "all the structure's points" in note
            elif "coverage" in goal.kind:
                assert "leaves out the coldest part" in note
                assert at_cross < figure or goal.scenario
    assert len(kinds - set(LIMIT_KINDS)) == 14
    assert {"max", "max_dose"} <= agreeing


def test_a_review_shows_the_difference_and_the_risks(sets, opened, tmp_path):  # noqa: F811
    multi_impt.review(sets, tmp_path / "out")
    report = opened(tmp_path / "out")
    even, uneven, difference = report.values()["dose"]
    assert (even, uneven, difference) == pytest.approx([20.5, 20.5, 0], abs=1)
    assert "Points more than even" in report.text("#risks")
