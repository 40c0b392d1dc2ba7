from dataclasses import replace

import numpy as np
import pytest
from optimizer.admm.u_step import MatrixFree, Scaled, SpotSide, VoxelSide, choose_u_step
from optimizer.problem.demands import DOSE_SHAPE
from scipy.sparse import random_array

from dicom_bridge.plan.ranks import Rule
from optimizer.admm.solve import solve
from optimizer.problem.maps import MatrixMap
from optimizer.problem.problem import Bound
from optimizer.settings import Settings, Stages
from tests.support.problems import (
    FAR,
    NEAR,
    TARGET,
    check_solution,
    conic_solution,
    limits_of,
    line_problem,
)

EXACT = Settings(margin=0)


def binding(share, **options):
    """A problem whose max and mean limits are `share` of what they would reach unasked."""
    loose = line_problem(limits=[(NEAR, "max", 1e3), (FAR, "mean", 1e3)], **options)
    hottest, mean = check_solution(loose, solve(loose))
    return line_problem(
        limits=[(NEAR, "max", share * hottest), (FAR, "mean", share * mean)], **options
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("share", "coverage", "spots"), [(0.6, None, 30), (0.8, None, 70), (0.97, 100, 70)]
)
def test_objective_is_within_a_thousandth_of_a_conic_solvers(seed, share, coverage, spots):
    problem = binding(share, seed=seed, coverage=coverage, spots=spots)
    solution = solve(problem, EXACT)
    assert solution.objective == pytest.approx(conic_solution(problem), rel=1e-3)
    for figure, limit in zip(check_solution(problem, solution), limits_of(problem), strict=True):
        assert figure == pytest.approx(limit.rule.level, rel=1e-3)
    assert solution.run.status == "converged"


