"""A supplied structure set, in a set whose CT may not be the one that it was drawn on."""

import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataset import Dataset

from dicom_bridge.anatomy.patient import Ct, Reference, StructureSet
from exporters.dicom.base import Study, digest, item, new_uid, referring_to, save
from exporters.dicom.structures import referenced_frame

_SYNTAXES = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}
_APPROVAL = ("ReviewDate", "ReviewTime", "ReviewerName", "DigitalSignaturesSequence")


def _nested(dataset: Dataset, first: str, *rest: str) -> Iterator[Dataset]:
    for entry in dataset.get(first) or []:
        yield from _nested(entry, *rest) if rest else [entry]


def referenced_images(structure_set: Dataset) -> set[str]:
    """The UIDs of the images that a structure set names, as a whole or for a contour."""
    series = (
        "ReferencedFrameOfReferenceSequence",
        "RTReferencedStudySequence",
        "RTReferencedSeriesSequence",
    )
    return {
        str(image.get("ReferencedSOPInstanceUID"))
        for path in (series, ("ROIContourSequence", "ContourSequence"))
        for image in _nested(structure_set, *path, "ContourImageSequence")
    }


def _height(contour: Dataset) -> float:
    """The z of its first point, without decoding the others."""
    data = contour.get_item("ContourData")
    try:
        return float(data.value.split(b"\\", 3)[2])
    except (AttributeError, IndexError, ValueError):
        return np.nan


def _link(dataset: Dataset, ct: Ct, study: Study) -> None:
    dataset.ReferencedFrameOfReferenceSequence = [referenced_frame(study, ct)]
    for contour in _nested(dataset, "ROIContourSequence", "ContourSequence"):
        contour.pop("ContourImageSequence", None)
        away = np.abs(ct.grid.z - _height(contour))
        if away.min() <= ct.grid.spacing_mm[2] / 2:
            contour.ContourImageSequence = [referring_to(ct.images[int(away.argmin())])]


def copy_structure_set(
    supplied: StructureSet, ct: Ct | None, study: Study, path: Path
) -> Reference:
    """Unchanged, unless it names images in whose place we wrote a CT. Viewers find contours by
    those names, so then it becomes a new object, with the same contours, on our images."""
    with warnings.catch_warnings(action="ignore"):
        if ct and not ct.files:
            dataset = pydicom.dcmread(supplied.path, force=True)
            if referenced_images(dataset) - {image.instance_uid for image in ct.images}:
                _link(dataset, ct, study)
                content = digest(supplied.path.read_bytes()), ct.series_uid
                for keyword in _APPROVAL:
                    dataset.pop(keyword, None)
                series_reference = item(
                    SOPClassUID=uid.RTStructureSetStorage,
                    SOPInstanceUID=new_uid("structures", *content),
                    SeriesInstanceUID=new_uid("series", *content),
                    StudyInstanceUID=study.identity.study_uid,
                    ApprovalStatus="UNAPPROVED",
                )
                dataset.update(series_reference)
                is_implicit, is_little = dataset.original_encoding
                return save(dataset, path, _SYNTAXES[bool(is_implicit), bool(is_little)])
    shutil.copyfile(supplied.path, path)
    return supplied.reference
