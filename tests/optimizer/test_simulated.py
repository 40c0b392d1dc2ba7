"""Figures of a noisy dose, whose true value is known."""

from dataclasses import replace

import numpy as np
import pytest

import multi_impt
from dicom_bridge.anatomy.points import Points
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.correction import Correction
from dicom_bridge.dose.medium import Medium
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.planset import Goal
from dicom_bridge.plan.protocol import PlanSpec
from dicom_bridge.simulation.gamma import pass_percent
from dicom_bridge.simulation.tally import GROUPS, Scoring, Tally, cropped
from optimizer.evaluation.simulated import without_noise
from optimizer.evaluation.verdict import judge
from optimizer.planning import Outcome, solve_again
from tests.support.monte_carlo import PROTOCOL, air_gap_patient


@pytest.fixture(scope="module")
def plan_set(tmp_path_factory):
    folder = tmp_path_factory.mktemp("noise")
    (file := folder / "goals.toml").write_text(PROTOCOL + "[[plan]]\ngantry = [0, 90]\n")
    return multi_impt.plan(air_gap_patient(folder / "patient.mat"), folder / "set", file)


def simulated(plan_set, hot_percent, seed):
    """The goals of a dose with a hot spot of 5 mm sigma: true, with 2% of noise, and estimated."""
    course, random = plan_set.course, np.random.default_rng(seed)
    scoring = Scoring(cropped(course.model.calibration.medium))
    grid = scoring.grid
    model = course.physical(Points(grid, np.arange(grid.size))).reshape(grid.shape)
    away = np.linalg.norm(grid.all_points_mm() - [66, 10, 48], axis=1).reshape(grid.shape)
    true = model * (1 + hot_percent / 100 * np.exp(-(away**2) / 50))
    tally = Tally(scoring, model, model > 0.9 * model.max())
    for group in range(GROUPS):
        tally.add(group, 1, true * random.normal(1, 0.02 * GROUPS**0.5, grid.shape))
    assert tally.noise_percent == pytest.approx(2, rel=0.1)
    exact, raw = (
        judge(plan_set.protocol, course.corrected([correction]), plan_set.plans)
        for correction in (Correction.of(grid, model, true - model), tally.as_simulated())
    )
    filtered = replace(plan_set, course=course.corrected([tally.filtered()]))
    return exact, raw, without_noise(filtered, [tally])[0]


@pytest.mark.parametrize("hot_percent", [0, 15])
def test_noise_neither_fails_a_good_plan_nor_hides_a_hot_spot(plan_set, hot_percent):
    runs = [simulated(plan_set, hot_percent, seed) for seed in range(24)]
    exact, raw, estimated = np.moveaxis(
        [[[g.reached for g in goals] for goals in run] for run in runs], 1, 0
    )
    raw_error, error = (100 * (figures / exact - 1)[:, :2] for figures in (raw, estimated))
    assert abs(error[:, 0].mean()) < min(0.4, -raw_error[:, 0].mean() / 2)  # D95
    assert raw_error[:, 1].mean() > 2 or hot_percent  # the maximum
    assert abs(error[:, 1].mean()) < 1
    stated = np.mean([[g.uncertainty for g in run[2][:3]] for run in runs], axis=0)
    assert np.abs(np.log(stated / estimated[:, :3].std(axis=0, ddof=1))).max() < np.log(2.5)


@pytest.mark.parametrize(
    ("reached", "uncertainty", "verdict"),
    [
        (99, 0.5, "met"),
        (100, 0.5, "within noise"),
        (101.2, 0.5, "within noise (1.2% off)"),
        (101.2, 0.2, "MISSED by 1.2%"),
        (102, 5, "MISSED by 2.0%"),
    ],
)
def test_a_goal_within_the_noise_is_not_shown_as_met(reached, uncertainty, verdict):
    goal = Goal("Cord", "max", "max BED", "Gy", "<=", 100, reached, uncertainty=uncertainty)
    assert (goal.verdict, goal.met) == (verdict, "MISSED" not in verdict)


def test_each_plan_is_solved_again_with_its_own_correction(plan_set):
    model, grid = plan_set.course.model, plan_set.case.dose_grid
    plans = [(n, PlanSpec((k,), 2), plan_set.course.weights[0]) for n, k in ((2, 1), (5, 0))]
    corrections = [Correction(grid, np.full(grid.shape, factor), 0.0) for factor in (-0.2, 0.25)]
    before = Outcome(plans, plan_set.solver)
    after = solve_again(model, plan_set.protocol, before, corrections, lambda _: None)
    numbers, _, weights = zip(*after.plans, strict=True)
    course = ComputedCourse(model, plan_set.protocol.biology, weights, [2, 2])
    doses = course.doses(plan_set.case.points("Target", "patient"))
    assert numbers == (2, 5)
    assert np.percentile(doses, 5, axis=1) == pytest.approx([2 / 0.8, 2 / 1.25], rel=0.02)


def test_small_voxels_are_joined_by_mass():
    grid = Grid(np.arange(4) * 1.3, np.arange(2) * 3.0, np.arange(2) * 3.0)
    scoring = Scoring(Medium(grid, np.broadcast_to([1, 3, 1, 1.0], grid.shape)))
    assert scoring.grid.x == pytest.approx([0.65, 3.25])
    assert scoring.scored(np.broadcast_to([4, 8, 1, 3.0], grid.shape))[0, 0] == pytest.approx(
        [7, 2]
    )


@pytest.mark.parametrize(("shift_mm", "passes"), [(2.9, True), (3.4, False)])
def test_gamma_of_a_shifted_ramp(shift_mm, passes):
    """With a slope of s, in 3% per 3 mm, gamma is the shift over 3 mm, times s / sqrt(1 + s^2).
    Here s is 2.5, so gamma is 1 at a shift of 3.23 mm."""
    grid = Grid(np.arange(3) * 2.0, np.arange(81) * 0.5, np.arange(3) * 3.0)
    ramp = np.broadcast_to(grid.y[:, None], grid.shape)
    rate = pass_percent(ramp, ramp + shift_mm, grid)
    assert rate == (100 if passes else 0)
