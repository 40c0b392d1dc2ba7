"""Filling the contours of one slice. A polygon is an array of x, y rows, implicitly closed."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.compiled import kernel

# Two contours are the same one if their boxes and their mean outlines lie this close.
REPEAT_TOLERANCE_MM = 0.25
_THINNEST_WALL_MM = 0.04
_OUTLINE_STEP_MM = 0.2
_MOST_OUTLINE_POINTS = 20_000


def area(polygon: Floats) -> float:
    x, y = (polygon - polygon[0]).T
    return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2


def _crossings(polygon: Floats, y: Floats) -> tuple[np.ndarray, Floats]:
    """Where the edges cross each horizontal line: the line's number, and the x."""
    start, end = polygon, np.roll(polygon, -1, axis=0)
    edge, line = np.nonzero((start[:, 1, None] <= y) != (end[:, 1, None] <= y))
    (x0, y0), (x1, y1) = start[edge].T, end[edge].T
    return line, x0 + (y[line] - y0) / (y1 - y0) * (x1 - x0)


def fill(polygon: Floats, x: Floats, y: Floats) -> Mask:
    """The [y, x] points inside by the even-odd rule, which also opens a keyhole's hole."""
    line, at = _crossings(polygon, y)
    flips = np.zeros((len(y), len(x) + 1), np.uint8)
    np.bitwise_xor.at(flips, (line, np.searchsorted(x, at)), 1)
    return np.bitwise_xor.accumulate(flips, axis=1)[:, :-1].astype(bool)


@kernel
def holds(polygon: Floats, x: Floats, y: Floats) -> Mask:
    """Which points are inside, by the same rule as `fill`. They must be sorted by `y`."""
    is_inside = np.zeros(len(x), np.bool_)
    for corner in range(len(polygon)):
        x0, y0 = polygon[corner - 1, 0], polygon[corner - 1, 1]
        x1, y1 = polygon[corner, 0], polygon[corner, 1]
        for n in range(np.searchsorted(y, min(y0, y1)), np.searchsorted(y, max(y0, y1))):
            is_inside[n] ^= x0 + (y[n] - y0) / (y1 - y0) * (x1 - x0) <= x[n]
    return is_inside


def encloses(outer: Floats, inner: Floats) -> bool:
    """Whether nearly all of `inner`'s corners are inside: a hole may touch its rim."""
    points = inner[:: max(1, len(inner) // 32)]
    points = points + 1e-4 * (inner.mean(axis=0) - points)
    line, at = _crossings(outer, points[:, 1])
    inside = np.bincount(line[at <= points[line, 0]], minlength=len(points)) % 2
    return bool(inside.mean() >= 0.9)


def _offset(a: Floats, b: Floats) -> float:
    """How far apart two outlines lie on average; infinite unless their boxes nearly coincide."""
    boxes = np.r_[a.min(axis=0) - b.min(axis=0), a.max(axis=0) - b.max(axis=0)]
    if np.abs(boxes).max() > 2 * REPEAT_TOLERANCE_MM:
        return np.inf
    perimeter = np.linalg.norm(a - np.roll(a, 1, axis=0), axis=1).sum()
    return abs(area(a) - area(b)) / max(float(perimeter), 1e-9)


def _repeats(inner: Floats, outer: Floats, polygons: Sequence[Floats]) -> bool:
    """Repeats scatter round one outline. A thin wall has just two, one inside the other."""
    offset = _offset(inner, outer)
    if not _THINNEST_WALL_MM < offset <= REPEAT_TOLERANCE_MM:
        return offset <= REPEAT_TOLERANCE_MM
    others = (min(_offset(other, inner), _offset(other, outer)) for other in polygons)
    is_scattered = any(
        _THINNEST_WALL_MM / 4 < distance_mm <= REPEAT_TOLERANCE_MM for distance_mm in others
    )
    return is_scattered or not encloses(outer, inner)


def painting_order(polygons: Sequence[Floats]) -> list[tuple[Floats, bool]]:
    """One structure's contours on one slice, the largest first, each with whether it is solid.

    A repeated contour counts once, a contour inside another is a hole (and one inside a hole an
    island), and contours that merely overlap are united.
    """
    drawn: list[tuple[Floats, bool]] = []
    for polygon in sorted(polygons, key=area, reverse=True):
        if not any(_repeats(polygon, other, polygons) for other, _ in drawn):
            around = (solid for other, solid in reversed(drawn) if encloses(other, polygon))
            drawn.append((polygon, not next(around, False)))
    return drawn


def outline_tree(polygons: Sequence[Floats]) -> KDTree:
    """Points along the outlines, which give the distance to them to about 0.1 mm."""
    outlines = []
    for polygon in polygons:
        closed = np.r_[polygon, polygon[:1]]
        along = np.r_[0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum()]
        count = min(int(along[-1] / _OUTLINE_STEP_MM) + 2, _MOST_OUTLINE_POINTS)
        at = np.linspace(0, along[-1], count)
        outlines.append(np.column_stack([np.interp(at, along, axis) for axis in closed.T]))
    return KDTree(np.concatenate(outlines))
