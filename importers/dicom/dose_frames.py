"""Bringing doses to the anatomy when both have one frame of reference, but not one scan."""

from collections.abc import Sequence
from dataclasses import replace

from dicom_bridge.anatomy.anatomy import Anatomy
from importers.dicom.course import Part
from importers.dicom.file import DicomFile
from importers.dicom.plan import structure_sets_named_by
from importers.dicom.registered_images import Scan
from importers.dicom.registration import Registrations


def _scan_of(part: Part, joins: Registrations) -> Scan:
    files = [file for dose in part.doses for file in dose.files]
    files += [part.plan_file] if part.plan_file else []
    structure_sets = {name for file in files for name in structure_sets_named_by(file)}
    objects = structure_sets | {file.reference.instance_uid for file in files}
    return Scan(joins.images_under(structure_sets), frozenset(objects - {""}))


def registered_in_frame(
    parts: list[Part],
    frame: str,
    anatomy: Anatomy,
    joins: Registrations,
    notices: list[str],
    came_with_doses: Sequence[DicomFile] = (),
) -> list[Part]:
    """Each part of `frame` that a registration moves, with the way there from the anatomy.

    A registration that `came_with_doses` is taken to be theirs, if only one scan is in doubt.
    """
    unmoved = [part for part in parts if not part.to_its_frame]
    if not unmoved or not joins.move_scans_inside(frame):
        return parts
    current = joins.scan_of(anatomy)
    scans = {part: _scan_of(part, joins) for part in unmoved}
    scans = {part: scan for part, scan in scans.items() if scan.uids.isdisjoint(current.uids)}
    in_doubt = [scan.objects for scan in scans.values() if not scan.images]
    is_one_scan = all(objects & in_doubt[0] for objects in in_doubt)
    presumed = came_with_doses if is_one_scan else ()
    moved = {}
    for part, scan in scans.items():
        name = str(part.doses[0].file.path)
        if registration := joins.motion_inside(frame, current, scan, name, presumed):
            file, motion = registration
            moved[part] = replace(part, to_its_frame=motion)
            notices.append(
                f"The registration {file.path} moves {name} by {motion}, inside one frame of "
                "reference."
                + ("" if scan.images else " That dose is taken to be of its other scan.")
            )
    return [moved.get(part, part) for part in parts]
