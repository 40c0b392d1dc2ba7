"""The isocentre, and the targets as each beam sees them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.base_data import BaseData
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.frames import beams_eye_view
from dicom_bridge.dose.depth import BeamDepths
from dicom_bridge.dose.medium import Medium
from dicom_bridge.errors import InputError, quoted

_MOST_FOR_AIR = 0.02  # as a stopping power
_FARTHEST_SHARE = 0.4  # of the source's distance, between the isocentre and a target


@dataclass(frozen=True, eq=False, kw_only=True)
class AimedBeam:
    beam: Beam
    depths: BeamDepths
    target_points: Floats  # rows of spot X, spot Y and water-equivalent depth, in mm
    air_mm: float  # the water that the air between the nozzle and the skin amounts to


def aim(beam: Beam, machine: BaseData, medium: Medium, points_mm: Floats) -> AimedBeam:
    """Trace the beam's rays to the targets' points."""
    depths = BeamDepths(beam, beams_eye_view(beam, points_mm), medium)
    view = depths.view(points_mm)
    target_points = np.column_stack([view.x_mm, view.y_mm, view.depth_mm]).astype(float)
    skin_mm = float(np.median(depths.skin_mm(target_points[:, :2])))
    return AimedBeam(
        beam=beam, depths=depths, target_points=target_points, air_mm=machine.air_depth_mm(skin_mm)
    )


def middle_of(targets: Mapping[str, Points]) -> Floats:
    """The centre of the box round the targets."""
    points_mm = np.vstack([points.mm for points in targets.values()])
    return np.asarray(((points_mm.min(axis=0) + points_mm.max(axis=0)) / 2).round(1))


def choose_isocentre(
    stated_mm: tuple[float, ...] | None, targets: Mapping[str, Points], machine: BaseData
) -> Floats:
    middle_mm = middle_of(targets)
    isocentre_mm = np.array(stated_mm or middle_mm)
    farthest_mm = max(np.abs(points.mm - isocentre_mm).max() for points in targets.values())
    is_beyond_nozzle = np.linalg.norm(isocentre_mm - middle_mm) > machine.nozzle_distance_mm > 0
    if is_beyond_nozzle or farthest_mm > _FARTHEST_SHARE * machine.source_distance_mm:
        raise InputError(
            f"The isocentre is far from the targets, which lie round {middle_mm.tolist()} and "
            f"reach {farthest_mm:.0f} mm from it. Set isocentre_mm near to them, or plan distant "
            "targets one at a time."
        )
    return isocentre_mm


def check_in_patient(name: str, points_mm: Floats, medium: Medium) -> None:
    """Refuse a target that is mostly air: no Bragg peak can be put there."""
    share = float(np.mean(medium.at(points_mm) < _MOST_FOR_AIR))
    if share <= 0.5:
        return
    advice = "Check its contours, and that they belong to this CT."
    if medium.left_out is not None and np.mean(medium.left_out_at(points_mm) > 0) > 0.5:
        body = quoted(outline.name for outline in medium.body.outlines)
        advice = (
            f'The CT shows matter there, outside {body}. Extend that, or set outside_body = "ct" '
            "under [dose]."
        )
    raise InputError(
        f'The target "{name}" lies outside the patient: {share:.0%} of it is in air. {advice}'
    )
