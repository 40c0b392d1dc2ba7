"""Arrays as compressed text, for scripts/packing.js to read back."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.geometry.grid import Grid

JsonObject = dict[str, Any]
Box = tuple[slice, ...]


def deflated(array: NDArray[Any], strategy: int = zlib.Z_DEFAULT_STRATEGY) -> str:
    stream = zlib.compressobj(3, strategy=strategy)
    return base64.b64encode(stream.compress(array.tobytes()) + stream.flush()).decode()


def packed(codes: NDArray[Any], smooth_axes: int) -> JsonObject:
    """Whole numbers below 2^16, without loss.

    They are differenced along the last `smooth_axes` axes, which leaves small numbers of either
    sign. With the sign moved to the lowest bit, the high bytes are nearly all zero.
    """
    rest = codes.astype(np.uint16).view(np.int16)
    for axis in range(-smooth_axes, 0):
        along = np.moveaxis(rest, axis, 0)
        along[1:] = along[1:] - along[:-1]
    folded = ((rest << 1) ^ (rest >> 15)).view(np.uint16).ravel()
    planes = np.concatenate([folded.astype(np.uint8), (folded >> 8).astype(np.uint8)])
    return {
        "size": codes.shape[::-1],
        "smoothAxes": smooth_axes,
        "data": deflated(planes, zlib.Z_RLE),
    }


def geometry(grid: Grid) -> JsonObject:
    """An even grid. In the page, every triple is x, y, z."""
    first = [float(axis[0]) for axis in grid.axes[::-1]]
    return {"size": grid.shape[::-1], "first": first, "step": grid.spacing_mm}


def part(grid: Grid, box: Box) -> Grid:
    z, y, x = (axis[kept] for axis, kept in zip(grid.axes, box, strict=True))
    return Grid(x, y, z, grid.spacing_mm)


def box_round(grid: Grid, bounds_mm: Floats) -> Box:
    """The voxels between two corners and one more on each side; never none."""
    ends = (
        np.searchsorted(axis, ends_mm).tolist()
        for axis, ends_mm in zip(grid.axes, bounds_mm.T[::-1], strict=True)
    )
    return tuple(slice(max(0, low - 1), high + 1) for low, high in ends)


def box_of(chosen: Mask) -> Box:
    """The smallest box that holds all the chosen voxels; the whole volume if there are none."""
    others = (1, 2), (0, 2), (0, 1)
    used = (np.flatnonzero(chosen.any(axis=axes)) for axes in others)
    return tuple(
        slice(indices[0], indices[-1] + 1) if indices.size else slice(None) for indices in used
    )


def thinned(grid: Grid, box: Box, most: int) -> Box:
    """The box with at most `most` voxels, leaving out rows or slices, whichever lie closer."""
    across = along = 1
    dx, _, dz = grid.spacing_mm
    while True:
        strides = zip(box, (along, across, across), strict=True)
        strided = tuple(slice(kept.start, kept.stop, stride) for kept, stride in strides)
        if part(grid, strided).size <= most:
            return strided
        if (across + 1) * dx <= (along + 1) * dz:
            across += 1
        else:
            along += 1
