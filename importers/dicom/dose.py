"""An RT Dose of any planning system."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from dicom_bridge.anatomy.patient import Reference
from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import POSITION_TOLERANCE_MM, Grid
from importers.dicom.file import DicomFile, decimals, text, whole
from importers.dicom.image import axial_directions, pixels, to_patient_axes
from importers.dicom.marks import other_quantity

_BIOLOGICAL_EFFECTS = "121377"
_FRACTIONS_DELIVERED = "121378"


@dataclass(frozen=True, eq=False)
class RtDose:
    """What an RT Dose says about itself. `volume` reads its values."""

    files: tuple[DicomFile, ...]  # several, if it is stored as one file a slice
    summation: str
    dose_type: str
    plans: tuple[Reference, ...]
    fraction_groups: tuple[int, ...]
    beams: tuple[int, ...]
    is_biological: bool  # its derivation code says that it is a BED or EQD2
    is_as_delivered: bool  # it is weighted for the fractions delivered, not for those planned
    described_as: str  # the words, if any, by which it calls itself something other than dose
    has_grid: bool

    @property
    def file(self) -> DicomFile:
        return self.files[0]

    def volume(self) -> tuple[Grid, Floats, float]:
        """The grid, the values in Gy, and the step to which they were rounded."""
        if len(self.files) == 1:
            return _volume(self.file)
        with self.file.reading() as dataset:
            shape = len(self.files), int(dataset.Rows), int(dataset.Columns)
            check_shape("its dose grid", shape, MAX_CT_VOXELS)
        grids, values, steps = zip(*map(_volume, self.files), strict=True)
        for file, grid in zip(self.files, grids, strict=True):
            if not replace(grid, z=grids[0].z).matches(grids[0]):
                raise InputError(
                    f"{file.path} and {self.file.path} are slices of one dose that differ in "
                    "size, spacing or place. Export the dose as one file."
                )
        z = np.concatenate([grid.z for grid in grids])
        return replace(grids[0], z=z), np.concatenate(values), max(steps)


def _volume(file: DicomFile) -> tuple[Grid, Floats, float]:
    with file.reading() as dataset:
        units = file.text("DoseUnits").upper()
        # matRad gives its RBE-weighted dose the unit of its RBE cube, though it is in Gy.
        if units != "GY" and not file.text("DoseComment").startswith("RBExDose"):
            raise InputError(f'its DoseUnits is "{units}". Export the dose in Gy.')
        rows, columns = (int(decimals(dataset, key, 1)[0]) for key in ("Rows", "Columns"))
        shape = whole(dataset, "NumberOfFrames") or 1, rows, columns
        check_shape("its dose grid", shape, MAX_CT_VOXELS)
        step = float(decimals(dataset, "DoseGridScaling", 1)[0])
        thickness = abs(float(dataset.get("SliceThickness") or 1))
        z, stored = _frame_positions(dataset, shape[0]), pixels(dataset)
        if stored.size != np.prod(shape):
            raise InputError("its pixels do not fit its Rows, Columns and NumberOfFrames.")
        grid, values = to_patient_axes(stored.reshape(shape), z, dataset, thickness)
        if step < 0 or values.min() < 0:
            raise InputError("it holds negative dose.")
        if not step and values.any():
            raise InputError("its DoseGridScaling is 0.")
        return grid, values.astype(np.float32) * np.float32(step), step


def _frame_positions(dataset: Dataset, frames: int) -> Floats:
    """Offsets that start at zero run along the frames' normal; any others are z itself."""
    first = decimals(dataset, "ImagePositionPatient", 3)[2]
    normal = np.cross(*axial_directions(dataset))[2]
    if frames == 1:
        return np.array([first])
    offsets = decimals(dataset, "GridFrameOffsetVector", frames)
    if offsets[0] == 0:
        return first + offsets * normal
    if abs(offsets[0] - first) > POSITION_TOLERANCE_MM:
        raise InputError("GridFrameOffsetVector starts neither at 0 nor at the first frame's z.")
    return offsets


def _numbers(items: list[Dataset], keyword: str) -> tuple[int, ...]:
    return tuple(sorted({n for item in items if (n := whole(item, keyword)) is not None}))


def _has_grid(dataset: Dataset) -> bool:
    """A file that declares a grid and holds nothing else in its place is cut short, not empty."""
    stored: Any = dataset.get_item("PixelData", keep_deferred=True)
    if stored is not None and (stored.length if stored.is_raw else stored.value):
        return True
    is_whole = "DoseSummationType" in dataset and not dataset.get("Rows")
    return not (is_whole or "DVHSequence" in dataset)


def read_dose(file: DicomFile) -> RtDose:
    with file.reading() as dataset:
        links = dataset.get("ReferencedRTPlanSequence") or []
        groups = [g for link in links for g in link.get("ReferencedFractionGroupSequence") or []]
        beams = [beam for group in groups for beam in group.get("ReferencedBeamSequence") or []]
        codes = [text(code, "CodeValue") for code in dataset.get("DerivationCodeSequence") or []]
        plans = {
            instance: Reference(text(link, "ReferencedSOPClassUID") or uid.RTPlanStorage, instance)
            for link in links
            if (instance := text(link, "ReferencedSOPInstanceUID"))
        }
        return RtDose(
            (file,),
            file.text("DoseSummationType").upper(),
            file.text("DoseType").upper(),
            tuple(plans.values()),
            _numbers(groups, "ReferencedFractionGroupNumber"),
            _numbers(beams, "ReferencedBeamNumber"),
            _BIOLOGICAL_EFFECTS in codes,
            _FRACTIONS_DELIVERED in codes,
            other_quantity(file),
            _has_grid(dataset),
        )


def _slice_position(file: DicomFile) -> float | None:
    """None for a dose of several frames."""
    with file.reading() as dataset:
        if (whole(dataset, "NumberOfFrames") or 1) > 1:
            return None
        return float(decimals(dataset, "ImagePositionPatient", 3)[2])


def join_slices(doses: list[RtDose]) -> list[RtDose]:
    """Single frames in one folder that say the same of themselves are one dose."""
    joined, stacks = [], defaultdict(list)
    for dose in doses:
        if (z := _slice_position(dose.file)) is None:
            joined.append(dose)
        else:
            about = dose.summation, dose.dose_type, dose.plans, dose.fraction_groups, dose.beams
            stacks[dose.file.path.parent, dose.is_as_delivered, about].append((z, dose))
    for stack in stacks.values():
        stack.sort(key=lambda entry: entry[0])
        for (z, dose), (next_z, other) in pairwise(stack):
            if next_z - z <= POSITION_TOLERANCE_MM:
                for file in (dose.file, other.file):
                    with file.reading() as dataset:
                        axial_directions(dataset)
                raise InputError(
                    f"{dose.file.path} and {other.file.path} are both a dose's slice at z = {z:g}. "
                    "Keep one dose for each plan."
                )
        joined.append(replace(stack[0][1], files=tuple(dose.file for _, dose in stack)))
    return joined
