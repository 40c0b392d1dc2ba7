"""What a full solve has settled, and when a later one may take that over.

It has settled which spots are on, which layers are open, and by how much conflicting goals are
violated. That takes most of its time, and a small change to a bound leaves it all as it is.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dicom_bridge.plan.protocol import PlanSpec
from dicom_bridge.plan.start import Finish, GoalFinish, GoalStart
from optimizer.admm import conflicts
from optimizer.admm.solve import Solution
from optimizer.admm.state import GoalState, SolverState, usual_penalty_weight
from optimizer.problem.constraint import Constraint
from optimizer.problem.formulation import Formulation
from optimizer.problem.problem import Problem
from optimizer.problem.task import Task
from optimizer.settings import Settings

_SAME_FIGURE = 1e-3  # the share by which exporting the weights may change it
_SMALL_MOVE = 0.1  # of a violated goal's bound, up to which it keeps its place among its equals


def _conditions(task: Task, problem: Problem) -> tuple[float, ...]:
    least, most = problem.spots.min_weight, problem.spots.max_weight
    sums = float(least.sum()), float(most[np.isfinite(most)].sum())
    return *sums, problem.max_layers or 0, task.protocol.solver.tolerance


def finish_of(task: Task, problem: Problem, solution: Solution) -> Finish:
    """A solve whose time ran out has settled nothing. Nor has one whose budget of layers costs a
    goal, for only a new choice of layers can tell how many would do."""
    run, constraints = solution.run, problem.constraints
    keys = {constraint.number: constraint.key for constraint in constraints}
    goals = zip(constraints, solution.state.goals, solution.figures, strict=True)
    is_settled = run.status != "time_limit" and not run.layers_needed
    return Finish(
        objective=solution.objective,
        gap=np.inf if run.gap is None else run.gap,
        conditions=_conditions(task, problem) if is_settled else (),
        goals={
            constraint.key: GoalFinish(
                priority=constraint.goal.priority,
                figure=figure,
                aimed_level=constraint.level_for(goal.aim),
                most_easing=goal.most_easing,
                causes=None if goal.causes is None else tuple(keys[k] for k in goal.causes),
            )
            for constraint, goal, figure in goals
        },
    )


def _with_fixed_spots(problem: Problem, state: SolverState) -> SolverState:
    """Each stays on or off. With no minimum, one may still open, unless its layer is closed."""
    is_on, least = (state.weights > 0) & (state.upper > 0), problem.spots.min_weight
    may_open = least == 0
    if problem.max_layers:
        may_open &= (np.bincount(problem.layer_of_spot, is_on) > 0)[problem.layer_of_spot]
    lower, upper = np.where(is_on, least, 0), np.where(is_on | may_open, state.upper, 0)
    return replace(state, weights=np.clip(state.weights, lower, upper), lower=lower, upper=upper)


def _has_same_figures(problem: Problem, figures: Sequence[float], finish: Finish) -> bool:
    """If the weights give each goal the figure that they gave it before, only bounds have changed:
    no contour, alpha/beta, scenario or earlier dose."""
    return all(
        np.isclose(figure, earlier.figure, rtol=_SAME_FIGURE)
        for constraint, figure in zip(problem.constraints, figures, strict=True)
        if (earlier := finish.goals.get(constraint.key))
    )


def _as_resolved(
    constraint: Constraint,
    state: GoalState,
    earlier: GoalFinish,
    easing: float,
    numbers: Mapping[str, int],
    settings: Settings,
) -> GoalState | None:
    """A goal's state as the conflicts left it, or None if the `easing` of its bound since then
    could lessen one. `numbers` has the verdict's number for each key."""
    aim = constraint.miss(earlier.aimed_level)
    if earlier.causes is None:
        if easing > earlier.most_easing:
            return None
        aim = state.aim if easing else aim
        return replace(state, aim=aim, most_easing=earlier.most_easing - easing)
    if easing > 0 and conflicts.is_near_miss(aim, constraint.margin, settings):
        return None
    return replace(
        state,
        aim=aim,
        causes=tuple(numbers[key] for key in earlier.causes),
        is_hard=True,
        penalty_weight=settings.hard_factor * usual_penalty_weight(constraint, settings),
    )


def _may_change_order(problem: Problem, known: Mapping[str, GoalStart], finish: Finish) -> bool:
    """Among violated goals of one priority, the nearest to being met was resolved first."""
    violated = {key: goal.priority for key, goal in finish.goals.items() if goal.causes is not None}
    rivals = Counter(violated.values())
    return any(
        abs(constraint.miss(known[constraint.key].level)) > _SMALL_MOVE
        for constraint in problem.constraints
        if constraint.key in violated and rivals[violated[constraint.key]] > 1
    )


def _with_conflicts(
    problem: Problem,
    state: SolverState,
    known: Mapping[str, GoalStart],
    finish: Finish,
    settings: Settings,
) -> SolverState | None:
    """Each violated goal is held where it was. That is right if its least violation cannot have
    fallen, and None is returned otherwise. If it has risen, the solve will show that."""
    numbers = {constraint.key: constraint.number for constraint in problem.constraints}
    if not finish.goals.keys() <= numbers.keys() or _may_change_order(problem, known, finish):
        return None
    goals = list(state.goals)
    for place, constraint in enumerate(problem.constraints):
        if earlier := finish.goals.get(key := constraint.key):
            easing = constraint.goal.sign * (constraint.level - known[key].level)
            resolved = _as_resolved(constraint, goals[place], earlier, easing, numbers, settings)
            if resolved is None or constraint.goal.priority != earlier.priority:
                return None
            goals[place] = resolved
    return replace(state, goals=tuple(goals))


def _gain_at_most(problem: Problem, known: Mapping[str, GoalStart], finish: Finish) -> float:
    """By what share the objective can fall because bounds have moved: the multipliers times the
    moves. It has no bound if an active goal is gone. A violated goal is held whatever its bound."""
    levels = {constraint.key: constraint.level for constraint in problem.constraints}
    gain = sum(
        float(goal.multipliers.sum()) * abs(levels.get(key, np.inf) - goal.level)
        for key, goal in known.items()
        if goal.multipliers.any() and finish.goals[key].causes is None
    )
    return gain / finish.objective


def from_finish(
    formulation: Formulation,
    plans: Sequence[PlanSpec],
    problem: Problem,
    state: SolverState,
    known: Mapping[str, GoalStart],
    finish: Finish,
) -> SolverState | None:
    """`state` has the weights and the `known` goals of a full solve of the same plans. Returns it
    with all that this solve has settled, or None if that does not hold any more.

    If nothing has changed but bounds that had no multipliers, it also has that solve's gap.
    """
    settings, conditions = formulation.task.settings, _conditions(formulation.task, problem)
    if len(finish.conditions) != len(conditions) or not np.allclose(finish.conditions, conditions):
        return None
    if (gain := _gain_at_most(problem, known, finish)) > settings.small_change:
        return None
    state = replace(_with_fixed_spots(problem, state), objective=finish.objective)
    if not _has_same_figures(problem, formulation.figures(plans, state.weights), finish):
        return None if finish.has_conflict else state
    state = replace(state, gap=np.inf if gain else finish.gap)
    return (
        _with_conflicts(problem, state, known, finish, settings) if finish.has_conflict else state
    )
