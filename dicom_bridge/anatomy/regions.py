"""The hottest of all a region's voxels, found without computing the dose in every one."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.points import Points
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.geometry.grid import Grid, box_round

Values = Callable[[Points], Floats]  # a row for each quantity, and a column for each point

FEW_VOXELS = 20_000  # so many are simply all looked at
# Dose is first taken at the corners of cells: their size in mm, and by what share the dose inside
# one could exceed that at the corners round it.
_CELLS = ((6.0, 0.25), (2.6, 0.06))
_VOXELS_AT_ONCE = 1_000_000


def _any_in_cells(mask: Mask, strides: Sequence[int]) -> Mask:
    for axis, stride in enumerate(strides):
        along = np.moveaxis(mask, axis, 0)
        cells = along[::stride].copy()
        for first in range(1, stride):
            cells[: len(along[first::stride])] |= along[first::stride]
        mask = np.moveaxis(cells, 0, axis)
    return mask


def _highest(values: Floats, count: int) -> Indices:
    """The columns that are among the `count` highest of any row."""
    if values.shape[1] <= count:
        return np.arange(values.shape[1])
    return np.unique(np.argpartition(-values, count - 1, axis=1)[:, :count])


class Region:
    """Every voxel of a structure, as a mask on a box of the finest grid."""

    def __init__(self, grid: Grid, mask: Mask) -> None:
        self.grid, self.mask = grid, mask

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.mask))

    @cached_property
    def _points(self) -> Points:
        return Points(self.grid, np.flatnonzero(self.mask))

    def _narrowed(
        self, values: Values, count: int, above: float, cell_mm: float, headroom: float
    ) -> "Region":
        """Without the cells that cannot hold what `hottest` looks for."""
        strides = [max(1, int(cell_mm / step)) for step in self.grid.spacing_mm[::-1]]
        if self.count <= FEW_VOXELS or np.prod(strides) < 4:
            return self
        corners = tuple(slice(None, None, stride) for stride in strides)
        near = ndimage.maximum_filter(_any_in_cells(self.mask, strides), 3)
        points = Points(self.grid.part(corners), np.flatnonzero(near))
        is_inside = self.mask[corners].ravel()[points.voxels]
        rank = 1 if count == 1 else 2 * count // int(np.prod(strides)) + 10
        hot = np.zeros(near.shape, bool)
        for row in values(points):
            volume = np.full(near.shape, -np.inf, np.float32)
            volume[near] = row
            inside, level = row[is_inside], above
            if len(inside) >= rank:
                level = max(level, float(np.partition(inside, -rank)[-rank]))
            hot |= near & (ndimage.maximum_filter(volume, 3) > level - headroom * abs(level))
            if level > above:  # so that a region with no dose keeps enough voxels
                hot.flat[points.voxels[is_inside][_highest(inside[None], rank)]] = True
        cells = box_round(hot, 0)
        box = tuple(slice(c.start * n, c.stop * n) for c, n in zip(cells, strides, strict=True))
        mask, hot = self.mask[box], hot[cells]
        for axis, stride in enumerate(strides):
            hot = hot.take(np.arange(mask.shape[axis]) // stride, axis)
        return Region(self.grid.part(box), mask & hot)

    def hottest(self, values: Values, count: int, above: float | None = None) -> Points:
        """Voxels among which are those with the `count` highest values of each quantity, as far
        as those values are `above` a level."""
        if self.count <= FEW_VOXELS:
            return self._points
        region, above = self, -np.inf if above is None else above
        for cell_mm, headroom in _CELLS:
            region = region._narrowed(values, count, above, cell_mm, headroom)
        voxels = np.flatnonzero(region.mask)
        parts = np.array_split(voxels, 1 + len(voxels) // _VOXELS_AT_ONCE)
        found = [own[_highest(values(Points(region.grid, own)), count)] for own in parts]
        return Points(region.grid, np.concatenate(found))
