"""The stages of a solve.

1. With a budget of layers, choose those that stay open.
2. Solve with no minimum spot. If a goal has slack then, resolve the conflict and solve again.
3. Round the spots.
4. Solve as in 2, with each spot fixed on or off.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.goals.spec import COVERAGE
from dicom_bridge.parallel import WORKERS, blas_on_one_thread
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from dicom_bridge.plan.solving import SolverRun, SolverStatus
from optimizer.admm import conflicts
from optimizer.admm.layers import layers_needed, thin_layers
from optimizer.admm.loop import Admm
from optimizer.admm.outer import Deadline, GoalCheck, OuterLoop, Progress
from optimizer.admm.rounding import round_spots
from optimizer.admm.state import SolverState
from optimizer.problem.problem import Problem
from optimizer.settings import Settings

Shortfall = tuple[tuple[int, float], ...]

_MOST_SCALING = 2.0  # a plan that needs more does not reach its target at all
_SAME_OBJECTIVE = 1e-3  # the share by which exporting the weights may change it


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """Deliverable weights, and how they do."""

    state: SolverState
    figures: tuple[float, ...]  # of each constraint, in the units of its level
    shortfall: Shortfall
    run: SolverRun

    @property
    def weights(self) -> Floats:
        return self.state.weights

    @property
    def objective(self) -> float:
        return self.state.objective


class _Attempt(NamedTuple):
    shortfall: Shortfall
    state: SolverState
    has_converged: bool


def shortfall(priorities: Sequence[int], misses: Sequence[float]) -> Shortfall:
    """For each priority in turn, how many goals are missed, and by how much in all. Less is
    better."""
    missed = np.where(np.array(misses) > GOAL_TOLERANCE, misses, 0)
    groups = (missed[np.equal(priorities, priority)] for priority in np.unique(priorities))
    return tuple((int(np.count_nonzero(part)), round(float(part.sum()), 2)) for part in groups)


def _shortfall(admm: Admm) -> Shortfall:
    return shortfall([goal.priority for goal in admm.goals], [goal.miss for goal in admm.goals])


def _solve_convex(loop: OuterLoop, stage: str) -> bool:
    """Returns whether it converged."""
    admm, settings = loop.admm, loop.admm.settings

    def is_done() -> bool:
        recent = [point.worst_miss for point in loop.history[start:][-settings.stall_rounds :]]
        has_stalled = (
            len(recent) == settings.stall_rounds
            and np.ptp(recent) < settings.stall_share * recent[-1]
            and conflicts.first_violated(admm, unresolved) is not None
        )
        return has_stalled or loop.has_converged()

    unresolved = list(range(len(admm.goals)))
    while True:
        start = len(loop.history)
        is_checked, goal = loop.run(stage, is_done), conflicts.first_violated(admm, unresolved)
        if goal is None or loop.deadline.has_passed():
            return is_checked and goal is None and loop.has_converged()
        unresolved.remove(conflicts.resolve(loop, goal, unresolved))


def _scale_to_coverage(loop: OuterLoop) -> None:
    """For a solve that was cut short: each plan just meets the goals that come first."""
    admm, factors = loop.admm, []
    for goal in admm.goals:
        if goal.priority == COVERAGE and goal.constraint.goal.sign < 0:
            reached = (goal.constraint.figures(goal.values) + goal.constraint.bias).min(axis=1)
            factors.append(goal.aimed_level / reached.clip(1e-9))
    if factors:
        by_plan = np.clip(np.max(factors, axis=0), 1 / _MOST_SCALING, _MOST_SCALING)
        by_spot = np.broadcast_to(by_plan, admm.problem.counts.shape)[admm.problem.plan_of_spot]
        admm.move_to(replace(admm.state, weights=admm.state.weights * by_spot))
        loop.correct()


def _status(loop: OuterLoop, has_converged: bool) -> SolverStatus:
    missed = [goal for goal in loop.admm.goals if goal.miss > GOAL_TOLERANCE]
    if not has_converged and (loop.has_run_late or loop.deadline.has_passed()):
        return "time_limit"
    if missed:
        is_shown = any(goal.state.causes is not None for goal in missed)
        return "conflict" if is_shown else "iteration_limit"
    return "converged" if has_converged else "goals_met"


def _round_and_finish(loop: OuterLoop, is_careful: bool) -> bool:
    """Returns whether it converged."""
    admm, stages = loop.admm, loop.admm.settings.rounding_stages
    for _ in range(2 * stages if is_careful else 0):
        if not loop.deadline.has_passed() and round_spots(admm, 1 / stages):
            loop.round("Rounding spots")
    round_spots(admm, 1)
    if loop.deadline.has_passed():
        admm.state = replace(admm.state, gap=np.inf)
        return False
    first_shortfall, first_state = _shortfall(admm), admm.state
    has_converged = _solve_convex(loop, "Finishing")
    if loop.deadline.has_passed() and first_shortfall < _shortfall(admm):
        admm.move_to(first_state)
    return has_converged


def _best_rounding(loop: OuterLoop) -> bool:
    """If rounding all spots at once costs a goal, it is tried again in stages."""
    admm, unrounded = loop.admm, loop.admm.state
    missed, attempts = [count for count, _ in _shortfall(admm)], list[_Attempt]()
    for is_careful in False, True:
        if attempts:
            admm.move_to(unrounded)
        has_converged = _round_and_finish(loop, is_careful)
        attempts.append(_Attempt(_shortfall(admm), admm.state, has_converged))
        if [count for count, _ in _shortfall(admm)] <= missed or loop.deadline.has_passed():
            break
    best = min(attempts, key=lambda attempt: attempt.shortfall)
    if best is not attempts[-1]:
        admm.move_to(best.state)
    return best.has_converged


def _choose_layers(loop: OuterLoop) -> list[SolverState]:
    """It may take a third of a time limit."""
    deadline, loop.deadline = loop.deadline, loop.deadline.part(1 / 3)
    steps = thin_layers(loop)
    loop.has_run_late |= bool(steps) and loop.deadline.has_passed()
    loop.deadline = deadline
    return steps


def _relax_and_round(loop: OuterLoop) -> tuple[bool, float]:
    """Stages 2 to 4. Returns whether they converged, and the first one's gap. Of a time limit,
    half is kept for the stages that make the weights deliverable."""
    needs_rounding, deadline = loop.admm.problem.spots.min_weight.any(), loop.deadline
    if needs_rounding:
        loop.deadline = deadline.part(1 / 2)
    has_converged, gap = _solve_convex(loop, "Optimising"), loop.admm.state.gap
    loop.deadline = deadline
    if needs_rounding:
        if np.isfinite(gap):  # the larger gap is reported, so a smaller one would show nothing
            loop.tolerance = max(loop.tolerance, gap)
        has_converged &= _best_rounding(loop)
    return has_converged, gap


def _keep_start(loop: OuterLoop) -> bool:
    """For a start that brings its gap with it. That still holds if the start meets the goals and
    the objective is the same. Returns whether it does."""
    admm, before = loop.admm, loop.admm.state.objective
    loop.correct()
    if loop.has_converged() and abs(admm.measure_objective() / before - 1) <= _SAME_OBJECTIVE:
        loop.record("Keeping the start")
        return True
    admm.state = replace(admm.state, gap=np.inf)
    return False


def _keep_rounding(loop: OuterLoop, before: float) -> bool:
    """For a start whose spots are fixed on or off: solve with those. Returns whether that will do,
    as it does if every goal is met and the objective has changed little from `before`. What the
    fixed spots cost is of second order in that change. Otherwise the spots are opened again, and
    the start's conflicts must be resolved anew."""
    admm, spots = loop.admm, loop.admm.problem.spots

    def will_not_do() -> bool:
        has_slack = conflicts.first_violated(admm, range(len(admm.goals))) is not None
        return has_slack or abs(admm.state.objective / before - 1) > admm.settings.small_change

    def is_done() -> bool:
        is_early = len(loop.history) < admm.settings.stall_rounds
        return loop.has_converged() or (will_not_do() and not is_early)

    loop.run("Finishing", is_done)
    if (loop.is_feasible and not will_not_do()) or loop.deadline.has_passed():
        return True
    admm.move_to(replace(admm.state, lower=np.zeros(len(spots.cost)), upper=spots.max_weight))
    conflicts.forget(admm)
    return False


