"""Cubic interpolation in a volume, and its transpose.

Catmull-Rom passes through the voxels' values and is exact for quadratics. A B-spline takes them as
coefficients. A *place* is a row of three fractional indices into a padded volume of float32, in
which it has its 4 x 4 x 4 neighbours. A negative place is nowhere, and has the value zero.
"""

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.compiled import inlined, kernel
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.lanes import read, share_out

PAD = 2
# A place this near a voxel centre, in voxels, is on it, so that it has exactly that voxel's value.
_SNAP = 1e-3


@inlined
def _along_axis(mm: float, first_mm: float, per_mm: float, last: float) -> tuple[float, bool]:
    """The index, and whether it is within reach of the volume."""
    place = (mm - first_mm) * per_mm
    whole = np.floor(place + 0.5)
    snapped = whole if abs(place - whole) < _SNAP else place
    return min(max(snapped, 0.0), last) + PAD, (place >= -1 - _SNAP) & (place <= last + 1 + _SNAP)


@kernel
def _locate(points_mm: Floats, first_mm: Floats, per_mm: Floats, last: Floats) -> Floats:
    indices = np.empty((len(points_mm), 3), np.float32)
    xyz, kji = points_mm.ravel(), indices.ravel()
    (z0, y0, x0), (per_z, per_y, per_x), (last_k, last_j, last_i) = first_mm, per_mm, last
    for n in range(len(points_mm)):
        i, has_i = _along_axis(xyz[3 * n], x0, per_x, last_i)
        j, has_j = _along_axis(xyz[3 * n + 1], y0, per_y, last_j)
        k, has_k = _along_axis(xyz[3 * n + 2], z0, per_z, last_k)
        kji[3 * n], kji[3 * n + 1], kji[3 * n + 2] = (
            (k, j, i) if has_i & has_j & has_k else (-1.0, -1.0, -1.0)
        )
    return indices


def places(grid: Grid, points_mm: Floats) -> Floats:
    """Rows of x, y, z in mm, as places in a volume on an even grid, once that is padded.

    The outermost values reach one voxel further, since matRad's dose grid may end that far short
    of the CT. Beyond that a point is nowhere, as is NaN.
    """
    first, last = np.array([(axis[0], len(axis) - 1.0) for axis in grid.axes]).T.copy()
    points_mm = np.ascontiguousarray(points_mm, float)
    return _locate(points_mm, first, 1 / np.array(grid.spacing_mm[::-1]), last)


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
