"""Reading DICOM files tolerantly, and sorting them by kind."""

import filecmp
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.config import IGNORE
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue

from dicom_bridge.anatomy.patient import IDENTITY_KEYWORDS, Identity, Reference
from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from importers.decoding import reading

_BY_MODALITY = {
    "CT": uid.CTImageStorage,
    "RTSTRUCT": uid.RTStructureSetStorage,
    "RTPLAN": uid.RTPlanStorage,
    "RTDOSE": uid.RTDoseStorage,
}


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
        with self.reading() as dataset:
            return text(dataset, keyword)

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

    def describe_others(self) -> str:
        """The objects of kinds that are not read, but for scouts and file indexes."""
        kinds: dict[str, list[str]] = {}
        for file in self.others:
            if (kind := _kind(file)) not in (uid.CTImageStorage, uid.MediaStorageDirectoryStorage):
                name = uid.UID(kind, IGNORE).name.removesuffix(" Storage") or "no stated class"
                kinds.setdefault(name, []).append(file.path.name)
        return "; ".join(
            f"{name} ({first}{f' and {len(rest)} more' * bool(rest)})"
            for name, (first, *rest) in kinds.items()
        )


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


def _restore_uids(file: DicomFile) -> None:
    """An object that lacks its class or instance UID is known by its file header or modality."""
    with file.reading() as dataset:
        meta = dataset.file_meta
        by_modality = _BY_MODALITY.get(file.text("Modality").upper(), "")
        if by_modality == uid.RTPlanStorage and "IonBeamSequence" in dataset:
            by_modality = uid.RTIonPlanStorage
        classes = file.text("SOPClassUID"), text(meta, "MediaStorageSOPClassUID"), by_modality
        if class_uid := next(
            (candidate for candidate in classes if re.fullmatch(r"\d+(\.\d+)+", candidate)), None
        ):
            dataset.add_new("SOPClassUID", "UI", class_uid)
        if not file.text("SOPInstanceUID"):
            dataset.add_new("SOPInstanceUID", "UI", text(meta, "MediaStorageSOPInstanceUID"))


def _kind(file: DicomFile) -> str:
    """The class, or for a vendor's private RT class the standard one that it stands for."""
    stated, modality = file.reference.class_uid, file.text("Modality").upper()
    is_private_rt = not stated.startswith("1.2.840.10008.") and modality != "CT"
    return _BY_MODALITY.get(modality, stated) if is_private_rt else stated


def _is_copy(file: DicomFile, other: DicomFile) -> bool:
    """For files of one UID and position. Anonymisers and scripts give one UID to several RT
    objects, so those must also have the same content."""
    if _kind(file) == uid.CTImageStorage:
        return file.text("SeriesInstanceUID") == other.text("SeriesInstanceUID")
    with file.reading() as dataset:
        return filecmp.cmp(file.path, other.path, shallow=False) or dataset == other.dataset


def sort_dicom(paths: list[Path]) -> DicomFiles:
    """An object that is there twice is taken once."""
    sorted_files = DicomFiles()
    seen: dict[tuple[str, str], list[DicomFile]] = {}
    by_class: dict[str, list[DicomFile]] = {
        uid.RTStructureSetStorage: sorted_files.structure_sets,
        uid.RTIonPlanStorage: sorted_files.plans,
        uid.RTPlanStorage: sorted_files.plans,
        uid.RTDoseStorage: sorted_files.doses,
    }
    for file in map(open_dicom, paths):
        _restore_uids(file)
        if instance := file.reference.instance_uid:
            namesakes = seen.setdefault((instance, file.text("ImagePositionPatient")), [])
            if any(_is_copy(file, other) for other in namesakes):
                continue
            namesakes.append(file)
        if _kind(file) == uid.CTImageStorage and "LOCALIZER" not in file.text("ImageType"):
            sorted_files.ct_series.setdefault(file.text("SeriesInstanceUID"), []).append(file)
        else:
            by_class.get(_kind(file), sorted_files.others).append(file)
    return sorted_files


def text(dataset: Dataset, keyword: str) -> str:
    """An attribute as it was written, or "". Scripts write UTF-8 without declaring it."""
    value = dataset.get(keyword)
    values = value if isinstance(value, MultiValue) else [] if value is None else [value]
    joined = "\\".join(map(str, values)).strip("\0 ")
    if not joined.isascii() and dataset.original_character_set in ("iso8859", ["iso8859"]):
        with suppress(UnicodeError):
            return joined.encode("latin-1").decode()
    return joined


def whole(dataset: Dataset, keyword: str) -> int | None:
    """An integer attribute that may be absent or empty."""
    if not (stated := text(dataset, keyword)):
        return None
    if not re.fullmatch(r"[+-]?\d+(\.0*)?", stated):
        raise InputError(f'{keyword} is "{stated[:40]}", not a whole number.')
    return int(float(stated))


def decimals(dataset: Dataset, keyword: str, size: int | None = None) -> Floats:
    """A numeric attribute that must be there."""
    value = dataset.get(keyword)
    numbers = np.atleast_1d(np.array([] if value is None or value == "" else value, float))
    if (numbers.size != size if size else not numbers.size) or not np.isfinite(numbers).all():
        raise InputError(f"{keyword} is missing or malformed.")
    return numbers
