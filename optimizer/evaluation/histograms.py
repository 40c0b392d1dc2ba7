"""Cumulative histograms, with their bands over the scenarios."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.course import Course
from dicom_bridge.plan.planset import Histogram, Plan
from dicom_bridge.plan.protocol import Protocol

_LEVELS = 400
_BAND_POINTS = 8000  # a band is a picture: a larger structure's is drawn from a sample


def _histogram(
    structure: str, quantity: Any, nominal: Floats, *others: Floats, **about: Any
) -> Histogram:
    step = max(1e-9, *(values.max() for values in (nominal, *others))) * 1.0001 / (_LEVELS - 1)

    def curve(values: Floats) -> Floats:
        counts = np.bincount((np.maximum(values, 0) / step).astype(int), minlength=_LEVELS)
        return 100 * counts[::-1].cumsum()[::-1] / len(values)

    curves = np.array([curve(values) for values in (nominal, *others)])
    band = (curves.min(axis=0), curves.max(axis=0)) if others else (None, None)
    return Histogram(structure, quantity, step * np.arange(_LEVELS), curves[0], *band, **about)


def histograms(protocol: Protocol, course: Course, plans: Sequence[Plan]) -> Iterator[Histogram]:
    case = course.case
    errors = course.scenarios[1:] if protocol.robustness else ()

    def of_course(name: str, points: Points, **about: Any) -> Iterator[Histogram]:
        alpha_beta, sample = protocol.biology.alpha_beta_of(name), points.thinned(_BAND_POINTS)
        course.prefetch(sample, errors)
        received = [course.dose_and_bed(points, alpha_beta)]
        received += [course.dose_and_bed(sample, alpha_beta, error) for error in errors]
        doses, beds = zip(*received, strict=True)
        if not about:
            yield _histogram(name, "dose", *doses)
        yield _histogram(name, "bed", *beds, **about)
        if earlier := case.earlier_dose:
            then, sampled = (
                earlier.bed(where, name, protocol.biology) for where in (points, sample)
            )
            yield _histogram(name, "earlier_bed", then, **about)
            totals = then + beds[0], *(sampled + new_bed for new_bed in beds[1:])
            yield _histogram(name, "total_bed", *totals, **about)

    for structure in case.anatomy.structures:
        if len(points := case.points(structure, protocol.judge_on)):
            yield from of_course(structure.name, points)
    for name in dict.fromkeys(limit.structure for limit in protocol.limits if limit.exclude_target):
        points = case.points(name, protocol.judge_on, protocol.targets)
        yield from of_course(name, points, excludes_targets=True)
    for target in protocol.targets:
        points = case.points(target.structure, protocol.judge_on)
        course.prefetch(sample := points.thinned(_BAND_POINTS), errors)
        fractions = [course.doses(points), *(course.doses(sample, error) for error in errors)]
        for plan, *by_scenario in zip(plans, *fractions, strict=True):
            yield _histogram(target.structure, "fraction", *by_scenario, plan=plan.number)