def _solve(loop: OuterLoop) -> Solution:
    admm, layer_steps = loop.admm, list[SolverState]()
    before = admm.state.objective
    if np.isfinite(before) and (_keep_start(loop) or _keep_rounding(loop, before)):
        has_converged, gap = loop.has_converged(), 0.0
    else:
        layer_steps = _choose_layers(loop)
        has_converged, gap = _relax_and_round(loop)
    loop.correct()
    if loop.best_that_met_goals and any(count for count, _ in _shortfall(admm)):
        admm.move_to(loop.best_that_met_goals)
        loop.correct()
        has_converged = False
    if any(goal.misses_aim for goal in admm.goals):
        unscaled_shortfall, unscaled = _shortfall(admm), admm.state
        _scale_to_coverage(loop)
        if admm.state is not unscaled and unscaled_shortfall <= _shortfall(admm):
            admm.move_to(unscaled)
            loop.correct()
    gap = max(gap, admm.state.gap)
    run = SolverRun(
        status=_status(loop, has_converged),
        history=tuple(loop.history),
        gap=gap if np.isfinite(gap) else None,
        rows=admm.problem.rows,
        conflicting={
            goal.constraint.number: goal.state.causes
            for goal in admm.goals
            if goal.state.causes is not None
        },
        layers_needed=layers_needed(loop, layer_steps),
    )
    figures = tuple(goal.constraint.worst(goal.values) for goal in admm.goals)
    return Solution(state=admm.state, figures=figures, shortfall=_shortfall(admm), run=run)


def solve(
    problem: Problem,
    settings: Settings,
    tolerance: float,
    *,
    deadline: Deadline | None = None,
    check: GoalCheck | None = None,
    is_check_slow: bool = False,
    say: Progress = lambda _: None,
    start: SolverState | None = None,
) -> Solution:
    """`tolerance` is on the relative duality gap. With no `start`, all spots begin alike."""
    with ThreadPoolExecutor(WORKERS) as pool, blas_on_one_thread():
        loop = OuterLoop(
            admm=Admm(problem, settings, pool, start),
            tolerance=tolerance,
            deadline=deadline or Deadline(),
            say=say,
            check=check,
            is_check_slow=is_check_slow,
        )
        if any(goal.multipliers.any() for goal in loop.admm.state.goals):
            loop.correct()  # they belong to the corrected problem
        return _solve(loop)
