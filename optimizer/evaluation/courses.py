"""Simulated courses: how often each goal is met, and the value that nine courses in ten reach.

Every day's dose is computed in full, with that day's plan and error. Figures are taken at some of a
structure's points, and corrected by what those points miss in the nominal course. So without errors
each course has exactly the verdict's figures.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.regions import Region, rank_of
from dicom_bridge.arrays import Floats, at_rank
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.delivered import DeliveredCourse, drawn_errors
from dicom_bridge.dose.scenarios import NOMINAL
from dicom_bridge.goals.listing import goal_specs
from dicom_bridge.goals.measuring import Measurer
from dicom_bridge.goals.spec import GoalSpec, PointGoal, PooledGoal
from dicom_bridge.plan.courses import (
    SURE_PERCENT,
    CourseFigures,
    GoalInCourses,
    HistogramBand,
    TargetInCourses,
)
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.ranks import GOAL_TOLERANCE, coverage_value

_POINTS = 10_000  # of a structure with a goal
_BAND_POINTS, _BAND_LEVELS = 2000, 120  # of one that only has a histogram
_RESAMPLES, _FEWEST_FOR_ERROR = 400, 10


@dataclass(frozen=True, eq=False, kw_only=True)
class _Probe:
    """Takes one figure of a course, at some points."""

    points: Points
    figure: Callable[[Course], Floats | float]


def _mean_fraction(course: Course, by_plan: Floats) -> Floats:
    return np.dot((course.counts / course.counts.sum()).astype(by_plan.dtype), by_plan)


def _course_dose(course: Course, points: Points) -> Floats:
    fractions = course.counts.sum()
    return course.biology.rbe * fractions * _mean_fraction(course, course.physical(points))


class _Probes:
    """Makes them so that those of one region share their points."""

    def __init__(self, plan_set: PlanSet) -> None:
        self._course, self._protocol = plan_set.computed, plan_set.protocol
        self._measurer = Measurer(self._course, self._protocol.judge_on)
        self._samples: dict[Region, Points] = {}
        self._hottest: dict[Region, Points] = {}

    def _sample(self, region: Region, count: int = _POINTS) -> Points:
        return self._samples.setdefault(region, region.points.thinned(count))

    def _hottest_points(self, region: Region) -> Points:
        """A maximum in much tissue lies among these, and an even sample would miss it."""
        dose = _course_dose(self._course, region.points)
        hottest = np.sort(np.argsort(-dose, kind="stable")[:_POINTS])
        return self._hottest.setdefault(region, region.points.where(hottest))

    def of_goal(self, goal: GoalSpec) -> _Probe:
        """A goal on every fraction is taken on the course's mean fraction, since errors average
        out. With uneven fractions, such a goal is an edge of the band, and has its worst day."""
        region, is_of_band = self._measurer.region(goal), bool(self._protocol.fraction_spread)
        is_target = any(goal.structure == target.structure for target in self._protocol.targets)
        is_maximum = goal.is_voxelwise and goal.sign > 0 and not is_target
        points = self._hottest_points(region) if is_maximum else self._sample(region)

        def at_points(course: Course) -> float:
            values = goal.values(course, (NOMINAL,), points)
            if goal.quantity.is_per_plan and not is_of_band:
                values = _mean_fraction(course, values)[None]
            if isinstance(goal, PooledGoal):
                return float(goal.figure(values)[0])
            assert isinstance(goal, PointGoal)
            point_cc = region.volume_cc / len(points)
            rank = rank_of(goal.exempt_cc(region.volume_cc), point_cc, len(points))
            return goal.sign * float(at_rank(goal.sign * values, rank).max())

        figures = self._measurer.measure(goal, (NOMINAL,)).figures
        missed_by_points = figures[goal.miss(figures).argmax()] - at_points(self._course)
        return _Probe(points=points, figure=lambda course: at_points(course) + missed_by_points)

    def of_d98(self, structure: str) -> _Probe:
        region = self._course.case.region(structure, self._protocol.judge_on)
        points = self._sample(region)

        def d98(course: Course, where: Points) -> float:
            return coverage_value(_course_dose(course, where), 98)

        missed_by_points = d98(self._course, region.points) - d98(self._course, points)
        return _Probe(points=points, figure=lambda course: d98(course, points) + missed_by_points)

    def of_histogram(self, structure: str, levels_gy: Floats) -> _Probe:
        region = self._course.case.region(structure, self._protocol.judge_on)
        points = self._sample(region, _BAND_POINTS)

        def percent_reaching(course: Course) -> Floats:
            doses = np.sort(_course_dose(course, points))
            return 100 * (1 - np.searchsorted(doses, levels_gy) / len(doses))

        return _Probe(points=points, figure=percent_reaching)


def _simulate(
    plan_set: PlanSet, probes: Sequence[_Probe], say: Callable[[str], None]
) -> list[Floats]:
    """Each probe's figures, by course."""
    robustness, started = plan_set.protocol.robustness, time.monotonic()
    assert robustness
    by_points: dict[Points, list[_Probe]] = {}
    for probe in probes:
        by_points.setdefault(probe.points, []).append(probe)
    figures: dict[_Probe, list[Floats | float]] = {probe: [] for probe in probes}
    for number in range(robustness.courses):
        errors = drawn_errors(robustness, number, len(plan_set.days))
        course = DeliveredCourse(plan_set.computed, plan_set.days, errors)
        for sharing in by_points.values():
            for probe in sharing:
                figures[probe].append(probe.figure(course))
        if number % 10 == 0:
            left_s = (time.monotonic() - started) * (robustness.courses / (number + 1) - 1)
            say(f"Simulating course {number + 1} of {robustness.courses}, {left_s:.0f} s to go")
    return [np.array(figures[probe]) for probe in probes]


