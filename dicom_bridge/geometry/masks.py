"""Masks, and the voxels round them."""

import math
from collections.abc import Sequence

import numpy as np

from dicom_bridge.arrays import Indices, Mask
from dicom_bridge.compiled import kernel


def box_round(mask: Mask, margin: int) -> tuple[slice, ...]:
    """The index of a box that holds a mask and so many voxels round it. It is never empty."""
    plane, box = np.asarray(mask.any(axis=0)), []
    for profile in map(np.asarray, (mask.any(axis=(1, 2)), plane.any(axis=1), plane.any(axis=0))):
        used = np.flatnonzero(profile).tolist() or [0]
        box.append(slice(max(0, used[0] - margin), min(used[-1] + margin + 1, len(profile))))
    return tuple(box)


def grown(mask: Mask, reach: int | Sequence[int]) -> Mask:
    """With all voxels that are within `reach` of it along every axis, which may differ by axis.
    SciPy's maximum filter gives the same, more slowly."""
    for axis, steps in enumerate(np.broadcast_to(reach, mask.ndim).tolist()):
        before, mask = np.moveaxis(mask, axis, 0), mask.copy()
        after = np.moveaxis(mask, axis, 0)
        for step in range(1, steps + 1):
            after[step:] |= before[:-step]
            after[:-step] |= before[step:]
    return mask


@kernel
def _first_inside(inside: Mask, voxels: Indices, offsets: Indices) -> Indices:
    """For each voxel number, the one inside that the earliest row of z, y, x offsets leads to."""
    (nz, ny, nx), sources = inside.shape, voxels.copy()
    for n, voxel in enumerate(voxels):
        z, y, x = voxel // (ny * nx), voxel // nx % ny, voxel % nx
        for row in range(len(offsets)):
            k, j, i = z + offsets[row, 0], y + offsets[row, 1], x + offsets[row, 2]
            if 0 <= k < nz and 0 <= j < ny and 0 <= i < nx and inside[k, j, i]:
                sources[n] = (k * ny + j) * nx + i
                break
    return sources


def continuation(inside: Mask, reach: int) -> tuple[Indices, Indices]:
    """The voxels within `reach` outside a mask, and for each the nearest one inside. Of equally
    near ones, that with the lowest x, then y, then z is taken: exported volumes depend on this."""
    farthest = math.isqrt(3 * reach**2)  # the diagonal of the reach
    offsets = np.argwhere(np.ones((2 * farthest + 1,) * 3, bool)) - farthest
    nearest_first = offsets[np.lexsort((*offsets.T, np.sum(offsets**2, axis=1)))]
    outside = np.flatnonzero(grown(inside, reach) & ~inside)
    return outside, _first_inside(np.ascontiguousarray(inside), outside, nearest_first)
