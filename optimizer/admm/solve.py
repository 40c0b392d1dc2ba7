"""The stages of a solve.

1. Solve with no minimum spot. If a goal has slack then, resolve the conflict and solve again.
2. Round the spots.
3. Solve as in 1, with each spot fixed on or off.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.parallel import WORKERS, blas_on_one_thread
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from dicom_bridge.plan.solving import SolverRun, SolverStatus
from optimizer.admm import conflicts
from optimizer.admm.loop import Admm
from optimizer.admm.outer import Correction, Deadline, OuterLoop, Progress
from optimizer.admm.rounding import round_spots
from optimizer.problem.goals import COVERAGE
from optimizer.problem.problem import Problem
from optimizer.settings import Settings

Shortfall = tuple[tuple[int, float], ...]

_STAGES, _SHARE = 20, 1 / 8  # of a careful rounding: each decides that share of the open spots


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """Deliverable weights, and how they do."""

    weights: Floats
    objective: float
    shortfall: Shortfall
    run: SolverRun


def shortfall(priorities: Sequence[int], misses: Sequence[float]) -> Shortfall:
    """For each priority in turn, how many goals are missed, and by how much in all. Less is
    better."""
    own, missed = np.array(priorities), np.array(misses) * (np.array(misses) > GOAL_TOLERANCE)
    groups = (missed[own == priority] for priority in np.unique(own))
    return tuple((int(np.count_nonzero(part)), round(float(part.sum()), 2)) for part in groups)


def _shortfall(admm: Admm) -> Shortfall:
    return shortfall([g.constraint.priority for g in admm.goals], [g.miss for g in admm.goals])


def _solve_convex(loop: OuterLoop, stage: str, at_odds: dict[int, tuple[int, ...]]) -> bool:
    """Returns whether it converged."""

    def is_done() -> bool:
        recent = [point.worst_miss for point in loop.history[start:][-4:]]
        is_stuck = len(recent) == 4 and np.ptp(recent) < 0.1 * recent[-1]
        is_stuck = is_stuck and conflicts.first_violated(unresolved) is not None
        return is_stuck or loop.has_converged()

    unresolved = list(loop.admm.goals)
    while True:
        start = len(loop.history)
        is_checked, goal = loop.run(stage, is_done), conflicts.first_violated(unresolved)
        if goal is None or loop.deadline.has_passed():
            return is_checked and goal is None and loop.has_converged()
        unresolved.remove(goal)
        if (causes := conflicts.resolve(loop, goal)) is not None:
            at_odds[goal.constraint.goal] = causes


def _scale_to_coverage(loop: OuterLoop) -> None:
    """For a solve that was cut short: each plan just meets the goals that come first."""
    admm = loop.admm
    floors = [g for g in admm.goals if g.constraint.priority == COVERAGE and g.constraint.sign < 0]
    if floors:
        factors = np.max([goal.factors_to_meet() for goal in floors], axis=0)
        admm.move_to(admm.weights * np.clip(factors, 0.5, 2)[admm.problem.plan_of_spot])
        loop.correct()


def _status(loop: OuterLoop, has_converged: bool, at_odds: dict[int, object]) -> SolverStatus:
    missed = [goal.constraint.goal for goal in loop.admm.goals if goal.miss > GOAL_TOLERANCE]
    if not has_converged and loop.deadline.has_passed():
        return "time_limit"
    if missed:
        return "conflict" if at_odds.keys() & missed else "iteration_limit"
    return "converged" if has_converged else "goals_met"


def _round_and_finish(loop: OuterLoop, at_odds: dict[int, tuple[int, ...]], stages: int) -> bool:
    """Returns whether it converged."""
    admm = loop.admm
    for _ in range(stages):
        if not loop.deadline.has_passed() and round_spots(admm, _SHARE):
            loop.round("Rounding spots")
    round_spots(admm, 1)
    if loop.deadline.has_passed():
        admm.gap = np.inf
        return False
    first = _shortfall(admm), admm.save()
    has_converged = _solve_convex(loop, "Finishing", at_odds)
    if loop.deadline.has_passed() and first[0] < _shortfall(admm):
        admm.restore(first[1])
    return has_converged


def _best_rounding(loop: OuterLoop, at_odds: dict[int, tuple[int, ...]]) -> bool:
    """If rounding all spots at once costs a goal, it is tried again in stages."""
    admm, unrounded = loop.admm, loop.admm.save()
    missed, tries = [count for count, _ in _shortfall(admm)], list[Any]()
    for stages in 0, _STAGES:
        if tries:
            admm.restore(unrounded)
        causes = dict(at_odds)
        has_converged = _round_and_finish(loop, causes, stages)
        tries.append((_shortfall(admm), admm.save(), causes, has_converged))
        if [count for count, _ in tries[-1][0]] <= missed or loop.deadline.has_passed():
            break
    _, state, causes, has_converged = best = min(tries, key=lambda own: own[0])
    if best is not tries[-1]:
        admm.restore(state)
    at_odds.update(causes)
    return has_converged


def _solve(loop: OuterLoop) -> Solution:
    admm, at_odds = loop.admm, dict[int, tuple[int, ...]]()
    has_converged, gap = _solve_convex(loop, "Optimising", at_odds), admm.gap
    if admm.problem.spots.min_weight.any():
        if np.isfinite(gap):  # the larger gap is reported, so a smaller one would show nothing
            loop.tolerance = max(loop.tolerance, gap)
        has_converged &= _best_rounding(loop, at_odds)
    loop.correct()
    if any(own.miss > max(own.aim, 0) + GOAL_TOLERANCE for own in admm.goals):
        before = _shortfall(admm), admm.save()
        _scale_to_coverage(loop)
        if before[0] <= _shortfall(admm):
            admm.restore(before[1])
            loop.correct()
    gap = max(gap, admm.gap)
    run = SolverRun(
        status=_status(loop, has_converged, {**at_odds}),
        history=tuple(loop.history),
        gap=gap if np.isfinite(gap) else None,
        rows=admm.problem.rows,
        at_odds=at_odds,
    )
    return Solution(
        weights=admm.weights, objective=admm.objective, shortfall=_shortfall(admm), run=run
    )


def solve(
    problem: Problem,
    settings: Settings,
    tolerance: float,
    *,
    deadline: Deadline | None = None,
    correction: Correction | None = None,
    say: Progress = lambda _: None,
    start: Floats | None = None,
) -> Solution:
    """`tolerance` is on the relative duality gap. `start` has weights to begin with."""
    with ThreadPoolExecutor(WORKERS) as pool, blas_on_one_thread():
        loop = OuterLoop(
            admm=Admm(problem, settings, pool, start),
            tolerance=tolerance,
            deadline=deadline or Deadline(),
            say=say,
            correction=correction,
        )
        return _solve(loop)
