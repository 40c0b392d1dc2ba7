"""An RT Structure Set. Contours are matched to slices by z, never by their image references."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from dicom_bridge.patient import StructureSet
from dicom_bridge.structures import ContourPlane, ContourStructure, Role
from importers.dicom.file import DicomFile

_ROLES: dict[str, Role] = {"PTV": "target", "CTV": "target", "GTV": "target", "EXTERNAL": "body"}
_ROLES |= {"ORGAN": "organ", "OAR": "organ", "AVOIDANCE": "organ"}
_SAME_PLANE_MM = 0.05
_THICKEST_SLICE_MM = 10.0
_CONTOUR_DATA = 0x30060050


@dataclass
class _Plane:
    polygons: list[Floats] = field(default_factory=list)
    xor: bool = False


def describe_structure_set(file: DicomFile) -> str:
    return f'{file.path} "{file.text("StructureSetLabel")}"'


def _points(contour: Dataset) -> Floats:
    """Parsing the raw text is many times quicker than making pydicom's object for each number."""
    value = contour.get_item(_CONTOUR_DATA).value if _CONTOUR_DATA in contour else None
    if isinstance(value, bytes):
        value = value.strip(b"\0 ").split(b"\\") if value.strip(b"\0 ") else None
    points = np.array(value or [], float).reshape(-1, 3)
    if not (np.abs(points) < 1e5).all():
        raise ValueError("a contour point is not a position")
    return points


def _planes(name: str, contours: list[Dataset]) -> dict[float, _Plane]:
    """Points, open lines and contours of two points enclose nothing, and are passed over."""
    planes: dict[float, _Plane] = defaultdict(_Plane)
    for contour in contours:
        kind, points = str(contour.get("ContourGeometricType", "")), _points(contour)
        if not kind.startswith("CLOSED") or len(points) < 3:
            continue
        if np.ptp(points[:, 2]) > 4 * _SAME_PLANE_MM:
            raise InputError(f'"{name}" has a tilted contour. Only axial contours can be read.')
        z = float(points[:, 2].mean())
        plane = planes[next((known for known in planes if abs(known - z) <= _SAME_PLANE_MM), z)]
        plane.polygons.append(points[:, :2])
        plane.xor |= kind == "CLOSEDPLANAR_XOR"
    return planes


def _own_slices(all_z: list[float], fallback: Floats | None) -> Floats:
    """Without a CT: the planes that have contours, and slices put into the gaps that have none.

    Thick slices come in runs, so a gap much wider than its neighbours is an empty stretch.
    """
    z = np.unique(all_z)
    z = z[np.diff(z, prepend=-np.inf) > 2 * _SAME_PLANE_MM]
    if len(z) < 2:
        return fallback if fallback is not None else z
    gaps = np.diff(z)
    usual = min(np.median(gaps), _THICKEST_SLICE_MM)
    if usual == _THICKEST_SLICE_MM and fallback is not None:
        return fallback
    beside = np.maximum(np.r_[usual, gaps[:-1]], np.r_[gaps[1:], usual])
    is_empty = (gaps > 1.5 * beside) | (gaps > _THICKEST_SLICE_MM)
    steps = np.where(is_empty, np.ceil(gaps / usual - 0.01), 1).astype(int)
    parts = (np.linspace(z[k], z[k + 1], n + 1)[1:] for k, n in enumerate(steps))
    return np.concatenate([z[:1], *parts])


def _slab(z: float, plane: _Plane, slices: Floats) -> ContourPlane:
    """A contour is as thick as the slice nearest to it."""
    gaps = np.diff(slices) if len(slices) > 1 else np.ones(1)
    k = int(np.abs(slices - z).argmin())
    below, above = gaps[max(k - 1, 0)] / 2, gaps[min(k, len(gaps) - 1)] / 2
    low, high = z - below, z + above
    if 0 < slices[0] - z <= below + _SAME_PLANE_MM or 0 < z - slices[-1] <= above + _SAME_PLANE_MM:
        low, high = slices[k] - below, slices[k] + above  # just past the end: on the last slice
    return ContourPlane(z, low, high, tuple(plane.polygons), plane.xor)


def _colour(item: Dataset) -> tuple[int, int, int] | None:
    values = np.atleast_1d(item.get("ROIDisplayColor") or [])
    return (int(values[0]), int(values[1]), int(values[2])) if len(values) == 3 else None


def read_structure_set(
    file: DicomFile, ct_slices: Floats | None, fallback_slices: Floats | None = None
) -> StructureSet:
    """`ct_slices` is the z of the CT that the contours were drawn on, if it was supplied."""
    with file.reading() as dataset:
        if "ROIContourSequence" not in dataset or "StructureSetROISequence" not in dataset:
            raise InputError("the structure set has no structures, or the file is truncated.")
        drawn = {int(item.ReferencedROINumber): item for item in dataset.ROIContourSequence}
        kinds = {
            int(item.ReferencedROINumber): str(item.get("RTROIInterpretedType") or "").upper()
            for item in dataset.get("RTROIObservationsSequence", [])
        }
        found, frames = [], set()
        for roi in dataset.StructureSetROISequence:
            number = int(roi.ROINumber)
            name, item = str(roi.get("ROIName") or f"ROI {number}"), drawn.get(number, Dataset())
            planes = _planes(name, item.get("ContourSequence") or [])
            found.append((name, _ROLES.get(kinds.get(number, ""), "other"), _colour(item), planes))
            frames |= {str(roi.get("ReferencedFrameOfReferenceUID") or "")} - {""}
        if len(frames) > 1:
            raise InputError("its structures lie in more than one frame of reference.")
    if ct_slices is None:
        ct_slices = _own_slices([z for *_, planes in found for z in planes], fallback_slices)
    structures = tuple(
        ContourStructure(
            name=name,
            role=role,
            colour=colour,
            planes=tuple(_slab(z, planes[z], ct_slices) for z in sorted(planes)),
        )
        for name, role, colour, planes in found
    )
    identity = replace(file.identity, frame_uid=frames.pop()) if frames else file.identity
    return StructureSet(file.path, file.reference, identity, structures)
