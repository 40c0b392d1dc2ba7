"""An RT Structure Set. Contours are matched to slices by z, never by their image references."""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from dicom_bridge.anatomy.patient import StructureSet
from dicom_bridge.anatomy.structures import ContourPlane, ContourStructure, Density, Role, name_key
from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError, quoted
from importers.dicom.file import DicomFile, text, whole
from importers.dicom.slabs import SAME_PLANE_MM, narrow_gap, with_thickness

_ROLES: dict[str, Role] = {"PTV": "target", "CTV": "target", "GTV": "target", "EXTERNAL": "body"}
_ROLES |= {"ORGAN": "organ", "OAR": "organ", "AVOIDANCE": "organ"}
_ACCESSORIES: dict[str, Any] = {"BOLUS": "bolus", "SUPPORT": "support", "FIXATION": "support"}
# By preference
_PROPERTIES: dict[str, Any] = {
    "REL_STOP_RATIO": "stopping power",
    "REL_ELEC_DENSITY": "electron density",
    "REL_MASS_DENSITY": "mass density",
}
_CONTOUR_DATA = 0x30060050


class _NotAxial(Exception):
    """Contours that were drawn on tilted, coronal or sagittal images."""


def describe_structure_set(file: DicomFile) -> str:
    return f'{file.path} "{file.text("StructureSetLabel")}"'


def _points(contour: Dataset) -> Floats:
    """Parsing the raw text is many times quicker than making pydicom's object for each number."""
    value = contour.get_item(_CONTOUR_DATA).value if _CONTOUR_DATA in contour else None
    if isinstance(value, bytes):
        value = value.strip(b"\0 ").split(b"\\") if value.strip(b"\0 ") else None
    points = np.array(value or [], float).reshape(-1, 3)
    # One short is allowed: writers differ over counting a closing point.
    if len(points) + 1 < (whole(contour, "NumberOfContourPoints") or 0):
        raise ValueError("a contour has fewer points than it declares")
    if not (np.abs(points) < 1e5).all():
        raise ValueError("a contour point is not a position")
    return points


def _planes(name: str, contours: list[Dataset]) -> list[ContourPlane]:
    """Ascending, and as yet without thickness. Points, open lines and contours of two points
    enclose nothing, and are passed over."""
    planes: dict[float, ContourPlane] = {}
    for contour in contours:
        kind, points = text(contour, "ContourGeometricType").upper(), _points(contour)
        if kind.startswith(("POINT", "OPEN")) or len(points) < 3:
            continue
        if not kind.startswith("CLOSED"):
            raise InputError(
                f'a contour of "{name}" has the ContourGeometricType "{kind}", so it is not known '
                "to be closed."
            )
        if np.ptp(points[:, 2]) > 4 * SAME_PLANE_MM:
            raise _NotAxial
        z = float(points[:, 2].mean())
        z = next((known for known in planes if abs(known - z) <= SAME_PLANE_MM), z)
        plane = planes.get(z, ContourPlane(z, z, z, ()))
        planes[z] = replace(
            plane,
            polygons=(*plane.polygons, points[:, :2]),
            xor=plane.xor or kind == "CLOSEDPLANAR_XOR",
        )
    return [planes[z] for z in sorted(planes)]


def contour_heights(file: DicomFile) -> list[float]:
    """The z of each axial contour that encloses something."""
    with file.reading() as dataset:
        rois = dataset.get("ROIContourSequence") or []
        contours = (
            _points(contour) for roi in rois for contour in roi.get("ContourSequence") or []
        )
        heights = (points[:, 2] for points in contours if len(points) > 2)
        return [float(z[0]) for z in heights if np.ptp(z) <= 4 * SAME_PLANE_MM]


def frames_of(file: DicomFile) -> list[str]:
    """The frames of reference of its structures, the most used first."""
    with file.reading() as dataset:
        rois = dataset.get("StructureSetROISequence") or []
        counts = Counter(text(roi, "ReferencedFrameOfReferenceUID") for roi in rois)
    return [frame for frame, _ in counts.most_common() if frame]


def _colour(item: Dataset) -> tuple[int, int, int] | None:
    values = np.atleast_1d(item.get("ROIDisplayColor") or [])
    return (int(values[0]), int(values[1]), int(values[2])) if len(values) == 3 else None


