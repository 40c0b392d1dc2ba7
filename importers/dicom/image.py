"""The pixels of a CT slice or an RT Dose, and where they lie in the patient."""

from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from importers.dicom.file import decimals

# Direction cosines this far from an axis move a voxel 300 mm away by 0.1 mm.
_AXIS_TOLERANCE = 3e-4
_MOST_PADDING = 8  # bytes


def pixels(dataset: Dataset) -> NDArray[Any]:
    """The decoded image, which the dataset does not keep."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if "PixelData" not in dataset:
        raise EOFError
    if syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
        raise InputError(
            f"its pixels are compressed as {syntax.name}. Install multi-impt with its "
            "[jpeg] extra to read them."
        )
    if not syntax.is_little_endian and dataset.BitsAllocated > 16:
        raise InputError(
            f"its {dataset.BitsAllocated}-bit pixels are in big-endian byte order, which programs "
            "write in two ways that the file does not tell apart. Export it as little endian, or "
            "convert it back with the program that made it big endian."
        )
    deferred = dataset.get_item("PixelData", keep_deferred=True)
    image = pydicom.pixels.pixel_array(dataset)
    if not syntax.is_compressed and len(dataset.PixelData) > image.nbytes + _MOST_PADDING:
        raise InputError("it holds more pixels than its Rows, Columns and NumberOfFrames say.")
    dataset["PixelData"] = deferred
    return image


def plane_name(dataset: Dataset) -> str:
    """The anatomical plane that an image is nearest to."""
    normal = np.cross(*decimals(dataset, "ImageOrientationPatient", 6).reshape(2, 3))
    return ("axial", "coronal", "sagittal")[np.abs(normal[::-1]).argmax()]


def axial_directions(dataset: Dataset) -> Floats:
    """The directions of a row and of a column, which must each lie along x or y."""
    directions = decimals(dataset, "ImageOrientationPatient", 6).reshape(2, 3)
    rounded = np.round(directions)
    if (plane := plane_name(dataset)) != "axial":
        raise InputError(
            f"its slices are {plane}, and only axial ones can be read. Give the axial series, or "
            "resample it to axial slices."
        )
    if np.abs(directions - rounded).max() > _AXIS_TOLERANCE or abs(np.cross(*rounded)[2]) != 1:
        tilt = np.degrees(np.arccos(min(1.0, abs(np.cross(*directions)[2]))))
        fault = f"tilted by {tilt:.1f} degrees (gantry tilt)" if tilt > 0.01 else "rotated in plane"
        raise InputError(
            f"its slices are {fault}: ImageOrientationPatient is {directions.ravel().tolist()}. "
            "Resample it to axial slices."
        )
    return rounded


def to_patient_axes(
    frames: NDArray[Any], z: Floats, dataset: Dataset, thickness: float
) -> tuple[Grid, NDArray[Any]]:
    """Frames as stored, [frame, row, column] at `z`, turned into [z, y, x] on ascending axes."""
    along_row, along_column = axial_directions(dataset)
    corner = decimals(dataset, "ImagePositionPatient", 3)
    row_step, column_step = decimals(dataset, "PixelSpacing", 2)
    if min(row_step, column_step) <= 0:
        raise InputError("PixelSpacing must be positive.")
    x_step, y_step = (along_row * column_step + along_column * row_step)[:2]
    if not along_row[0]:
        frames = frames.transpose(0, 2, 1)
    x = corner[0] + x_step * np.arange(frames.shape[2])
    y = corner[1] + y_step * np.arange(frames.shape[1])
    frames = frames[:, :: int(np.sign(y_step)), :: int(np.sign(x_step))]
    if (np.diff(z) < 0).any():
        frames = frames[np.argsort(z)]
    grid = Grid(np.sort(x), np.sort(y), np.sort(z), (abs(x_step), abs(y_step), thickness))
    return grid, np.ascontiguousarray(frames)