def _sure_value(values: Floats, sign: int) -> tuple[float, float | None]:
    """The value that is no worse in 90% of the courses, and its error by the bootstrap."""
    percentile = SURE_PERCENT if sign > 0 else 100 - SURE_PERCENT
    resampled = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values)))
    error = float(np.percentile(resampled, percentile, axis=1).std())
    return float(np.percentile(values, percentile)), (
        error if len(values) >= _FEWEST_FOR_ERROR else None
    )


def _goal_figures(number: int, goal: GoalSpec, values: Floats) -> GoalInCourses:
    reached, error = _sure_value(values, goal.sign)
    count, met = len(values), np.count_nonzero(goal.miss(values) <= GOAL_TOLERANCE)
    likely = (met + 1) / (count + 2)  # so that all or none has an error too
    return GoalInCourses(
        goal=number,
        percent_met=100 * int(met) / count,
        percent_met_error=None if error is None else 100 * (likely * (1 - likely) / count) ** 0.5,
        reached=goal.shown(reached),
        reached_error=None if error is None else goal.shown(error),
    )


def simulate_courses(plan_set: PlanSet, say: Callable[[str], None]) -> CourseFigures:
    protocol, case, probes = plan_set.protocol, plan_set.case, _Probes(plan_set)
    goals, targets = goal_specs(case, protocol), protocol.targets
    highest_gy = max(figures.max_dose for figures in plan_set.structures)
    levels_gy = np.linspace(0, 1.05 * highest_gy, _BAND_LEVELS)
    names = [goal.structure for goal in goals if goal.structure]
    names = list(dict.fromkeys([*names, *(spare.structure for spare in protocol.spares)]))
    every_probe = [
        *map(probes.of_goal, goals),
        *(probes.of_d98(target.structure) for target in targets),
        *(probes.of_histogram(name, levels_gy) for name in names),
    ]
    figures = iter(_simulate(plan_set, every_probe, say))
    of_goals = [_goal_figures(number, goal, next(figures)) for number, goal in enumerate(goals)]
    of_targets = []
    for target in targets:
        percents = 100 * next(figures) / (protocol.fractions * target.dose_per_fraction)
        d98, error = _sure_value(percents, sign=-1)
        of_targets.append(
            TargetInCourses(structure=target.structure, d98_percent=d98, d98_error=error)
        )
    bands = []
    for name in names:
        edges = np.percentile(next(figures), [100 - SURE_PERCENT, SURE_PERCENT], axis=0)
        levels, lowest, highest = (tuple(row.tolist()) for row in (levels_gy, *edges))
        bands.append(
            HistogramBand(structure=name, levels_gy=levels, lowest=lowest, highest=highest)
        )
    assert protocol.robustness
    return CourseFigures(
        count=protocol.robustness.courses,
        targets=tuple(of_targets),
        goals=tuple(of_goals),
        bands=tuple(bands),
    )
