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
        self._known_cells: dict[float, _Cells | None] = {}

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.mask))

    @cached_property
    def _points(self) -> Points:
        return Points(self.grid, np.flatnonzero(self.mask))

    def _cells(self, cell_mm: float) -> "_Cells | None":
        """None if cells would save nothing."""
        if cell_mm not in self._known_cells:
            strides = [max(1, int(cell_mm / step)) for step in self.grid.spacing_mm[::-1]]
            is_worth_it = self.count > FEW_VOXELS and np.prod(strides) >= 4
            self._known_cells[cell_mm] = _Cells(self, strides) if is_worth_it else None
        return self._known_cells[cell_mm]

    def _narrowed(
        self, values: Values, count: int, above: float, cell_mm: float, headroom: float
    ) -> "Region":
        """Without the cells that cannot hold what `hottest` looks for."""
        if (cells := self._cells(cell_mm)) is None:
            return self
        rank = 1 if count == 1 else 2 * count // int(np.prod(cells.strides)) + 10
        hot = np.zeros(cells.near.shape, bool)
        for row in values(cells.corners):
            inside, level = row[cells.is_inside], above
            if len(inside) >= rank:
                level = max(level, float(np.partition(inside, -rank)[-rank]))
            hot |= cells.beside(row > level - headroom * abs(level), 1)
            if level > above:  # so that a region with no dose keeps enough voxels
                hot.flat[cells.corners.voxels[cells.is_inside][_highest(inside[None], rank)]] = True
        return cells.region(hot)

    def warm(self, values: Values, share: float, reach_mm: float) -> "Region":
        """The part within reach of where the one quantity has that share of its highest value."""
        cell_mm = _CELLS[0][0]
        if (cells := self._cells(cell_mm)) is None:
            return self
        (row,) = values(cells.corners)
        is_warm = row >= share * row[cells.is_inside].max(initial=0)
        steps = np.multiply(self.grid.spacing_mm[::-1], cells.strides)
        return cells.region(cells.beside(is_warm, 1 + np.ceil(reach_mm / steps).astype(int)))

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
        found = []
        for part in parts:
            own = values(Points(region.grid, part))
            chosen = _highest(own, count)
            highest = own[:, chosen].max(axis=0)
            found.append(part[chosen[highest >= min(above, highest.max(initial=-np.inf))]])
        return Points(region.grid, np.concatenate(found))


class _Cells:
    """A region's voxels in blocks, with the corners of those that it has a part in."""

    def __init__(self, region: Region, strides: Sequence[int]) -> None:
        self._grid, self._mask, self.strides = region.grid, region.mask, strides
        firsts = tuple(slice(None, None, stride) for stride in strides)
        self.near = ndimage.maximum_filter(_any_in_cells(region.mask, strides), 3)
        self.corners = Points(region.grid.part(firsts), np.flatnonzero(self.near))
        self.is_inside = region.mask[firsts].ravel()[self.corners.voxels]

    def beside(self, is_chosen: Mask, reach: Indices | int) -> Mask:
        """The cells within so many of the chosen corners."""
        cells = np.zeros(self.near.shape, bool)
        cells[self.near] = is_chosen
        return ndimage.maximum_filter(cells, 2 * reach + 1)

    def region(self, cells: Mask) -> Region:
        kept = box_round(cells, 0)
        box = tuple(slice(c.start * n, c.stop * n) for c, n in zip(kept, self.strides, strict=True))
        mask, cells = self._mask[box], cells[kept]
        for axis, stride in enumerate(self.strides):
            cells = cells.take(np.arange(mask.shape[axis]) // stride, axis)
        return Region(self._grid.part(box), mask & cells)
