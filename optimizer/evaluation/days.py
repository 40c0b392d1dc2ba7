"""The order of the days, and how uneven the fractions leave the targets."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dicom_bridge.anatomy.points import Where
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.course import Course
from dicom_bridge.goals.targets import NEAR_MIN_CC
from dicom_bridge.plan.planset import Plan
from dicom_bridge.plan.protocol import Protocol, Target, rotation
from dicom_bridge.plan.unevenness import PlanBand, StoppedCourse, Unevenness

_POINTS = 2000  # of each target, on which orders are compared
_ORDERS_KEPT = 40  # from one day to the next


class _Order(NamedTuple):
    """The first days of a course. Orders compare by their worst day, and then by all days."""

    worst_gy: float
    squares: float
    days: tuple[int, ...]

    def with_day(self, plan: int, off_gy: float) -> "_Order":
        return _Order(max(self.worst_gy, off_gy), self.squares + off_gy**2, (*self.days, plan))


def _off_mean(course: Course, where: Where) -> Floats:
    """Each plan's dose in one fraction, less the course's mean."""
    doses = course.doses(where)
    return doses - course.counts @ doses / course.counts.sum()


def evenest_order(off_mean: Floats, counts: Sequence[int]) -> tuple[int, ...]:
    """The plan of each day, so that the running sum of `off_mean` stays small at every point.

    That sum depends only on how often each plan has been given. So of the orders that agree in
    that, only the best goes on. Plain rotation wins if this search finds nothing better.
    """

    def extended(order: _Order, plan: int) -> tuple[tuple[int, ...], _Order]:
        given = np.bincount([*order.days, plan], minlength=len(counts))
        return tuple(given), order.with_day(plan, round(float(np.abs(given @ off_mean).max()), 6))

    orders, in_turn = [_Order(0.0, 0.0, ())], _Order(0.0, 0.0, ())
    for plan_in_turn in rotation(list(counts)):
        best: dict[tuple[int, ...], _Order] = {}
        for order in orders:
            for plan in (k for k, count in enumerate(counts) if order.days.count(k) < count):
                given, longer = extended(order, plan)
                best[given] = min(longer, best.get(given, longer))
        orders, in_turn = sorted(best.values())[:_ORDERS_KEPT], extended(in_turn, plan_in_turn)[1]
    return min(in_turn, orders[0], key=lambda order: order[:2]).days


def _is_uneven(protocol: Protocol, course: Course) -> bool:
    return bool(protocol.fraction_spread and protocol.targets) and len(course.counts) > 1


def order_of_days(protocol: Protocol, course: Course) -> tuple[int, ...]:
    """Each fraction's place among the plans. Even fractions go in turn."""
    if not _is_uneven(protocol, course):
        return tuple(rotation(course.counts.tolist()))
    samples = (
        course.case.points(target.structure, protocol.judge_on) for target in protocol.levels
    )
    off_mean = np.hstack([_off_mean(course, points.thinned(_POINTS).mm) for points in samples])
    return evenest_order(off_mean, course.counts.tolist())


def _band(
    protocol: Protocol, course: Course, target: Target, plans: Sequence[Plan]
) -> list[PlanBand]:
    def percent(where: Where, sign: int) -> Floats:
        return sign * 100 * course.doses(where) / target.dose_per_fraction

    whole = course.case.region(target.structure, protocol.judge_on)
    rest = course.case.region(target.structure, protocol.judge_on, protocol.higher_levels(target))
    lowest = -whole.hottest(partial(percent, sign=-1), NEAR_MIN_CC).figures
    highest = (rest if rest.points else whole).maxima(partial(percent, sign=1))
    return [
        PlanBand(
            structure=target.structure, plan=plan.number, lowest_percent=low, highest_percent=high
        )
        for plan, low, high in zip(plans, lowest.tolist(), highest.tolist(), strict=True)
    ]


def unevenness(
    protocol: Protocol, course: Course, plans: Sequence[Plan], days: Sequence[int]
) -> Unevenness | None:
    """None if every plan is a whole treatment by itself."""
    if not _is_uneven(protocol, course):
        return None
    points = (
        course.case.points(target.structure, protocol.judge_on) for target in protocol.targets
    )
    off_mean = np.hstack([_off_mean(course, where) for where in points])
    stops, so_far = [], np.zeros(off_mean.shape[1])
    for fraction, plan in enumerate(days, 1):
        so_far += off_mean[plan]
        under_gy, over_gy = (round(max(0.0, float(gy)), 6) for gy in (-so_far.min(), so_far.max()))
        stops.append(StoppedCourse(fraction=fraction, under_gy=under_gy, over_gy=over_gy))
    bands = (band for target in protocol.targets for band in _band(protocol, course, target, plans))
    return Unevenness(plans=tuple(bands), if_stopped=tuple(stops))