def _density(observation: Dataset) -> Density | None:
    stated = {
        text(item, "ROIPhysicalProperty").upper(): float(item.ROIPhysicalPropertyValue)
        for item in observation.get("ROIPhysicalPropertiesSequence") or []
        if text(item, "ROIPhysicalPropertyValue")
    }
    usable = (name for name in _PROPERTIES if 0 <= stated.get(name, -1) < 25)
    return next((Density(_PROPERTIES[name], stated[name]) for name in usable), None)


def _structures(
    dataset: Dataset, frame: str, left_out: dict[str, list[str]]
) -> list[ContourStructure]:
    """`left_out` gets the names of those that cannot be placed, under the cause."""
    if not dataset.get("ROIContourSequence") or not dataset.get("StructureSetROISequence"):
        raise InputError("the structure set has no structures, or the file is truncated.")
    contours: dict[int, list[Dataset]] = defaultdict(list)
    colours = {}
    for item in dataset.ROIContourSequence:
        number = int(item.ReferencedROINumber)
        contours[number] += item.get("ContourSequence") or []
        colours[number] = _colour(item)
    observations = {
        whole(item, "ReferencedROINumber"): item
        for item in dataset.get("RTROIObservationsSequence") or []
    }
    by_number: dict[int, ContourStructure] = {}
    names: dict[int, str] = {}
    for roi in dataset.StructureSetROISequence:
        number = int(roi.ROINumber)
        name = text(roi, "ROIName") or f"ROI {number}"
        if number in names:
            raise InputError(f'"{names[number]}" and "{name}" share the ROINumber {number}.')
        names[number] = name
        if text(roi, "ReferencedFrameOfReferenceUID") not in ("", frame):
            left_out["in another frame of reference"].append(name)
            continue
        try:
            planes = tuple(_planes(name, contours[number]))
        except _NotAxial:
            left_out["tilted, coronal or sagittal, and only axial contours are read"].append(name)
            continue
        observation = observations.get(number, Dataset())
        kind = text(observation, "RTROIInterpretedType").upper()
        by_number[number] = ContourStructure(
            name=name,
            role=_ROLES.get(kind, "other"),
            density=_density(observation),
            accessory=_ACCESSORIES.get(kind),
            roi_number=number,
            colour=colours.get(number),
            planes=planes,
        )
    # A point is often named after the volume that it marks.
    volumes = {name_key(s.name) for s in by_number.values() if s.planes}
    return [s for s in by_number.values() if s.planes or name_key(s.name) not in volumes]


def read_structure_set(
    file: DicomFile,
    ct_slices: Floats | None,
    fallback_slices: Floats | None,
    notices: list[str],
    frame: str = "",
) -> StructureSet:
    """`ct_slices` is the z of the CT that the contours were drawn on, if it was supplied.

    Of several frames of reference, `frame` is taken if the set has it, or else the most used.
    """
    frames, left_out = frames_of(file), defaultdict[str, list[str]](list)
    frame = frame if frame in frames else next(iter(frames), "")
    with file.reading() as dataset:
        flat = _structures(dataset, frame, left_out)
        causes = [f"{quoted(names)}: {cause}." for cause, names in left_out.items()]
        if causes and not any(structure.planes for structure in flat):
            raise InputError(" ".join(["none of its structures can be read.", *causes]))
    notices += [f"Left out of {file.path.name}: {cause}" for cause in causes]
    slabs = with_thickness([structure.planes for structure in flat], ct_slices, fallback_slices)
    structures = tuple(
        replace(s, planes=thick_planes) for s, thick_planes in zip(flat, slabs, strict=True)
    )
    gaps = [
        f'"{structure.name}" at z = {z:.1f}'
        for structure in structures
        if (z := narrow_gap(structure.planes)) is not None
    ]
    if gaps:
        notices.append(
            f"{file.path.name} has narrow gaps without a contour, which are left empty: "
            f"{', '.join(gaps)}. If one belongs to the structure, draw it."
        )
    identity = replace(file.identity, frame_uid=frame) if frame else file.identity
    return StructureSet(file.path, file.reference, identity, structures)
