"""With `fraction_spread`, the course covers the target and each plan stays in a wider band."""

import csv
import json
import shutil
from itertools import permutations

import cvxpy
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

import multi_impt
from dicom_bridge.plan.protocol import rotation
from optimizer.admm.solve import solve
from optimizer.evaluation.days import evenest_order
from optimizer.settings import Settings
from tests.support import exports, patients, problems, viewer

SPARED = '[[spare]]\nstructure = "Sides"\nweight = 5\n[delivery]\nmin_spot_protons = 1e6\n'
PLANS = "[[plan]]\ngantry = [90]\n[[plan]]\ngantry = [270]\n"
EVEN = patients.TARGET + SPARED + PLANS
UNEVEN = "fraction_spread = 25\n" + EVEN


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    """An organ lies in the way of a beam from either side, so each does best on its near half."""
    content = patients.block(half_mm=12, step_mm=4.0)
    x, y, _ = exports.points(content)
    exports.add_structure(content, "Sides", (abs(x - 6) > 22) & (abs(x) < 50) & (abs(y - 60) < 22))
    return exports.save(tmp_path_factory.mktemp("uneven") / "patient.mat", content)


@pytest.fixture(scope="module")
def uneven(patient):
    return multi_impt.plan(patient, patient.with_name("out"), UNEVEN), patient.with_name("out")


@pytest.fixture(scope="module")
def even(patient):
    return multi_impt.optimise(multi_impt.load(patient), EVEN)


def organ_bed(result):
    return next(row.mean_bed for row in result.structures if row.structure == "Sides")


def test_uneven_fractions_spare_the_organ_more(uneven, even):
    assert uneven[0].goals_met
    assert even.goals_met
    assert even.unevenness is None
    assert organ_bed(uneven[0]) < 0.98 * organ_bed(even)


def test_the_exported_course_covers_the_target_and_each_plan_keeps_its_band(uneven):
    result, out = uneven
    percent = viewer.plan_doses(out, "Target") / 5 * 50
    assert np.percentile(percent.mean(axis=0), 5) >= 99.3
    assert percent.mean(axis=0).max() <= 112
    assert 74.3 <= np.percentile(percent, 5, axis=1).min() < 95
    assert percent.max() <= 137
    for band, dose in zip(result.unevenness.plans, percent, strict=True):
        assert band.lowest_percent == pytest.approx(-viewer.exceeded_in(-dose, 0.03), abs=2)
        assert band.highest_percent == pytest.approx(dose.max(), abs=2)


def test_the_unevenness_of_a_stopped_course_is_that_of_the_files(uneven):
    result, out = uneven
    doses = viewer.plan_doses(out, "Target") / 5
    with (out / "schedule.csv").open() as file:
        days = [int(row["plan"]) - 1 for row in csv.DictReader(file)]
    off = np.cumsum(doses[days] - doses.mean(axis=0), axis=0)
    stops = json.loads((out / "summary.json").read_text())["uneven_fractions"]["if_stopped"]
    assert [stop["over_gy"] for stop in stops] == pytest.approx(off.max(axis=1), abs=0.05)
    assert [stop["under_gy"] for stop in stops] == pytest.approx(-off.min(axis=1), abs=0.05)
    assert stops[0]["over_gy"] > 0.2
    opened = multi_impt.open_set(out)
    assert (opened.unevenness, opened.days) == (result.unevenness, result.days)
    assert "Uneven fractions" in (out / "report.html").read_text()


def test_each_plan_says_that_it_is_partial_and_validate_insists(uneven, planned, tmp_path):
    out = shutil.copytree(uneven[1], tmp_path / "set")
    validation = multi_impt.validate(out)
    assert validation.ok
    assert "no plan covers the targets by itself" in validation.notices[0]
    plan = pydicom.dcmread(out / "dicom" / "RP_plan_02.dcm")
    assert plan.RTPlanLabel == "PARTIAL P2"
    assert plan.RTPlanName.endswith("not a whole treatment")
    assert plan.RTPlanDescription.startswith("NOT A WHOLE TREATMENT")
    plan.RTPlanLabel = "Plan 2"
    plan.save_as(plan.filename)
    assert "its label does not say so" in str(multi_impt.validate(out).checks)
    assert pydicom.dcmread(planned[1] / "dicom" / "RP_plan_01.dcm").RTPlanLabel == "Plan 1"


