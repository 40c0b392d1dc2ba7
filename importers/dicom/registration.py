"""Spatial Registrations: how points get from one frame of reference to another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.rigid import Rigid
from importers.dicom.file import DicomFile, DicomFiles, decimals, text

_RIGID, _DEFORMABLE = uid.SpatialRegistrationStorage, uid.DeformableSpatialRegistrationStorage
_ROUNDING = 1e-3  # of a rotation's entries
_SAME_MM = 0.1


@dataclass(frozen=True, eq=False)
class _Link:
    file: DicomFile
    source: str
    to: str
    matrix: Floats | None  # None for a deformable one

    @property
    def fault(self) -> str:
        if self.matrix is None:
            return "a Deformable Spatial Registration"
        rotation = self.matrix[:3, :3]
        error = np.r_[(rotation @ rotation.T - np.eye(3)).ravel(), self.matrix[3] - (0, 0, 0, 1)]
        if np.abs(error).max() > _ROUNDING or np.linalg.det(rotation) < 0:
            return "a registration that scales, shears or mirrors"
        return ""


def _matrix(entry: Dataset) -> Floats:
    """It leads from the entry's frame to the file's own. The first of several acts first."""
    total = np.eye(4)
    for step in entry.MatrixRegistrationSequence[0].MatrixSequence:
        total = decimals(step, "FrameOfReferenceTransformationMatrix", 16).reshape(4, 4) @ total
    return total


def _links(file: DicomFile, frame_of_image: dict[str, str]) -> Iterator[_Link]:
    with file.reading() as dataset:
        own = file.text("FrameOfReferenceUID")
        for entry in dataset.get("DeformableRegistrationSequence") or []:
            yield _Link(file, text(entry, "SourceFrameOfReferenceUID"), own, None)
        for entry in dataset.get("RegistrationSequence") or []:
            images = entry.get("ReferencedImageSequence") or []
            frames = (frame_of_image.get(text(i, "ReferencedSOPInstanceUID")) for i in images)
            frame = text(entry, "FrameOfReferenceUID") or next(filter(None, frames), "")
            if frame and frame != own:
                yield _Link(file, frame, own, _matrix(entry))


def is_registration(file: DicomFile) -> bool:
    return file.reference.class_uid in (_RIGID, _DEFORMABLE)


class Registrations:
    """Those among some DICOM files. Each works in either direction, and they may form a chain."""

    def __init__(self, *inputs: DicomFiles) -> None:
        self._files = [file for own in inputs for file in own.others if is_registration(file)]
        self._images = [f for own in inputs for series in own.ct_series.values() for f in series]
        self.used: list[DicomFile] = []

    def _all(self) -> list[_Link]:
        frames = {f.reference.instance_uid: f.identity.frame_uid for f in self._images}
        return [link for file in self._files for link in _links(file, frames)]

    @property
    def fixed_frames(self) -> list[str]:
        """Those that others were registered to."""
        return [file.text("FrameOfReferenceUID") for file in self._files]

    def _routes(self, links: Sequence[_Link], source: str, to: str) -> list[list[_Link]]:
        """The shortest."""
        routes: list[tuple[str, list[_Link]]] = [(source, [])]
        seen = {source}
        while routes and to not in seen:
            routes = [
                (other, [*route, link])
                for frame, route in routes
                for link in links
                if frame in (link.source, link.to)
                and (other := link.to if frame == link.source else link.source) not in seen
            ]
            seen |= {frame for frame, _ in routes}
        return [route for frame, route in routes if frame == to]

    def join(self, source: str, to: str) -> bool:
        """Whether any lead from one frame to the other, rigidly or not."""
        return bool(self._routes(self._all(), source, to))

    def motion(self, source: str, to: str, what: str) -> Rigid:
        """`what` names the object in the frame `to`, for an error."""
        links = self._all()
        routes = self._routes([link for link in links if not link.fault], source, to)
        if not routes and (refused := self._routes(links, source, to)):
            link = next(link for link in refused[0] if link.fault)
            raise InputError(
                f"{link.file.path} is {link.fault}, and only a rigid one can move a dose. Export "
                f"a rigid Spatial Registration, or deform {what} in your planning system."
            )
        if not routes:
            raise InputError(
                f'{what} is in another frame of reference: "{to}" against "{source}". Add the '
                "rigid Spatial Registration (REG) that joins the two."
            )
        matrices = [_along(route, source) for route in routes]
        for route, matrix in zip(routes, matrices, strict=True):
            if np.abs((matrix - matrices[0]) * (500, 500, 500, 1)).max() > _SAME_MM:
                raise InputError(
                    f"{routes[0][-1].file.path} and {route[-1].file.path} register {what} "
                    "differently. Keep the one that is meant."
                )
        self.used += [link.file for link in routes[0] if link.file not in self.used]
        return Rigid(matrices[0])


def _along(route: Sequence[_Link], frame: str) -> Floats:
    total = np.eye(4)
    for link in route:
        assert link.matrix is not None
        is_forward = frame == link.source
        total = (link.matrix if is_forward else np.linalg.inv(link.matrix)) @ total
        frame = link.to if is_forward else link.source
    return total
