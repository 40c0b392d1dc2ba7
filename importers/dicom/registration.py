"""Spatial Registrations: how points get from one frame of reference to another."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydicom import uid

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError, some
from dicom_bridge.geometry.rigid import Rigid
from importers.decoding import reading
from importers.dicom.file import DicomFile, DicomFiles
from importers.dicom.registered_images import (
    Item,
    Scan,
    are_same,
    inside_frame,
    pair_for,
    read_items,
)
from importers.dicom.series import images_named_by, series_named_by

_RIGID, _DEFORMABLE = uid.SpatialRegistrationStorage, uid.DeformableSpatialRegistrationStorage
_ROUNDING = 1e-3  # of a rotation's entries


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


def _between(source: Item, to: Item) -> Floats | None:
    """Each item's matrix leads to the registration's coordinates, whatever frame it is of."""
    if source.matrix is None or to.matrix is None:
        return None
    return np.linalg.pinv(to.matrix) @ source.matrix


def _links(file: DicomFile, items: Sequence[Item]) -> Iterator[_Link]:
    """From each other frame to the one that the file bears, which may have a matrix too."""
    fixed = file.text("FrameOfReferenceUID")
    ends = [item for item in items if item.frame == fixed and item.matrix is not None]
    ends = [item for item in ends if not item.is_other_modality] or ends
    for item in items:
        if item.frame not in ("", fixed):
            for end in ends or [Item(frame=fixed, matrix=np.eye(4))]:
                yield _Link(file, item.frame, fixed or str(file.path), _between(item, end))


def _not_rigid(link: _Link, what: str) -> InputError:
    return InputError(
        f"{link.file.path} is {link.fault}, and only a rigid one can move a dose or a beam. "
        f"Export a rigid Spatial Registration, or deform {what} in your planning system."
    )


def _disagreement(file: DicomFile, other: DicomFile, what: str) -> InputError:
    if file is other:
        return InputError(
            f"{file.path} has several matrices for one frame of reference, which register {what} "
            "differently. Export a registration of just the two scans."
        )
    return InputError(
        f"{file.path} and {other.path} register {what} differently. Keep the one that is meant."
    )


def is_registration(file: DicomFile) -> bool:
    return file.reference.class_uid in (_RIGID, _DEFORMABLE)


class Registrations:
    """Those among some DICOM files. Each works in either direction, and they may form a chain."""

    def __init__(self, *inputs: DicomFiles) -> None:
        self._files = [file for dicom in inputs for file in dicom.others if is_registration(file)]
        self._series = [series for dicom in inputs for series in dicom.ct_series.values()]
        self._structure_sets = [file for dicom in inputs for file in dicom.structure_sets]
        self.used: list[DicomFile] = []

    @cached_property
    def _items(self) -> dict[DicomFile, list[Item]]:
        images = [file for series in self._series for file in series] if self._files else []
        frames = {file.reference.instance_uid: file.identity.frame_uid for file in images}
        return {file: read_items(file, frames) for file in self._files}

    def _all(self) -> list[_Link]:
        return [link for file, items in self._items.items() for link in _links(file, items)]

    def unused(self) -> list[str]:
        """A notice, if some registrations moved nothing."""
        used = {file.reference for file in self.used}
        names = [str(file.path) for file in self._files if file.reference not in used]
        if not names:
            return []
        return [
            f"These registrations do not join the scans in use, and are not applied: {some(names)}."
        ]

    def images_under(self, structure_sets: Collection[str]) -> frozenset[str]:
        """The UIDs of the images that some structure sets, given by UID, were drawn on."""
        images: set[str] = set()
        for file in self._structure_sets:
            if file.reference.instance_uid in structure_sets:
                images |= images_named_by(file)
                for series in series_named_by(self._series, file):
                    images |= {image.reference.instance_uid for image in series}
        return frozenset(images)

    def scan_of(self, anatomy: Anatomy) -> Scan:
        drawn = {anatomy.structure_set.reference.instance_uid} if anatomy.structure_set else set()
        images = frozenset(
            file.reference.instance_uid
            for series in self._series
            if anatomy.ct and series[0].text("SeriesInstanceUID") == anatomy.ct.series_uid
            for file in series
        )
        return Scan(images or self.images_under(drawn), frozenset(drawn))

    def move_scans_inside(self, frame: str) -> bool:
        return any(inside_frame(file, items, frame) for file, items in self._items.items())

    def motion_inside(
        self, frame: str, source: Scan, to: Scan, what: str, presumed: Collection[DicomFile] = ()
    ) -> tuple[DicomFile, Rigid] | None:
        """The registration between two scans of one frame, if there is one, and its motion.

        Those that are `presumed` concern the scan `to` even if its images are unknown.
        """
        motions: list[tuple[DicomFile, Rigid]] = []
        for file, items in self._items.items() if source.uids.isdisjoint(to.uids) else ():
            if inside := inside_frame(file, items, frame):
                with reading(file.path):
                    pair = pair_for(inside, source, to, file in presumed, what)
                if pair:
                    link = _Link(file, frame, frame, _between(*pair))
                    if link.matrix is None or link.fault:
                        raise _not_rigid(link, what)
                    motions.append((file, Rigid(link.matrix)))
        for file, motion in motions:
            if not are_same(motion.matrix, motions[0][1].matrix):
                raise _disagreement(motions[0][0], file, what)
        self.used += [file for file, _ in motions if file not in self.used]
        return next(iter(motions), None)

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
            raise _not_rigid(next(link for link in refused[0] if link.fault), what)
        if not routes:
            raise InputError(
                f'{what} is in another frame of reference: "{to}" against "{source}". Add the '
                "rigid Spatial Registration (REG) that joins the two."
            )
        matrices = [_along(route, source) for route in routes]
        for route, matrix in zip(routes, matrices, strict=True):
            if not are_same(matrix, matrices[0]):
                raise _disagreement(routes[0][-1].file, route[-1].file, what)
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
