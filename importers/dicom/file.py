"""Reading DICOM files tolerantly, and sorting them by kind."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import uid
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from dicom_bridge.grid import Grid
from dicom_bridge.patient import IDENTITY_KEYWORDS, Identity, Reference
from importers.decoding import reading

# Direction cosines this far from an axis move a voxel 300 mm away by 0.1 mm.
_AXIS_TOLERANCE = 3e-4


@dataclass(frozen=True, eq=False)
class DicomFile:
    """A file's header. Long values, pixels among them, are read when they are first used."""

    path: Path
    dataset: Dataset

    @property
    def reference(self) -> Reference:
        return Reference(self.text("SOPClassUID"), self.text("SOPInstanceUID"))

    @property
    def identity(self) -> Identity:
        return Identity(**{name: self.text(key) for name, key in IDENTITY_KEYWORDS.items()})

    def text(self, keyword: str) -> str:
        with self.reading():
            value = self.dataset.get(keyword)
            return "" if value is None else str(value).strip("\0 ")

    @contextmanager
    def reading(self) -> Iterator[Dataset]:
        with reading(self.path), warnings.catch_warnings(action="ignore"):
            yield self.dataset


@dataclass
class DicomFiles:
    ct_series: dict[str, list[DicomFile]] = field(default_factory=dict)
    structure_sets: list[DicomFile] = field(default_factory=list)
    plans: list[DicomFile] = field(default_factory=list)
    doses: list[DicomFile] = field(default_factory=list)
    others: list[DicomFile] = field(default_factory=list)


def _check_whole(dataset: Dataset, size: int) -> None:
    """pydicom accepts a file that stops inside its last element."""
    if dataset.file_meta.TransferSyntaxUID == uid.DeflatedExplicitVRLittleEndian or not dataset:
        return
    last: Any = dataset.get_item(max(dataset.keys()), keep_deferred=True)
    length = getattr(last, "length", 0xFFFFFFFF)
    if length != 0xFFFFFFFF and last.value_tell + length > size:
        raise EOFError


def open_dicom(path: Path) -> DicomFile:
    with reading(path), warnings.catch_warnings(action="ignore"):
        dataset = pydicom.dcmread(path, force=True, defer_size="4 KB")
        if "TransferSyntaxUID" not in dataset.file_meta:
            is_implicit, is_little = dataset.original_encoding
            explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
            dataset.file_meta.TransferSyntaxUID = (
                uid.ImplicitVRLittleEndian if is_implicit else explicit
            )
        _check_whole(dataset, path.stat().st_size)
    return DicomFile(path, dataset)


def sort_dicom(paths: list[Path]) -> DicomFiles:
    """An object that is there twice is taken once."""
    found, seen = DicomFiles(), set()
    by_class = {
        uid.RTStructureSetStorage: found.structure_sets,
        uid.RTIonPlanStorage: found.plans,
        uid.RTPlanStorage: found.plans,
        uid.RTDoseStorage: found.doses,
    }
    for file in map(open_dicom, paths):
        reference = file.reference
        key = reference.instance_uid, file.text("ImagePositionPatient")
        if reference.instance_uid and key in seen:
            continue
        seen.add(key)
        if reference.class_uid == uid.CTImageStorage and "LOCALIZER" not in file.text("ImageType"):
            found.ct_series.setdefault(file.text("SeriesInstanceUID"), []).append(file)
        else:
            by_class.get(uid.UID(reference.class_uid), found.others).append(file)
    return found


def decimals(dataset: Dataset, keyword: str, size: int | None = None) -> Floats:
    """A numeric attribute that must be there."""
    value = dataset.get(keyword)
    found = np.atleast_1d(np.array([] if value is None or value == "" else value, float))
    if (found.size != size if size else not found.size) or not np.isfinite(found).all():
        raise InputError(f"{keyword} is missing or malformed.")
    return found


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
    deferred = dataset.get_item("PixelData", keep_deferred=True)
    image = pydicom.pixels.pixel_array(dataset)
    dataset["PixelData"] = deferred
    return image


def axial_directions(dataset: Dataset) -> Floats:
    """The directions of a row and of a column, which must each lie along x or y."""
    directions = decimals(dataset, "ImageOrientationPatient", 6).reshape(2, 3)
    rounded = np.round(directions)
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