@pytest.mark.parametrize(
    ("settings", "step"),
    [
        (Settings(margin=0, factor_bytes=0), "MatrixFree"),
        (Settings(margin=0, columns=40), "SpotSide"),
    ],
    ids=["without a factor", "with a coarse start and priced columns"],
)
def test_the_paths_for_large_cases_reach_the_same_optimum(settings, step):
    problem = binding(0.8, spots=70)
    solution = solve(problem, settings, sketch=lambda: problem)
    assert set(solution.run.u_steps) == {step}
    assert solution.objective == pytest.approx(conic_solution(problem), rel=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_smoothing_reaches_a_conic_solvers_optimum(seed):
    problem = binding(0.8, seed=seed, smooth=0.3)
    assert solve(problem, EXACT).objective == pytest.approx(conic_solution(problem), rel=1e-3)


@pytest.mark.parametrize("kind", ["max", "mean"])
def test_a_variable_rbe_limit_reaches_a_conic_solvers_optimum(kind):
    """Its linear and its squared dose are different rows."""

    def bounded(bed):
        return line_problem(limits=[(NEAR, kind, bed, 0, 1, FAR[:10])])

    bound = 0.7 * check_solution(bounded(1e3), solve(bounded(1e3)))[0]
    solution = solve(bounded(bound), EXACT)
    assert solution.objective == pytest.approx(conic_solution(bounded(bound)), rel=1e-3)
    assert check_solution(bounded(bound), solution)[0] == pytest.approx(bound, rel=1e-3)


@pytest.mark.parametrize("kind", ["max", "mean"])
def test_an_impossible_limit_is_missed_by_as_little_as_possible(kind):
    problem = line_problem(limits=[(NEAR, kind, 0.5)], coverage=100)
    solution = solve(problem, EXACT)
    assert solution.run.status == "conflict"
    assert check_solution(problem, solution)[0] == pytest.approx(
        conic_solution(problem, 0), rel=0.01
    )


def test_a_limit_just_within_reach_is_met():
    least = conic_solution(line_problem(limits=[(NEAR, "max", 1)], coverage=100), 0)
    problem = line_problem(limits=[(NEAR, "max", 1.03 * least)], coverage=100)
    assert check_solution(problem, solve(problem))[0] <= 1.03 * least * 1.005


@pytest.mark.parametrize("seed", range(4))
def test_coverage_volume_limit_and_minimum_spot_hold_together(seed):
    options = {"seed": seed, "coverage": 90, "spots": 70, "minimum": 0.25}
    loose = line_problem(limits=[(NEAR, "volume", 1e3, 20)], **options)
    bound = 0.85 * check_solution(loose, solve(loose))[0]
    problem = line_problem(limits=[(NEAR, "volume", bound, 20)], **options)
    assert check_solution(problem, solve(problem))[0] <= bound * 1.005


def test_the_cumulative_target_goal_raises_bed():
    problem = line_problem(coverage=90)
    asked = 1.06 * 9 * (2 + 0.1 * 4)
    problem = replace(
        problem,
        bounds=(*problem.bounds, Bound(Rule("least", asked, 90), TARGET, DOSE_SHAPE + 1, 2, 0.1)),
    )
    solution = solve(problem)
    check_solution(problem, solution)
    doses = solution.doses[:, TARGET]
    assert np.mean(problem.counts @ (doses + 0.1 * doses**2) >= asked * 0.999) >= 0.9


@pytest.mark.parametrize(("gray", "weight"), [(8, 1), (1, 2.0**17), (0.125, 2.0**-17)])
def test_units_of_dose_and_weight_do_not_matter(gray, weight):
    """Powers of two change no rounding, so every discrete choice must come out the same."""
    problem = binding(0.9, coverage=90, minimum=0.1)
    per_weight = gray / weight

    def plan(own):
        spots = replace(
            own.spots, cost=own.spots.cost * per_weight, min_weight=own.spots.min_weight * weight
        )
        return replace(own, map=MatrixMap(own.map.matrix * np.float32(per_weight)), spots=spots)

    def bound(own):
        rule = replace(own.rule, level=own.rule.level * gray)
        return replace(own, rule=rule, quadratic=own.quadratic and own.quadratic / gray)

    scaled = replace(
        problem,
        plans=tuple(map(plan, problem.plans)),
        terms=replace(problem.terms, aim=problem.terms.aim * gray, cap=problem.terms.cap * gray),
        bounds=tuple(map(bound, problem.bounds)),
    )
    assert solve(scaled).objective == pytest.approx(solve(problem).objective, rel=1e-9)


def test_running_out_of_iterations_is_not_called_convergence():
    assert solve(binding(0.6), Settings(stages=Stages(final_rounds=1))).run.status in (
        "goals_met",
        "iteration_limit",
    )


@pytest.mark.parametrize(
    ("method", "rows", "steps"),
    [(SpotSide, 900, 1), (VoxelSide, 900, 1), (MatrixFree, 900, 6), (SpotSide, 6000, 20)],
    ids=["spot side", "voxel side", "without a factor", "with a factor of sampled rows"],
)
def test_u_step_solves_its_normal_equations(method, rows, steps):
    random = np.random.default_rng(1)
    matrix = random_array((rows, 600), density=0.02, format="csc", dtype=np.float32, rng=random)
    a, b, row_scale = random.normal(size=rows), random.normal(size=600), random.uniform(1, 2, rows)
    scaled = Scaled(MatrixMap(matrix), row_scale, random.normal(size=rows), 0.5, Settings())
    step, u, bu = method(scaled), np.zeros(600), np.zeros(rows)
    for _ in range(steps):
        u, bu = step.solve(a, b, u, bu)
    dense = row_scale[:, None] * matrix.toarray() / scaled.column_scale
    expected = np.linalg.solve(dense.T @ dense + np.eye(600), dense.T @ a + b)
    assert u == pytest.approx(expected, abs=1e-3)
    assert bu == pytest.approx(dense @ expected, abs=1e-3)


def test_no_factor_is_chosen_that_cannot_fit():
    shapes = [(90_000, 3000), (60_000, 50_000), (3000, 90_000)]
    assert choose_u_step(shapes, 2e9, 2) == [SpotSide, MatrixFree, VoxelSide]
    assert choose_u_step(shapes, 1e8, 2) == [SpotSide, MatrixFree, MatrixFree]
