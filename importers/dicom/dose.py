"""An RT Dose of any planning system."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.values import convert_SQ

from dicom_bridge.anatomy.patient import Reference
from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import POSITION_TOLERANCE_MM, Grid
from dicom_bridge.plan.volumes import VOXELWISE_CODE
from importers.dicom.file import DicomFile, decimals, text, whole
from importers.dicom.image import axial_directions, pixels, to_patient_axes
from importers.dicom.marks import called_a_sum, other_quantity

_BIOLOGICAL_EFFECTS = "121377"
_FRACTIONS_DELIVERED = "121378"
_FROM_PRIOR_DOSES, _WITH_PRIOR_DOSES = "121370", "121371"
_RADIOBIOLOGICAL_INTERPRETATION = 0x30040023
# Effective dose calculation methods. Those that model transport give an RBE-weighted dose.
_BY_TRANSPORT, _BY_FRACTIONATION, _EQD2 = "130126", "130127", "130130"
_LINEAR_QUADRATIC = {"130131", "130132", "130133", "130134"}


@dataclass(frozen=True, eq=False)
class RtDose:
    """What an RT Dose says about itself. `volume` reads its values."""

    files: tuple[DicomFile, ...]  # several, if it is stored as one file a slice
    summation: str
    dose_type: str
    plans: tuple[Reference, ...]
    fraction_groups: tuple[int, ...]
    beams: tuple[int, ...]
    is_biological: bool  # its codes say that it is a BED or EQD2
    is_voxelwise: bool  # it is our minimum or maximum over error scenarios
    is_as_delivered: bool  # it is weighted for the fractions delivered, not for those planned
    described_as: str  # the words, if any, by which it calls itself something other than dose
    has_grid: bool
    sums_plans: bool  # it says so in the standard's terms
    sign_of_sum: str  # what else, if anything, suggests that
    sources: frozenset[str]  # the instance UIDs of the RT Doses that it was made from

    @property
    def file(self) -> DicomFile:
        return self.files[0]

    @property
    def is_derived(self) -> bool:
        """Its codes say that it follows from doses, and is none itself."""
        return self.is_biological or self.is_voxelwise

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


def _codes(dataset: Dataset, keyword: str) -> set[str]:
    return {text(code, "CodeValue") for code in dataset.get(keyword) or []}


def _models_fractionation(dataset: Dataset) -> bool:
    """By its Dose Radiobiological Interpretation Sequence, which pydicom may not know for one."""
    element = dataset.get(_RADIOBIOLOGICAL_INTERPRETATION)
    items = element.value if element is not None and element.value else []
    codes: set[str] = set()
    for item in convert_SQ(items, True, True) if isinstance(items, bytes) else items:
        method = "EffectiveDoseCalculationMethodCodeSequence"
        categories = item.get("EffectiveDoseCalculationMethodCategoryCodeSequence") or []
        codes.update(text(category, "CodeValue") for category in categories)
        codes.update(*(_codes(owner, method) for owner in (item, *categories)))
    if _BY_TRANSPORT in codes:
        codes -= _LINEAR_QUADRATIC
    return bool(codes & {_BY_FRACTIONATION, _EQD2, *_LINEAR_QUADRATIC})


def _sources(dataset: Dataset) -> frozenset[str]:
    return frozenset(
        text(link, "ReferencedSOPInstanceUID")
        for keyword in ("ReferencedInstanceSequence", "SourceInstanceSequence")
        for link in dataset.get(keyword) or []
        if text(link, "ReferencedSOPClassUID") == uid.RTDoseStorage
    )


def _sign_of_sum(file: DicomFile, codes: set[str], sources: frozenset[str]) -> str:
    if file.text("Manufacturer") == "multi-impt":  # it names every plan that it sums
        return ""
    if len(sources) > 1:
        return f"it is made from {len(sources)} other doses"
    if _FROM_PRIOR_DOSES in codes and not sources:
        return f"its derivation code is {_FROM_PRIOR_DOSES}"
    return f"its {words}" if (words := called_a_sum(file)) else ""


def read_dose(file: DicomFile) -> RtDose:
    with file.reading() as dataset:
        links = dataset.get("ReferencedRTPlanSequence") or []
        groups = [g for link in links for g in link.get("ReferencedFractionGroupSequence") or []]
        beams = [beam for group in groups for beam in group.get("ReferencedBeamSequence") or []]
        codes, sources = _codes(dataset, "DerivationCodeSequence"), _sources(dataset)
        summation = file.text("DoseSummationType").upper()
        plans = {
            instance: Reference(text(link, "ReferencedSOPClassUID") or uid.RTPlanStorage, instance)
            for link in links
            if (instance := text(link, "ReferencedSOPInstanceUID"))
        }
        return RtDose(
            files=(file,),
            summation=summation,
            dose_type=file.text("DoseType").upper(),
            plans=tuple(plans.values()),
            fraction_groups=_numbers(groups, "ReferencedFractionGroupNumber"),
            beams=_numbers(beams, "ReferencedBeamNumber"),
            is_biological=_BIOLOGICAL_EFFECTS in codes or _models_fractionation(dataset),
            is_voxelwise=VOXELWISE_CODE[0] in codes,
            is_as_delivered=_FRACTIONS_DELIVERED in codes,
            described_as=other_quantity(file),
            has_grid=_has_grid(dataset),
            sums_plans=summation == "MULTI_PLAN" or len(plans) > 1 or _WITH_PRIOR_DOSES in codes,
            sign_of_sum=_sign_of_sum(file, codes, sources),
            sources=sources,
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
