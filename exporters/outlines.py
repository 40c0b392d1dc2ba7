"""The contours of a mask on one slice, along the faces of its voxels."""

from collections.abc import Sequence

import contourpy
import numpy as np

from dicom_bridge.arrays import Floats, Mask


def _join_holes(outer: Floats, holes: Sequence[Floats]) -> Floats:
    """Cut a keyhole from each hole leftwards to the outline.

    Readers differ on whether a nested contour is a hole, but all agree on a keyhole. Each cut runs
    between two rows of voxel centres, so it puts none in doubt.
    """

    def leftmost(hole: Floats) -> int:
        return int(np.where(hole[:, 1] % 1 == 0.5, hole[:, 0], np.inf).argmin())

    for hole in sorted((np.roll(h, -leftmost(h), axis=0) for h in holes), key=lambda h: h[0, 0]):
        x, y = hole[0]
        k = np.where((outer[:, 1] == y) & (outer[:, 0] < x), outer[:, 0], -np.inf).argmax()
        outer = np.concatenate([outer[: k + 1], hole, hole[:1], outer[k:]])
    return outer


def _along_faces(polygon: Floats) -> Floats:
    """Marching squares goes from one face's middle to the next, and so cuts the voxels' corners.
    This puts each corner back. A keyhole's cut already runs along faces."""
    following = np.roll(polygon, -1, axis=0)
    is_diagonal = (polygon != following).all(axis=1, keepdims=True)
    corners = np.where(is_diagonal & (polygon % 1 == 0), following, polygon)
    both = np.stack([polygon, corners], axis=1).reshape(-1, 2)
    return both[(both != np.roll(both, 1, axis=0)).any(axis=1)]


def _corners(polygon: Floats) -> Floats:
    before, after = polygon - np.roll(polygon, 1, axis=0), np.roll(polygon, -1, axis=0) - polygon
    turns = before[:, 0] * after[:, 1] != before[:, 1] * after[:, 0]
    return polygon[turns | ((before * after).sum(axis=1) < 0)]


def outlines(mask: Mask) -> list[Floats]:
    """Polygons of (column, row) positions, which hold the whole of the mask's voxels."""
    rows, columns = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
    if not rows.size:
        return []
    padded = np.pad(mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], 1).astype(float)
    regions = contourpy.contour_generator(z=padded, fill_type="OuterOffset").filled(0.5, 2)
    polygons = []
    for points, offsets in zip(regions[0], regions[1], strict=True):
        assert points is not None and offsets is not None
        outer, *holes = (ring[:-1] for ring in np.split(points, offsets[1:-1]))
        polygon = _corners(_along_faces(_join_holes(outer, holes)))
        polygons.append(polygon + np.array([columns[0], rows[0]]) - 1)
    return polygons
