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
    errors = course.model.scenarios[1:] if protocol.robustness else ()

    def of_course(name: str, points: Points) -> list[tuple[Floats, ...]]:
        alpha_beta, sample_mm = (
            protocol.biology.alpha_beta_of(name),
            points.thinned(_BAND_POINTS).mm,
        )
        received = [course.dose_and_bed(points, alpha_beta)]
        received += [course.dose_and_bed(sample_mm, alpha_beta, error) for error in errors]
        return list(zip(*received, strict=True))

    for structure in case.anatomy.structures:
        if len(points := case.points(structure, protocol.judge_on)):
            doses, beds = of_course(structure.name, points)
            yield _histogram(structure.name, "dose", *doses)
            yield _histogram(structure.name, "bed", *beds)
    for name in dict.fromkeys(own.structure for own in protocol.limits if own.exclude_target):
        _, beds = of_course(name, case.points(name, protocol.judge_on, protocol.targets))
        yield _histogram(name, "bed", *beds, excludes_targets=True)
    for target in protocol.targets:
        points = case.points(target.structure, protocol.judge_on)
        sample_mm = points.thinned(_BAND_POINTS).mm
        fractions = [course.doses(points), *(course.doses(sample_mm, e) for e in errors)]
        for plan, *own in zip(plans, *fractions, strict=True):
            yield _histogram(target.structure, "fraction", *own, plan=plan.number)
