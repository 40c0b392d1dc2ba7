"""Organ BED, by which choices of beams and shares are ranked, and the BED of hot tissue."""

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.structures import union_mask
from dicom_bridge.arrays import at_rank
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.course import Course
from dicom_bridge.plan.curve import AWAY_MM, HOT_CC
from dicom_bridge.plan.protocol import Protocol
from optimizer.problem.objective import within

_POINTS = 20_000  # of each organ


class OrganBed:
    """The average of the organs' mean BEDs, in Gy.

    Organs are the structures with a [[spare]], by its weight and outside the targets; with none,
    those with limits; and with none of those either, all tissue outside the targets. A target or
    the body is no organ. One whose limits all leave out the targets is taken without them.
    """

    def __init__(self, case: Case, protocol: Protocol) -> None:
        targets, biology = {target.structure for target in protocol.targets}, protocol.biology
        limited = {limit.structure for limit in protocol.limits} - targets
        limited = {name for name in limited if case.anatomy.find(name)[0].role != "body"}
        weights = {spare.structure: spare.weight for spare in protocol.spares}
        whole = {limit.structure for limit in protocol.limits if not limit.exclude_target}
        self._organs: list[tuple[Points, float, float]] = []
        for name, weight in sorted((weights or dict.fromkeys(limited, 1.0)).items()):
            without = protocol.targets if weights or name not in whole else ()
            if points := case.points(name, protocol.judge_on, without):
                self._organs.append((points.thinned(_POINTS), biology.alpha_beta_of(name), weight))
        if not self._organs and (tissue := case.points(None, protocol.judge_on, protocol.targets)):
            self._organs.append((tissue.thinned(3 * _POINTS), biology.alpha_beta, 1.0))

    def __call__(self, course: Course) -> float:
        beds = [
            course.dose_and_bed(points, alpha_beta)[1].mean()
            for points, alpha_beta, _ in self._organs
        ]
        return (
            float(np.average(beds, weights=[organ[2] for organ in self._organs])) if beds else 0.0
        )


def hot_tissue_bed(protocol: Protocol, course: Course) -> float:
    """See `HOT_CC`. It is with the general alpha/beta, and zero if no tissue is that far."""
    case = course.case
    tissue = case.nodes(None, protocol.judge_on, protocol.targets)
    targets = [case.anatomy.find(target.structure)[0] for target in protocol.targets]
    is_near = within(union_mask(targets, tissue.grid), tissue.grid, AWAY_MM)
    if not (far := tissue.where(~is_near.ravel()[tissue.voxels])):
        return 0.0
    bed = course.dose_and_bed(far, protocol.biology.alpha_beta)[1]
    return float(at_rank(bed, min(len(far), int(HOT_CC / far.grid.voxel_cc) + 1)))
