"""Figures of a simulated dose, without the bias of its noise.

Noise widens a histogram: it lowers D95, and raises a maximum or a mean BED. Variances add, and that
of the noise is twice as large in half of the protons. So for a figure's distance w from the median,

    w^2 = 2 w(all)^2 - mean of w(half)^2,

and the differences between the halves give its uncertainty. That does not hold for the few hottest
or coldest voxels, whose figures are taken from the filtered dose. What bias is left in those is
extrapolated away as 2 figure(all) - mean of figure(half).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dicom_bridge.anatomy.points import Points, some_of
from dicom_bridge.anatomy.regions import rank_of
from dicom_bridge.arrays import Floats, Mask, at_rank
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import ScenarioGroup
from dicom_bridge.goals.listing import goal_specs
from dicom_bridge.goals.measuring import Measurer
from dicom_bridge.goals.spec import GoalSpec, PointGoal, PooledGoal
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.planset import Goal, PlanSet
from dicom_bridge.plan.protocol import Target
from dicom_bridge.plan.ranks import covered_count
from dicom_bridge.simulation.figures import Estimate, TargetDoses
from dicom_bridge.simulation.tally import ALL, SPLITS, Tally
from optimizer.evaluation.verdict import VOXELWISE_MINIMUM

_CANDIDATES = 5000  # points, among which other noise could put the worst one
_FEW_CC, _FEW_SHARE = 10.0, 0.04  # a volume under both holds only a few simulated voxels
_PERCENTS = 95, 50, 2
_MOST_GROWTH = 2.5


class _Figure(NamedTuple):
    of: Callable[[Course], Floats]  # its values, and the medians that they are measured from
    is_extreme: bool


def _estimate(whole: Floats, halves: Floats, is_extreme: bool) -> tuple[Floats, Floats]:
    """The halves that complement the first ones follow them, in the same order."""
    (value, median), (values, medians) = whole, halves.swapaxes(0, 1)
    first, second = np.split(values, 2)
    uncertainty = np.sqrt(np.mean(((first - second) / 2) ** 2, axis=0))
    # What varies from split to split in the halves' mean is in w(all) too, and is doubled there.
    uncertainty = np.sqrt(uncertainty**2 + 3 * np.var((first + second) / 2, axis=0, ddof=1))
    if is_extreme:
        return np.maximum(2 * value - values.mean(axis=0), 0), uncertainty
    noisy = value - median
    width = np.sqrt(np.maximum(2 * noisy**2 - np.mean((values - medians) ** 2, axis=0), 0))
    # The narrower the true histogram is against the noise, the more an error in w(all) counts.
    growth = np.clip(np.abs(noisy) / np.maximum(width, 1e-30), 1, _MOST_GROWTH)
    value = 2 * median - medians.mean(axis=0) + np.sign(noisy) * width
    return np.maximum(value, 0), uncertainty * growth


def _estimates(
    course: ComputedCourse, tallies: Sequence[Tally], figures: Sequence[_Figure]
) -> list[tuple[Floats, Floats]]:
    """Each figure's values, and their uncertainties."""

    def sample(groups: Mask) -> list[Floats]:
        raw = course.corrected([tally.as_simulated(groups) for tally in tallies])
        filtered = course.corrected([tally.filtered(groups) for tally in tallies])
        return [figure.of(filtered if figure.is_extreme else raw) for figure in figures]

    samples = zip(figures, sample(ALL), *thread_map(sample, [*SPLITS, *~SPLITS]), strict=True)
    return [
        _estimate(whole, np.array(halves), figure.is_extreme) for figure, whole, *halves in samples
    ]


