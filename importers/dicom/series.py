"""Which of a folder's CT series a structure set was drawn on."""

from collections.abc import Iterator

from pydicom.dataset import Dataset

from importers.dicom.file import DicomFile, decimals, text
from importers.dicom.slabs import THICKEST_SLICE_MM
from importers.dicom.structures import contour_heights

Series = list[DicomFile]

_SERIES = (
    "ReferencedFrameOfReferenceSequence",
    "RTReferencedStudySequence",
    "RTReferencedSeriesSequence",
)


def _nested(dataset: Dataset, first: str, *rest: str) -> Iterator[Dataset]:
    for entry in dataset.get(first) or []:
        yield from _nested(entry, *rest) if rest else [entry]


def images_named_by(structure_set: DicomFile) -> set[str]:
    """The UIDs of the images that it names: as a whole, or failing that for its contours."""
    with structure_set.reading() as dataset:
        for path in _SERIES, ("ROIContourSequence", "ContourSequence"):
            links = _nested(dataset, *path, "ContourImageSequence")
            if images := {text(link, "ReferencedSOPInstanceUID") for link in links} - {""}:
                return images
    return set()


def series_named_by(candidates: list[Series], structure_set: DicomFile) -> list[Series]:
    """By the series' UID, or else by its images'."""
    with structure_set.reading() as dataset:
        uids = {text(link, "SeriesInstanceUID") for link in _nested(dataset, *_SERIES)} - {""}
        if named := [files for files in candidates if files[0].text("SeriesInstanceUID") in uids]:
            return named
        images = {
            text(link, "ReferencedSOPInstanceUID")
            for path in (_SERIES, ("ROIContourSequence", "ContourSequence"))
            for link in _nested(dataset, *path, "ContourImageSequence")
        } - {""}
    return [files for files in candidates if any(f.reference.instance_uid in images for f in files)]


def _height(file: DicomFile) -> float:
    with file.reading() as dataset:
        return float(decimals(dataset, "ImagePositionPatient", 3)[2])


def _spans(files: Series, heights: list[float]) -> bool:
    z = set(map(_height, files))
    reach = min((max(z) - min(z)) / max(len(z) - 1, 1) + 0.1, THICKEST_SLICE_MM)
    return all(min(z) - reach <= height <= max(z) + reach for height in heights)


def drawn_on(candidates: list[Series], structure_set: DicomFile) -> list[Series]:
    """Those that it names. Anonymisers break such links, so failing that, those that are long
    enough to hold its contours."""
    if named := series_named_by(candidates, structure_set):
        return named
    heights = contour_heights(structure_set) if candidates else []
    return [files for files in candidates if _spans(files, heights)]
