"""Carrying a finished set over to another CT of its patient."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.planning_scan import (
    PlanningScan,
    are_different_patients,
    describe_patient,
)
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.delivery.frames import machine_angles
from dicom_bridge.delivery.moving import moved_beams
from dicom_bridge.dose.earlier import StoredCourses
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.rigid import Rigid
from importers.decoding import reading
from importers.dicom.registered_images import Scan
from importers.dicom.registration import Registrations
from importers.mat.values import child
from importers.matrad.stored_volumes import stored_grid
from importers.planning_scan import as_stated, read_planning_scan

_SAME_PLACE_MM = 0.05


@dataclass(frozen=True, eq=False)
class AnotherScan:
    """How a set gets from the CT that it was planned on to the input's."""

    planned_position: str
    position: str
    motion: Rigid | None = None  # None if the two have the same coordinates

    def planned_angles(self, beam: Beam) -> tuple[float, float]:
        """The machine's gantry and couch angles in the set, for a beam that is not yet moved."""
        return machine_angles(beam, self.planned_position)

    def beams(self, beams: tuple[Beam, ...], spots: Spots) -> tuple[tuple[Beam, ...], Spots]:
        if self.motion is None:
            return beams, spots
        return moved_beams(beams, spots, self.motion, self.position)

    def earlier(self, courses: StoredCourses | None) -> StoredCourses | None:
        """The dose that the set was planned on top of follows the anatomy too."""
        if courses is None or self.motion is None:
            return courses
        back = self.motion.inverse.matrix
        plans = (
            replace(
                plan,
                to_its_frame=Rigid(plan.to_its_frame.matrix @ back if plan.to_its_frame else back),
            )
            for plan in courses.given
        )
        return StoredCourses(tuple(plans))


def _check_patient(path: Path, planned: PlanningScan, anatomy: Anatomy) -> None:
    if are_different_patients(as_stated(planned.identity), as_stated(anatomy.identity)):
        raise InputError(
            f"{path} was planned for the patient {describe_patient(planned.identity)}, but the "
            f"input is of {describe_patient(anatomy.identity)}. A set is never recomputed on "
            "another patient. Give a scan of its patient."
        )


def check_patient(path: Path, content: Mapping[str, Any], anatomy: Anatomy) -> None:
    """Refuse a result that says it is another patient's."""
    if planned := read_planning_scan(path, content):
        _check_patient(path, planned, anatomy)


def _check_unidentified(path: Path, content: Mapping[str, Any], ct: Ct, notices: list[str]) -> None:
    """The stored stopping powers start a voxel before their CT, or whole voxels further out."""
    lack = f"{path} is from a release that kept its patient only in the set's DICOM files"
    with reading(path):
        geometry = child(content, "planGeometry")
        medium = stored_grid(geometry, "mediumGrid", "planGeometry") if geometry else None
    if medium is not None:
        grid = ct.grid.evened()
        offset = np.array([grid.x[0] - medium.x[1], grid.y[0] - medium.y[1]])
        steps = np.array(grid.spacing_mm[:2])
        misfit = np.r_[offset - steps * np.rint(offset / steps), grid.z[0] - medium.z[1]]
        if np.abs(misfit).max() > _SAME_PLACE_MM or offset.min() < -_SAME_PLACE_MM:
            raise InputError(
                f"{lack}, and it was not planned on the voxels of {ct.source}. Give the set's "
                "whole folder, which names its patient and frame of reference."
            )
    notices.append(
        f"{lack}. It is taken to be of this patient and frame of reference. Give the set's whole "
        "folder to have that checked."
    )


def _motion(
    path: Path, planned: PlanningScan, anatomy: Anatomy, joins: Registrations
) -> tuple[Rigid | None, str]:
    """The way from the set's coordinates to the anatomy's, and words for it."""
    assert anatomy.ct is not None
    frame, source = anatomy.identity.frame_uid, anatomy.ct.source
    if frame == planned.set_frame:
        scan, planned_scan = joins.scan_of(anatomy), Scan(planned.images)
        if inside := joins.motion_inside(frame, planned_scan, scan, str(path)):
            return inside[1], f"the registration {inside[0].path.name}"
        return None, "It has the set's frame of reference"
    if frame and joins.join(planned.set_frame, frame):
        return joins.motion(planned.set_frame, frame, source), "the registration"
    if frame and planned.identity.frame_uid:
        raise InputError(
            f'{path} was planned in the frame of reference "{planned.set_frame}", but {source} '
            f'is in the frame "{frame}". Add the rigid Spatial Registration (REG) that joins the '
            "two."
        )
    if planned.ct and not planned.ct.resembles(anatomy.ct):
        stated = f'the frame of reference "{frame}"' if frame else "no frame of reference"
        raise InputError(
            f"{source} is not the CT that {path} was planned on, and nothing shows that it is the "
            f"same patient in the same place: it states {stated}, and the set's is "
            f'"{planned.set_frame}". Give that CT as DICOM, with a rigid Spatial Registration '
            "(REG) that joins the two frames."
        )
    return None, "No frame of reference ties it to the set's, which it resembles"


def another_scan(
    path: Path,
    content: Mapping[str, Any],
    anatomy: Anatomy,
    joins: Registrations,
    notices: list[str],
) -> AnotherScan | None:
    """None if the result at `path` was planned on the anatomy's CT, as far as it can tell."""
    assert anatomy.ct is not None
    if (planned := read_planning_scan(path, content)) is None:
        if child(content, "planGeometry"):
            _check_unidentified(path, content, anatomy.ct, notices)
        return None
    _check_patient(path, planned, anatomy)
    motion, way = _motion(path, planned, anatomy, joins)
    is_same_ct = planned.ct is None or planned.ct.is_of(anatomy.ct)
    if motion is None and is_same_ct and planned.position == anatomy.position:
        return None
    notice = f"The set is recomputed on {anatomy.ct.source}, not the CT that it was planned on. "
    if motion is None:
        notice += f"{way}, so the beams keep their coordinates."
    else:
        notice += f"Its isocentres, beams and spots follow {way}, by {motion}."
    if planned.position != anatomy.position:
        notice += (
            f" The patient lay {planned.position} and now lies {anatomy.position}: gantry and "
            "couch angles are converted, so that the beams cross the same anatomy."
        )
    notices.append(notice)
    return AnotherScan(planned.position, anatomy.position, motion)
