"""Cubic interpolation in a volume, and its transpose.

Catmull-Rom passes through the voxels' values and is exact for quadratics. A B-spline takes them as
coefficients. A *place* is a row of three fractional indices into a padded volume of float32, in
which it has its 4 x 4 x 4 neighbours. A negative place is nowhere, and has the value zero.
"""

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.compiled import kernel
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.lanes import read, share_out

PAD = 2
# A place this near a voxel centre, in voxels, is on it, so that it has exactly that voxel's value.
_SNAP = 1e-3


@kernel
def _locate(points_mm: Floats, first_mm: Floats, step_mm: Floats, last: Floats) -> Floats:
    indices = np.empty((len(points_mm), 3), np.float32)
    for n in range(len(points_mm)):
        for axis in range(3):
            place = (points_mm[n, 2 - axis] - first_mm[axis]) / step_mm[axis]
            if not -1 - _SNAP <= place <= last[axis] + 1 + _SNAP:
                indices[n, 0] = indices[n, 1] = indices[n, 2] = -1
                break
            whole = np.floor(place + 0.5)
            place = whole if abs(place - whole) < _SNAP else place
            indices[n, axis] = min(max(place, 0.0), last[axis]) + PAD
    return indices


def places(grid: Grid, points_mm: Floats) -> Floats:
    """Rows of x, y, z in mm, as places in a volume on an even grid, once that is padded.

    The outermost values reach one voxel further, since matRad's dose grid may end that far short
    of the CT. Beyond that a point is nowhere, as is NaN.
    """
    first, last = np.array([(axis[0], len(axis) - 1.0) for axis in grid.axes]).T.copy()
    points_mm = np.ascontiguousarray(points_mm, float)
    return _locate(points_mm, first, np.array(grid.spacing_mm[::-1], float), last)


def padded(volume: Floats) -> Floats:
    return np.pad(volume.astype(np.float32, "C", copy=False), PAD, mode="edge")


@kernel
def gather(volume: Floats, at: Floats, is_spline: bool) -> Floats:
    """The volume's value at each place."""
    flat, (_, ny, nx), values = volume.ravel(), volume.shape, np.zeros(len(at), np.float32)
    for n in range(len(at)):
        if at[n, 0] >= 0:
            values[n] = read(flat, nx, nx * ny, (at[n, 0], at[n, 1], at[n, 2]), is_spline)
    return values


@kernel
def spread(volume: Floats, at: Floats, values: Floats, is_spline: bool) -> None:
    """The transpose of `gather`: add each value's shares to its place's neighbours."""
    flat, (_, ny, nx) = volume.ravel(), volume.shape
    for n in range(len(at)):
        if at[n, 0] >= 0 and values[n] != 0:
            share_out(flat, nx, nx * ny, (at[n, 0], at[n, 1], at[n, 2]), is_spline, values[n])


@kernel
def limit_at_edges(volume: Floats, at: Floats, values: Floats) -> None:
    """Beside a step, a cubic overshoots. So where a neighbour has under half the value, that value
    may not exceed those of the eight nearest voxels."""
    for n in range(len(at)):
        if at[n, 0] >= 0:
            k, j, i = int(at[n, 0]), int(at[n, 1]), int(at[n, 2])
            highest = volume[k : k + 2, j : j + 2, i : i + 2].max()
            is_over = values[n] > highest
            if is_over and volume[k - 1 : k + 3, j - 1 : j + 3, i - 1 : i + 3].min() < highest / 2:
                values[n] = highest
