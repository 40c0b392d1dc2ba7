"""The items of a Spatial Registration, and which scan each one places."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from importers.dicom.file import DicomFile, decimals, text

_SAME_MM = 0.1
_PATIENT_SIZE_MM = 500
# No dose is computed on these.
_OTHER_MODALITIES = {
    uid.MRImageStorage,
    uid.EnhancedMRImageStorage,
    uid.PositronEmissionTomographyImageStorage,
    uid.EnhancedPETImageStorage,
    uid.NuclearMedicineImageStorage,
}


@dataclass(frozen=True)
class Scan:
    """The UIDs of a CT's images, and of the RT objects that were made on it."""

    images: frozenset[str] = frozenset()
    objects: frozenset[str] = frozenset()

    @property
    def uids(self) -> frozenset[str]:
        return self.images | self.objects


@dataclass(frozen=True, eq=False, kw_only=True)
class Item:
    """It places some images, or if it names none, all the others of its frame of reference."""

    frame: str
    images: frozenset[str] = frozenset()
    is_other_modality: bool = False
    matrix: Floats | None  # to the registration's coordinates; None for a deformation


def are_same(matrix: Floats, other: Floats) -> bool:
    """Whether they move every point of a patient alike."""
    reach = (*[_PATIENT_SIZE_MM] * 3, 1)
    return bool(np.abs((matrix - other) * reach).max() <= _SAME_MM)


def _matrix(entry: Dataset) -> Floats:
    """The first of several steps acts first."""
    total = np.eye(4)
    for step in entry.MatrixRegistrationSequence[0].MatrixSequence:
        total = decimals(step, "FrameOfReferenceTransformationMatrix", 16).reshape(4, 4) @ total
    return total


def _item(
    entry: Dataset, frame: str, matrix: Floats | None, frame_of_image: Mapping[str, str]
) -> Item:
    links = entry.get("ReferencedImageSequence") or []
    images = [text(link, "ReferencedSOPInstanceUID") for link in links]
    classes = {text(link, "ReferencedSOPClassUID") for link in links}
    return Item(
        frame=frame or next(filter(None, map(frame_of_image.get, images)), ""),
        images=frozenset(images) - {""},
        is_other_modality=bool(classes) and classes <= _OTHER_MODALITIES,
        matrix=matrix,
    )


def read_items(file: DicomFile, frame_of_image: Mapping[str, str]) -> list[Item]:
    """An item's frame is "" if neither it nor one of the known images says."""
    with file.reading() as dataset:
        items = [
            _item(entry, text(entry, "SourceFrameOfReferenceUID"), None, frame_of_image)
            for entry in dataset.get("DeformableRegistrationSequence") or []
        ]
        for entry in dataset.get("RegistrationSequence") or []:
            matrix = _matrix(entry) if entry.get("MatrixRegistrationSequence") else None
            frame = text(entry, "FrameOfReferenceUID")
            if matrix is None and frame != file.text("FrameOfReferenceUID"):
                raise InputError("an item has no MatrixRegistrationSequence. Export it again.")
            items.append(
                _item(entry, frame, np.eye(4) if matrix is None else matrix, frame_of_image)
            )
    return items


def inside_frame(file: DicomFile, items: Sequence[Item], frame: str) -> list[Item]:
    """The items by which a registration moves CTs of one frame against each other, if it does."""
    registered_frame = file.text("FrameOfReferenceUID")
    inside = [item for item in items if (item.frame or registered_frame) == frame]
    is_only_frame = len(inside) == len(items) and frame == registered_frame
    if len(inside) == 1 and is_only_frame:  # the rest of the frame stays where it is
        inside.append(Item(frame=frame, matrix=np.eye(4)))
    inside = [item for item in inside if not item.is_other_modality]
    if any(item.matrix is None for item in inside):
        return inside if is_only_frame and len(inside) > 1 else []
    return [] if _agree(inside) else inside


def _agree(items: Sequence[Item]) -> bool:
    matrices = [item.matrix for item in items if item.matrix is not None]
    return all(are_same(matrix, matrices[0]) for matrix in matrices)


def _placing(items: Sequence[Item], scan: Scan) -> list[Item]:
    """Those that name the scan. If its images are known and unnamed, those that name none."""
    named = [item for item in items if item.images & scan.uids]
    return named or [item for item in items if scan.images and not item.images]


def pair_for(
    items: Sequence[Item], scan: Scan, other: Scan, may_presume: bool, what: str
) -> tuple[Item, Item] | None:
    """The items of two scans, or None if the registration concerns different ones.

    With `may_presume`, the item that is not of `scan` is taken to be of an unknown `other`.
    """
    of_scan, of_other = _placing(items, scan), _placing(items, other)
    if scan.images and other.images and not (of_scan and of_other):
        return None
    if of_scan and not of_other and may_presume:
        of_other = [item for item in items if item not in of_scan]
    if not (of_scan and of_other and _agree(of_scan) and _agree(of_other)):
        raise InputError(
            "this registration moves scans against each other inside one frame of reference, and "
            f"the input does not show which of them {what} belongs to. Add each scan's CT and "
            "structure set, with a registration that lists their images. If it does not apply, "
            "remove it from the input."
        )
    return None if of_scan == of_other else (of_scan[0], of_other[0])
