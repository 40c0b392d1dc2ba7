"""Figures of a simulated dose, without the bias of its noise.

Noise widens a histogram: it lowers D95, and raises a maximum or a mean BED. To first order that
bias is in proportion to the noise's variance, which is twice as large in half of the protons. So

    figure = 2 figure(all) - mean of figure(half),

and the differences between the halves give its uncertainty. That is too coarse for the few hottest
or coldest voxels, whose figures are therefore taken from the filtered dose, in the same way.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.planset import Goal, PlanSet
from dicom_bridge.plan.protocol import Target
from dicom_bridge.plan.ranks import Bound
from dicom_bridge.simulation.figures import Estimate, TargetDoses
from dicom_bridge.simulation.tally import ALL, SPLITS, Tally
from optimizer.problem.goals import GoalSpec, goal_specs

_CANDIDATES = 1000  # voxels, among which other noise could put the worst one
_PERCENTS = 95, 50, 2


class _Figure(NamedTuple):
    of: Callable[[Course], Floats]
    is_extreme: bool


def _estimates(
    course: Course, tallies: Sequence[Tally], figures: Sequence[_Figure]
) -> list[tuple[Floats, Floats]]:
    """Each figure's values, and their uncertainties."""

    def sample(groups: Mask) -> list[Floats]:
        raw = course.corrected([tally.as_simulated(groups) for tally in tallies])
        filtered = course.corrected([tally.filtered(groups) for tally in tallies])
        return [figure.of(filtered if figure.is_extreme else raw) for figure in figures]

    wholes, halves = sample(ALL), thread_map(sample, [*SPLITS, *~SPLITS])
    found = []
    for whole, *own in zip(wholes, *halves, strict=True):
        first, second = np.split(np.array(own), 2)
        uncertainty = np.sqrt(np.mean(((first - second) / 2) ** 2, axis=0))
        found.append((np.maximum(2 * whole - np.mean(own, axis=0), 0), uncertainty))
    return found


def _of_goal(spec: GoalSpec, course: Course, scenario: Scenario) -> _Figure:
    points, bound = spec.points, spec.bound
    if (exempt := spec.exempt_voxels) is not None:
        points = spec.worst_voxels(course, scenario, 2 * exempt + _CANDIDATES)
        bound = bound.exempting(exempt, len(points))
    return _Figure(lambda own: bound.figure(spec.values(own, points, scenario)), exempt is not None)


def _target_percents(target: Target, points: Points, course: Course) -> Floats:
    percents = 100 * course.doses(points) / target.dose_per_fraction
    return np.array([Bound("least", 1, percent).figure(percents) for percent in _PERCENTS])


def _target_doses(
    plan_set: PlanSet, target: Target, values: Floats, errors: Floats
) -> list[TargetDoses]:
    found = []
    for plan, *own in zip(plan_set.plans, values.T.tolist(), errors.T.tolist(), strict=True):
        d95, d50, d2 = map(Estimate, *own)
        found.append(
            TargetDoses(structure=target.structure, plan=plan.number, d95=d95, d50=d50, d2=d2)
        )
    return found


def planned_targets(plan_set: PlanSet) -> tuple[TargetDoses, ...]:
    """Of a dose that has no noise."""
    found = []
    for target in plan_set.protocol.targets:
        points = plan_set.case.points(target.structure, "patient")
        values = _target_percents(target, points, plan_set.course)
        found += _target_doses(plan_set, target, values, np.zeros_like(values))
    return tuple(found)


def without_noise(
    plan_set: PlanSet, tallies: Sequence[Tally]
) -> tuple[tuple[Goal, ...], tuple[TargetDoses, ...]]:
    """`plan_set` has been judged on the filtered dose, which shows each goal's worst scenario."""
    course, case, protocol = plan_set.course, plan_set.case, plan_set.protocol
    specs, goals = goal_specs(case, protocol, course.scenarios), list(plan_set.goals)
    named = {str(scenario): scenario for scenario in course.scenarios}
    figures = {
        (number, name): _of_goal(spec, course, named[name])
        for number, (spec, goal) in enumerate(zip(specs, goals, strict=False))
        for name in {goal.scenario or "nominal", goal.worst_scenario or "nominal"}
    }
    of_targets = [
        _Figure(partial(_target_percents, own, case.points(own.structure, "patient")), False)
        for own in protocol.targets
    ]
    estimates = _estimates(course, tallies, [*figures.values(), *of_targets])
    found = dict(zip(figures, estimates, strict=False))
    for number, spec in enumerate(specs):
        goal = goals[number]
        values, errors = found[number, goal.scenario or "nominal"]
        plan, worst = int(spec.bound.miss(values).argmax()), None
        if goal.worst_scenario:
            others = np.r_[values, found[number, goal.worst_scenario][0]]
            worst = spec.shown(float(others[spec.bound.miss(others).argmax()]))
        goals[number] = replace(
            goal,
            reached=spec.shown(float(values[plan])),
            uncertainty=spec.shown(float(errors[plan])),
            plan=goal.plan and plan_set.plans[plan].number,
            worst_value=worst,
        )
    each = zip(protocol.targets, estimates[len(figures) :], strict=True)
    targets = (row for target, own in each for row in _target_doses(plan_set, target, *own))
    return tuple(goals), tuple(targets)
