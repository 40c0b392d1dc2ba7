"""Between a solver's state, whose arrays fit one problem, and a `Start`, which fits any."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.plan.protocol import PlanSpec
from dicom_bridge.plan.start import BeamWeights, GoalStart, Start
from optimizer.admm.state import GoalState, SolverState, even_weights, first_state
from optimizer.finishing import from_finish
from optimizer.problem.constraint import Constraint
from optimizer.problem.formulation import Formulation
from optimizer.problem.problem import Problem


def _errors(scenarios: Sequence[Scenario]) -> Floats:
    return np.array([(*each.shift_mm, each.range_percent, each.range_mm) for each in scenarios])


def _goal_start(
    formulation: Formulation, constraint: Constraint, state: GoalState, sample_size: int
) -> GoalStart:
    errors = _errors(formulation.scenarios_of(constraint.goal))
    points_mm, point_cc, multipliers = 0 * errors[:, :3], 0 * errors[:, 0], state.multipliers
    if not constraint.is_pooled:
        is_kept = np.asarray(multipliers.any(axis=0))
        is_kept[sample_size:] = True  # those that checks have added
        kept = np.flatnonzero(is_kept)
        errors, multipliers = errors[constraint.scenario[kept]], multipliers[:, kept]
        points_mm, point_cc = constraint.points_mm[kept], constraint.point_cc[kept]
    return GoalStart(
        level=constraint.level,
        rho=state.rho,
        is_hard=state.is_hard and state.aim <= 0,
        errors=errors,
        points_mm=points_mm,
        point_cc=point_cc,
        multipliers=multipliers,
    )


def start_from(formulation: Formulation, plans: Sequence[PlanSpec], state: SolverState) -> Start:
    """For the state of the formulation's problem with these plans."""
    goals = zip(formulation.constraints, state.goals, formulation.sample_sizes, strict=True)
    return Start(
        plans=formulation.task.by_beam(plans, state.weights),
        goals={goal[0].key: _goal_start(formulation, *goal) for goal in goals},
    )


def of_local_goals(formulation: Formulation, start: Start) -> Start:
    """With no weights, and only the goals that hang on a few points."""
    keys = (each.key for each in formulation.constraints if each.is_local)
    return Start(plans=(), goals={key: start.goals[key] for key in keys})


def _with_multipliers(
    formulation: Formulation, number: int, known: GoalStart, plans: int
) -> Floats:
    """Give a constraint the start's points. Returns the multipliers of all its values."""
    constraint = formulation.constraints[number]
    errors = _errors(formulation.scenarios_of(constraint.goal))
    is_same_error = np.asarray(np.isclose(known.errors[:, None], errors).all(axis=2))
    is_kept = np.asarray(is_same_error.any(axis=1))
    columns = is_same_error[is_kept].argmax(axis=1)
    if not constraint.is_pooled:
        points = known.points_mm[is_kept], known.point_cc[is_kept]
        columns = formulation.add_points(number, columns, *points)
        constraint = formulation.constraints[number]
    series, given = plans if constraint.goal.quantity.is_per_plan else 1, known.multipliers
    multipliers = np.zeros((series, len(errors) if constraint.is_pooled else len(constraint.group)))
    given = given if len(given) == series else given.sum(axis=0, keepdims=True) / series
    multipliers[:, columns] = given[:, is_kept]
    return multipliers


def _weights(problem: Problem, plans: Sequence[PlanSpec], known: Sequence[BeamWeights]) -> Floats:
    """Each plan starts from the one with which it shares most beams, and is scaled to the
    prescription. A beam that no plan had starts with all its spots alike."""
    even, spots = even_weights(problem), problem.spots
    weights, spans = even.copy(), iter(problem.spans)
    for plan in plans:
        nearest = max(known, key=lambda other: len(other.keys() & plan.beams), default={})
        for beam in plan.beams:
            span = next(spans)
            had = (other[beam] for other in (nearest, *known) if beam in other)
            weights[span] = next(had, even[span])
    wanted, given = (
        np.bincount(problem.plan_of_spot, spots.target_dose * each * (spots.max_weight > 0))
        for each in (even, weights)
    )
    return weights * (wanted / np.maximum(given, 1e-9))[problem.plan_of_spot]


def resumed(
    formulation: Formulation, plans: Sequence[PlanSpec], start: Start | None
) -> tuple[Problem, SolverState]:
    """The problem for some plans, and the state in which its solve begins.

    A start that has the same plans keeps its weights and its rho as they are, and may go on from
    its finish. For other plans it is a guess.
    """
    settings = formulation.task.settings
    known = [start.goals.get(each.key) if start else None for each in formulation.constraints]
    multipliers = {
        number: _with_multipliers(formulation, number, goal, len(plans))
        for number, goal in enumerate(known)
        if goal
    }
    problem = formulation.problem(plans)
    state = first_state(problem, settings)
    if start is None:
        return problem, state
    is_same = [set(plan) for plan in start.plans] == [set(plan.beams) for plan in plans]
    goals = list(state.goals)
    for number, goal in enumerate(known):
        if goal:
            is_final = is_same and start.finish is not None
            rho = max(goal.rho / (1 if is_final else settings.rho_factor**2), goals[number].rho)
            weight = goals[number].penalty_weight * (settings.hard_factor if goal.is_hard else 1)
            goals[number] = replace(
                goals[number],
                rho=rho,
                is_hard=goal.is_hard,
                penalty_weight=weight,
                multipliers=multipliers[number],
            )
    if not is_same:
        weights = _weights(problem, plans, start.plans)
        return problem, replace(state, weights=weights, goals=tuple(goals))
    pairs = zip(plans, start.plans, strict=True)
    weights = np.concatenate([by_beam[beam] for plan, by_beam in pairs for beam in plan.beams])
    state = replace(state, weights=weights, goals=tuple(goals))
    if start.finish:
        state = from_finish(formulation, plans, problem, state, start.goals, start.finish) or state
    return problem, state
