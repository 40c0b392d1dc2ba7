"""A DICOM CT series."""

import numpy as np
from pydicom.dataset import Dataset

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.errors import InputError
from importers.dicom.file import DicomFile, decimals
from importers.dicom.image import axial_directions, pixels, plane_name, to_patient_axes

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


def _ct_numbers(dataset: Dataset) -> Floats:
    stored = pixels(dataset)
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


def read_ct(files: list[DicomFile], notices: list[str]) -> Ct:
    source = f"the CT in {files[0].path.parent}"
    layouts = np.array([_layout(file) for file in files])
    order = np.argsort(layouts[:, 2])
    files, layouts = [files[k] for k in order], layouts[order]
    z, rows, columns = layouts[:, 2], int(layouts[0, -2]), int(layouts[0, -1])
    check_shape(source, (len(files), rows, columns), MAX_CT_VOXELS)
    if np.ptp(layouts[:, 3:], axis=0).max() > 1e-4:
        raise InputError(f"The slices of {source} differ in size, spacing or orientation.")
    if np.ptp(layouts[:, :2], axis=0).max() > _SAME_PLACE_MM:
        raise InputError(
            f"The slices of {source} are shifted against each other, as by gantry tilt. "
            "Resample it to a straight stack."
        )
    if (np.diff(z) < _SAME_PLACE_MM).any():
        k = np.diff(z).argmin()
        raise InputError(
            f"{files[k].path} and {files[k + 1].path} are both the slice at z = {z[k]:g}."
        )
    for file in files:
        if differences := file.identity.conflicts(files[0].identity):
            raise InputError(f"{file.path} does not belong with its series: {differences[0]}.")

    hu = np.empty((len(files), rows, columns), np.int16)
    for image, file in zip(hu, files, strict=True):
        with file.reading() as dataset:
            image[:] = np.clip(np.rint(_ct_numbers(dataset)), -32768, 32767)
    with files[0].reading() as dataset:
        grid, hu = to_patient_axes(hu, z, dataset, float(dataset.get("SliceThickness") or 1))
    if not grid.is_even:
        gaps = np.diff(z)
        notices.append(
            f"The slices of {source} are unevenly spaced, {gaps.min():.3g} to {gaps.max():.3g} mm "
            "apart. If some are missing, add them."
        )
    return Ct(
        grid,
        hu,
        files[0].identity,
        source,
        files[0].text("PatientPosition").upper(),
        tuple(file.path for file in files),
        files[0].text("SeriesInstanceUID"),
        tuple(file.reference for file in files),
    )
