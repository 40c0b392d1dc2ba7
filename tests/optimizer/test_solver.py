"""The solver on small problems, against Clarabel."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import cvxpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from dicom_bridge.goals.spec import MAXIMA
from dicom_bridge.goals.targets import MinBed
from optimizer.admm import conflicts, outer
from optimizer.admm import solve as solving
from optimizer.admm.loop import Admm
from optimizer.admm.outer import Deadline
from optimizer.admm.projection import best_slack
from optimizer.admm.state import GoalState, RhoHistory, Standing
from optimizer.admm.working_set import WorkingSet
from optimizer.settings import Settings
from tests.support import problems
from tests.support.problems import (
    FAR,
    NEAR,
    TARGET,
    MatrixMap,
    bed_of,
    check_solution,
    conic_solution,
    limits_of,
    line_problem,
)

EXACT = Settings(margin=1e-5, max_rounds=400)


def solve(problem, settings=None, tolerance=None, **options):
    tolerance = tolerance or (5e-4 if settings is EXACT else 0.01)
    settings = settings or Settings()
    problem = problems.with_margin(problem, settings.margin)
    return solving.solve(problem, settings, tolerance, **options)


def binding(share, **options):
    """A problem whose max and mean limits are `share` of what they would reach unasked."""
    loose = line_problem(limits=[(NEAR, "max", 1e3), (FAR, "mean", 1e3)], **options)
    hottest, mean = check_solution(loose, solve(loose, tolerance=1e-3))
    limits = [(NEAR, "max", share * hottest), (FAR, "mean", share * mean)]
    return line_problem(limits=limits, **options)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("share", "uncovered", "spots"), [(0.6, None, 30), (0.8, None, 70), (0.97, 0, 70)]
)
def test_objective_is_within_a_thousandth_of_a_conic_solvers(seed, share, uncovered, spots):
    problem = binding(share, seed=seed, uncovered=uncovered, spots=spots)
    solution = solve(problem, EXACT)
    assert solution.objective == pytest.approx(conic_solution(problem), rel=1e-3)
    for figure, limit in zip(check_solution(problem, solution), limits_of(problem), strict=True):
        assert figure <= bed_of(limit) * 1.001
    assert solution.run.status == "converged"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rounds", [3, 6, 12])
def test_the_gap_bounds_the_distance_from_the_optimum(seed, rounds):
    problem = binding(0.8, seed=seed, spots=70)
    solution = solve(problem, replace(EXACT, max_rounds=rounds, inner_iterations=8), 1e-9)
    assert solution.run.status != "converged"
    assert solution.objective * (1 - solution.run.gap) <= conic_solution(problem) * (1 + 1e-4)


@pytest.mark.parametrize("kind", ["max", "mean", "eud"])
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
    """Only coverage is the cause."""
    problem = line_problem(limits=[(NEAR, kind, 0.03), (FAR, "max", 9)], uncovered=0)
    solution, least = solve(problem, Settings(margin=2e-4)), conic_solution(problem, 0)
    assert solution.run.status == "conflict"
    assert check_solution(problem, solution)[0] == pytest.approx(least, rel=0.01)
    assert 0 in solution.run.conflicting[2]
    assert 3 not in solution.run.conflicting[2]


@pytest.fixture
def in_two_conflicts():
    """After a first round. Its goals are coverage, the maximum and two impossible limits."""
    problem = line_problem(limits=[(NEAR, "max", 0.03), (FAR, "mean", 0.001)], uncovered=0)
    with ThreadPoolExecutor(1) as pool:
        admm = Admm(problem, Settings(), pool)
        loop = outer.OuterLoop(
            admm=admm, tolerance=0.01, deadline=Deadline(), say=lambda _: None, check=None
        )
        loop.round("Optimising")
        yield loop


def test_a_conflict_does_not_keep_a_goal_that_is_impossible_itself(in_two_conflicts):
    admm = in_two_conflicts.admm
    admm.change_goals(replace(goal, slack=0.0) for goal in admm.state.goals)
    assert conflicts.resolve(in_two_conflicts, 3, range(4)) == 2
    assert 0 in admm.state.goals[2].causes


def test_a_conflict_gets_more_room_if_its_solve_drags_on(in_two_conflicts):
    loop = in_two_conflicts
    conflicts.resolve(loop, 2, [2])
    before = np.array([1 + goal.aim for goal in loop.admm.state.goals])
    loop.run("Optimising", lambda: loop.admm.state.goals[2].aim > before[2] - 1 + 1e-9)
    after = np.array([1 + goal.aim for goal in loop.admm.state.goals])
    assert after[:3] / before[:3] == pytest.approx([1, 1, 1.006])


def test_a_limit_just_within_reach_does_not_yield_to_the_objective():
    least = conic_solution(line_problem(limits=[(NEAR, "max", 1)], uncovered=0), 0)
    problem = line_problem(limits=[(NEAR, "max", 1.03 * least)], uncovered=0)
    heavy = replace(problem, terms=replace(problem.terms, deviation=1e3 * problem.terms.deviation))
    for variant in problem, heavy:
        assert check_solution(variant, solve(variant))[0] <= 1.03 * least * 1.005


@pytest.fixture(scope="module")
def without_idle_limit():
    problem = binding(0.8, uncovered=2, minimum=0.05)
    return problem, solve(problem).weights


@pytest.mark.parametrize("priority", [0, 1, 7])
def test_an_idle_limit_changes_nothing(without_idle_limit, priority):
    problem, weights = without_idle_limit
    idle = replace(problems.limit(TARGET, "max", 50, 0, priority), number=4)
    more = replace(problem, constraints=(*problem.constraints, idle))
    assert np.array_equal(weights, solve(more).weights)


@pytest.mark.parametrize("seed", range(3))
def test_more_spots_are_never_worse(seed):
    problem = binding(0.9, seed=seed, spots=70)
    halved = [
        beam._replace(spots=replace(beam.spots, max_weight=np.where(np.arange(70) % 2, 0, np.inf)))
        for beam in problem.beams
    ]
    fewer = solve(replace(problem, beams=tuple(halved)), EXACT)
    assert solve(problem, EXACT).objective < fewer.objective


@pytest.mark.parametrize("seed", range(4))
def test_coverage_volume_limit_and_minimum_spot_hold_together(seed):
    options = {"seed": seed, "uncovered": 2, "spots": 70, "minimum": 0.125}
    loose = line_problem(limits=[(NEAR, "volume", 1e3, 2)], **options)
    bound = 0.85 * check_solution(loose, solve(loose))[0]
    problem = line_problem(limits=[(NEAR, "volume", bound, 2)], **options)
    assert check_solution(problem, solve(problem))[0] <= bound * 1.005


def test_the_cumulative_target_goal_raises_bed():
    problem, wanted = line_problem(uncovered=2), 1.06 * 1.2
    floor = problems.constraint(
        MinBed, problems.bed(0.2), wanted, TARGET, MAXIMA + 1, 2, covered_percent=90
    )
    problem = replace(problem, constraints=(*problem.constraints, replace(floor, number=2)))
    solution = solve(problem)
    check_solution(problem, solution)
    doses = problems.doses_of(problem, solution)[:, TARGET]
    assert np.sum(problem.shares @ (doses + 0.2 * doses**2) < wanted * 0.999) <= 2


@pytest.mark.parametrize("unit", [2.0**17, 2.0**-17])
def test_the_unit_of_weight_does_not_matter(unit):
    """Powers of two change no rounding, so every discrete choice must come out the same."""
    problem = binding(0.9, uncovered=2, minimum=0.05)

    def scaled(beam):
        powers = {"cost": -1, "ridge": -2, "target_dose": -1, "scale": -1, "min_weight": 1}
        terms = {name: getattr(beam.spots, name) * unit**power for name, power in powers.items()}
        matrix = MatrixMap(beam.map.matrix / np.float32(unit))
        return beam._replace(map=matrix, spots=replace(beam.spots, **terms))

    other = replace(problem, beams=tuple(map(scaled, problem.beams)))
    assert solve(other).objective == pytest.approx(solve(problem).objective, rel=1e-9)


def test_at_the_time_limit_the_weights_are_deliverable_and_cover():
    problem = line_problem(uncovered=2, spots=70, minimum=0.05)
    problem = replace(problem, constraints=problem.constraints[:1])
    solution = solve(problem, deadline=Deadline(0))
    assert (solution.run.status, solution.run.gap, solution.run.iterations) == (
        "time_limit",
        None,
        1,
    )
    check_solution(problem, solution)


def test_a_limit_whose_conflict_is_cut_short_still_yields_to_the_target(monkeypatch):
    """Time passes only while the conflict is looked into, and runs out before that ends."""
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(outer, "time", clock)

    def say(message):
        if message.startswith("Resolving"):
            clock.now += 20

    problem = line_problem(limits=[(NEAR, "max", 0.03)], uncovered=0, minimum=0.01)
    solution = solve(problem, deadline=Deadline(70), say=say)
    assert solution.run.status == "time_limit"
    check_solution(problem, solution)


@pytest.mark.parametrize("kind", ["max", "mean"])
@pytest.mark.parametrize("seed", range(3))
def test_the_z_step_is_the_projection_onto_the_bed_ball(kind, seed):
    """Its gradient is rho times the way from the projection, in the norm that the shares weigh."""
    doses, shares = np.random.default_rng(seed).uniform(0, 1, (3, 7)), np.array([0.2, 0.3, 0.5])
    limit, z = problems.limit(np.arange(7), kind, 0.4), cvxpy.Variable(doses.shape)
    bed = shares @ (z + problems.QUADRATIC * cvxpy.square(z))
    distance = cvxpy.Minimize(cvxpy.sum(shares @ cvxpy.square(z - doses)))
    cvxpy.Problem(distance, [(bed if kind == "max" else cvxpy.mean(bed)) <= 0.4]).solve("CLARABEL")
    state = GoalState(rho=1, history=RhoHistory(least_rho=1), aim=0, penalty_weight=1e9)
    values, gradient = limit.values(doses, shares), np.zeros((3, 7))
    standing = Standing(constraint=limit, state=state.widened(values.shape), values=values, miss=0)
    working_set = WorkingSet(standing, shares, 1 / 7, Settings(), is_settled=False)
    places = np.arange(21).reshape(3, 7)[working_set.plans, working_set.rows]
    working_set.z_step(doses.ravel(), gradient.ravel(), places)
    assert doses - 7 * gradient / shares[:, None] == pytest.approx(z.value, abs=2e-4)


@given(seed=st.integers(0, 2**32 - 1), weight=st.floats(0.01, 8))
def test_the_slack_minimises_its_function(seed, weight):
    random = np.random.default_rng(seed)
    excess, rho = random.normal(0, 1, 9), random.uniform(0.1, 3, 9)

    def cost(t):
        return weight * t + rho @ np.maximum(excess - t, 0) ** 2 / 2

    best = minimize_scalar(cost, bounds=(0, 9), options={"xatol": 1e-9}).x
    assert best_slack(excess, rho, weight) == pytest.approx(best, abs=1e-5)


def test_one_missed_goal_of_a_higher_priority_is_worse_than_any_of_a_lower():
    priorities = [-3, 1, 1]
    assert solving.shortfall(priorities, [0, 2.0, 0.5]) < solving.shortfall(
        priorities, [0.01, 0, 0]
    )
    assert solving.shortfall(priorities, [0, 2.0, 0]) < solving.shortfall(priorities, [0, 0.1, 0.1])