def _of_goal(spec: GoalSpec, measurer: Measurer, group: ScenarioGroup) -> _Figure:
    region, measured = measurer.region(spec), measurer.measure(spec, group)
    where, rank, is_extreme = measured.where, 0, False
    if isinstance(spec, PointGoal):
        exempt_cc = spec.exempt_cc(region.volume_cc)
        rank = rank_of(exempt_cc, measured.point_cc, len(where))
        if is_extreme := exempt_cc <= min(_FEW_CC, _FEW_SHARE * region.volume_cc):
            worst_first = np.argsort(-spec.miss(measured.values).max(axis=0), kind="stable")
            where = some_of(where, np.sort(worst_first[: 2 * rank + _CANDIDATES]))

    def figure(course: Course) -> Floats:
        values = spec.values(course, group, where)
        if isinstance(spec, PooledGoal):
            return np.array([spec.figure(values), np.zeros(len(values))])
        return np.array([spec.sign * at_rank(spec.sign * values, rank), np.median(values, 1)])

    return _Figure(figure, is_extreme)


def _target_percents(target: Target, points: Points, course: Course) -> Floats:
    percents = 100 * course.doses(points) / target.dose_per_fraction
    figures = np.array([at_rank(percents, covered_count(p, len(points))) for p in _PERCENTS])
    return np.array(np.broadcast_arrays(figures, figures[_PERCENTS.index(50)]))


def _target_doses(
    plan_set: PlanSet, target: Target, values: Floats, errors: Floats
) -> list[TargetDoses]:
    rows = []
    for plan, *values_and_errors in zip(
        plan_set.plans, values.T.tolist(), errors.T.tolist(), strict=True
    ):
        d95, d50, d2 = map(Estimate, *values_and_errors)
        rows.append(
            TargetDoses(structure=target.structure, plan=plan.number, d95=d95, d50=d50, d2=d2)
        )
    return rows


def planned_targets(plan_set: PlanSet) -> tuple[TargetDoses, ...]:
    """Of a dose that has no noise."""
    rows = []
    for target in plan_set.protocol.targets:
        points = plan_set.case.points(target.structure, "patient")
        values = _target_percents(target, points, plan_set.course)[0]
        rows += _target_doses(plan_set, target, values, np.zeros_like(values))
    return tuple(rows)


def without_noise(
    plan_set: PlanSet, tallies: Sequence[Tally]
) -> tuple[tuple[Goal, ...], tuple[TargetDoses, ...]]:
    """`plan_set` has been judged on the filtered dose, which shows each goal's worst scenario."""
    course, case, protocol = plan_set.computed, plan_set.case, plan_set.protocol
    specs, goals = goal_specs(case, protocol), list(plan_set.goals)
    measurer = Measurer(course, protocol.judge_on)
    named: dict[str, ScenarioGroup] = {str(scenario): (scenario,) for scenario in course.scenarios}
    named[VOXELWISE_MINIMUM] = course.scenarios
    figures = {
        (number, name): _of_goal(spec, measurer, named[name])
        for number, (spec, goal) in enumerate(zip(specs, goals, strict=False))
        for name in {goal.scenario or "nominal", goal.worst_scenario or "nominal"}
    }
    of_targets = [
        _Figure(partial(_target_percents, target, case.points(target.structure, "patient")), False)
        for target in protocol.targets
    ]
    estimates = _estimates(course, tallies, [*figures.values(), *of_targets])
    by_goal = dict(zip(figures, estimates, strict=False))
    for number, spec in enumerate(specs):
        goal = goals[number]
        values, errors = by_goal[number, goal.scenario or "nominal"]
        plan, worst = int(spec.miss(values).argmax()), None
        if goal.worst_scenario:
            others = np.r_[values, by_goal[number, goal.worst_scenario][0]]
            worst = spec.shown(float(others[spec.miss(others).argmax()]))
        goals[number] = replace(
            goal,
            reached=spec.shown(float(values[plan])),
            uncertainty=spec.shown(float(errors[plan])),
            plan=goal.plan and plan_set.plans[plan].number,
            worst_value=worst,
        )
    each = zip(protocol.targets, estimates[len(figures) :], strict=True)
    targets = (
        row for target, estimate in each for row in _target_doses(plan_set, target, *estimate)
    )
    return tuple(goals), tuple(targets)