def test_unevenness_does_not_count_towards_a_targets_bed(patient, uneven, tmp_path):
    text = UNEVEN.replace("[[spare]]", "min_bed = 40\n[[spare]]")
    goals = multi_impt.convert([patient, uneven[1] / "result.mat"], tmp_path / "out", text).goals
    d95, bed = (next(g.reached for g in goals if g.kind == k) for k in ("coverage", "min_bed"))
    assert bed == pytest.approx(d95 * (1 + d95 / 10 / 2), rel=1e-5)


def test_the_search_finds_that_an_uneven_set_wins(patient):
    choice = 'beam_choice = "optimise"\nbeams_per_plan = 1\nfraction_spread = 40\n'
    text = choice + patients.TARGET + SPARED + "max_layers = 6\n[beams]\ngantry = [90, 270]\n"
    result = multi_impt.optimise(multi_impt.load(patient), text)
    assert result.goals_met
    assert len(result.plans) == 2
    assert result.schedule_choice.organ_bed < 0.99 * result.schedule_choice.single_organ_bed


def test_it_works_with_levels_errors_a_variable_rbe_and_earlier_dose(patient, uneven):
    tables = """
        [[structure]]
        name = "Boost"
        union = ["Target"]
        margin_mm = -8
        [[target]]
        structure = "Boost"
        dose_per_fraction = 2.1
        [[limit]]
        structure = "Sides"
        kind = "mean"
        bed = 14
        [biology]
        rbe_model = "mcnamara"
        [robustness]
        [solver]
        tolerance = 0.2
    """
    result = multi_impt.optimise(multi_impt.load(patient, earlier=uneven[1]), UNEVEN + tables)
    assert result.goals_met
    assert {band.structure for band in result.unevenness.plans} == {"Target", "Boost"}
    assert min(band.lowest_percent for band in result.unevenness.plans) < 90
    worst = result.robustness.targets[0]
    robust = next(goal for goal in result.goals if goal.kind == "robust_coverage")
    assert (worst.plan, worst.d95_percent) == (None, pytest.approx(robust.reached, abs=0.1))


def test_squares_on_the_mean_dose_reach_a_conic_solvers_optimum():
    problem = problems.with_uneven_fractions(problems.line_problem())
    weights = [cvxpy.Variable(30, nonneg=True) for _ in problem.beams]
    doses = [
        b.map.matrix[:28].astype(float) @ u for b, u in zip(problem.beams, weights, strict=True)
    ]
    mean = sum(share * dose for share, dose in zip(problem.shares, doses, strict=True))
    objective = problems.conic_squares(problem.course_terms, mean)
    for beam, u, dose, share in zip(problem.beams, weights, doses, problem.shares, strict=True):
        objective += share * problems.conic_squares(problem.terms, dose)
        objective += share * (beam.spots.cost @ u + beam.spots.ridge @ cvxpy.square(u))
    optimum = cvxpy.Problem(cvxpy.Minimize(objective)).solve("CLARABEL")
    assert solve(problem, Settings(), 1e-3).objective == pytest.approx(optimum, rel=1e-3)


@given(st.lists(st.integers(1, 2), min_size=2, max_size=3), st.integers(0, 1000))
def test_the_order_of_days_is_the_best_of_all(counts, seed):
    doses = np.random.default_rng(seed).uniform(1.5, 2.5, (len(counts), 7))
    off_mean = doses - np.average(doses, 0, counts)

    def worst(days):
        return np.abs(np.cumsum(off_mean[list(days)], axis=0)).max()

    days = evenest_order(off_mean, counts)
    assert np.bincount(days).tolist() == counts
    assert worst(days) == pytest.approx(min(map(worst, set(permutations(days)))), abs=1e-5)


def test_plans_that_lean_the_same_way_are_kept_apart():
    off_mean = np.array([[0.4], [0.4], [-0.4], [-0.4]])
    assert np.abs(np.cumsum(off_mean[rotation([5] * 4)])).max() == 0.8
    assert np.abs(np.cumsum(off_mean[list(evenest_order(off_mean, [5] * 4))])).max() == 0.4


@pytest.mark.parametrize(
    ("value", "message"), [(-5, "from 0 up to 75"), (100, "from 0 up to 75"), (0.25, "write 25")]
)
def test_a_spread_that_cannot_be_meant_is_refused(patient, refused, tmp_path, value, message):
    text = UNEVEN.replace("spread = 25", f"spread = {value}")
    assert message in refused("plan", patient, "-p", exports.protocol(tmp_path, text))
