"""A DICOM CT series."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.errors import InputError
from importers.dicom.file import DicomFile, decimals
from importers.dicom.image import axial_directions, pixels, plane_name, to_patient_axes
from importers.dicom.padding import has_padding_value, mark_padding
from importers.hounsfield import stated_other_units

_SAME_PLACE_MM = 0.05


def describe_series(files: list[DicomFile]) -> str:
    first = files[0]
    return (
        f'{first.text("SeriesInstanceUID")} "{first.text("SeriesDescription")}", '
        f"{len(files)} slices in {first.path.parent}"
    )


def is_reformat(files: list[DicomFile]) -> bool:
    """Whether a series is coronal or sagittal, as those that scanners add to the axial one are."""
    try:
        with files[0].reading() as dataset:
            return plane_name(dataset) != "axial"
    except InputError:
        return False


def other_units(file: DicomFile) -> str:
    """How a slice says that it is not in Hounsfield units, or ""."""
    return stated_other_units(file.text("RescaleType"), file.text("ImageType"))


def _ct_numbers(dataset: Dataset, stored: NDArray[Any]) -> Floats:
    if dataset.get("RescaleIntercept") in (None, "") and stored.min() >= 0:
        raise InputError("it has no RescaleIntercept, so its CT numbers are unknown.")
    slope = np.float32(float(dataset.get("RescaleSlope") or 1))
    return stored * slope + np.float32(float(dataset.get("RescaleIntercept") or 0))


def _layout(file: DicomFile) -> list[float]:
    """Position, then what all slices must share: directions, spacing, rows and columns."""
    with file.reading() as dataset:
        return [
            *decimals(dataset, "ImagePositionPatient", 3),
            *axial_directions(dataset).ravel(),
            *decimals(dataset, "PixelSpacing", 2),
            *decimals(dataset, "Rows", 1),
            *decimals(dataset, "Columns", 1),
        ]


def _have_same_numbers(file: DicomFile, other: DicomFile) -> bool:
    with file.reading() as dataset:
        numbers = _ct_numbers(dataset, pixels(dataset))
    with other.reading() as dataset:
        return np.array_equal(numbers, _ct_numbers(dataset, pixels(dataset)))


def is_sent_again(files: list[DicomFile], others: list[DicomFile]) -> bool:
    """Whether two series differ only in their UIDs."""
    if len(files) != len(others) or files[0].identity.conflicts(others[0].identity):
        return False
    if files[0].text("SeriesDescription") != others[0].text("SeriesDescription"):
        return False
    try:
        pairs = zip(sorted(files, key=_layout), sorted(others, key=_layout), strict=True)
        return all(_layout(a) == _layout(b) and _have_same_numbers(a, b) for a, b in pairs)
    except InputError:
        return False


def _one_for_each_place(files: list[DicomFile], z: Floats, preferred: Collection[str]) -> list[int]:
    """The numbers of the slices to keep. `z` ascends."""
    kept = []
    starts = np.flatnonzero(np.diff(z) >= _SAME_PLACE_MM) + 1
    for together in np.split(np.arange(len(z)), starts):
        first, *repeats = together.tolist()
        for k in repeats:
            if not _have_same_numbers(files[first], files[k]):
                raise InputError(
                    f"{files[first].path} and {files[k].path} are both the slice at z = "
                    f"{z[k]:g}, and their pixels differ. Keep the files of one scan."
                )
        kept.append(next((k for k in repeats if _uid(files[k]) in preferred), first))
    return kept


def _uid(file: DicomFile) -> str:
    return file.reference.instance_uid


def read_ct(files: list[DicomFile], notices: list[str], preferred: Collection[str] = ()) -> Ct:
    """Of a slice that was sent twice, the copy whose UID is `preferred` is kept."""
    source = f"the CT in {files[0].path.parent}"
    layouts = np.array([_layout(file) for file in files])
    order = np.argsort(layouts[:, 2], kind="stable")
    files, layouts = [files[k] for k in order], layouts[order]
    z, rows, columns = layouts[:, 2], int(layouts[0, -2]), int(layouts[0, -1])
    check_shape(source, (len(np.unique(z)), rows, columns), MAX_CT_VOXELS)
    if np.ptp(layouts[:, 3:], axis=0).max() > 1e-4:
        raise InputError(f"The slices of {source} differ in size, spacing or orientation.")
    if np.ptp(layouts[:, :2], axis=0).max() > _SAME_PLACE_MM:
        raise InputError(
            f"The slices of {source} are shifted against each other, as by gantry tilt. "
            "Resample it to a straight stack."
        )
    for file in files:
        if differences := file.identity.conflicts(files[0].identity):
            raise InputError(f"{file.path} does not belong with its series: {differences[0]}.")
    kept = _one_for_each_place(files, z, preferred)
    files, z = [files[k] for k in kept], z[kept]

    hu = np.empty((len(files), rows, columns), np.int16)
    may_be_padding = np.empty(hu.shape, bool)
    for k, file in enumerate(files):
        with file.reading() as dataset:
            stored = pixels(dataset)
            hu[k] = np.clip(np.rint(_ct_numbers(dataset, stored)), -32768, 32767)
            may_be_padding[k] = has_padding_value(dataset, stored)
    mark_padding(hu, may_be_padding)
    with files[0].reading() as dataset:
        grid, hu = to_patient_axes(hu, z, dataset, float(dataset.get("SliceThickness") or 1))
    if not grid.is_even:
        gaps = np.diff(z)
        notices.append(
            f"The slices of {source} are unevenly spaced, {gaps.min():.3g} to {gaps.max():.3g} mm "
            "apart. If some are missing, add them."
        )
    return Ct(
        grid=grid,
        hu=hu,
        identity=files[0].identity,
        source=source,
        position=files[0].text("PatientPosition").upper(),
        files=tuple(file.path for file in files),
        series_uid=files[0].text("SeriesInstanceUID"),
        images=tuple(file.reference for file in files),
        other_units=next(filter(None, map(other_units, files)), ""),
    )
