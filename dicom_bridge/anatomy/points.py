"""Some of a grid's voxel centres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dicom_bridge.anatomy.structures import Structure, union_mask
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.geometry.grid import Grid

# Powers of the root of x^4 = x + 1, whose multiples fill the unit interval most evenly
_DITHER = 1.2207440846057596 ** -np.arange(1.0, 4.0)


@dataclass(frozen=True, eq=False)
class Points:
    """Ascending voxel numbers of an even grid. Each point stands for one voxel's volume."""

    grid: Grid
    voxels: Indices

    def __len__(self) -> int:
        return len(self.voxels)

    @property
    def volume_cc(self) -> float:
        return len(self) * self.grid.voxel_cc

    @cached_property
    def mm(self) -> Floats:
        return self.grid.points_mm(self.voxels)

    def where(self, chosen: Mask | Indices) -> "Points":
        return Points(self.grid, self.voxels[chosen])

    def thinned(self, most: float, turn: int = 0) -> "Points":
        """About `most` of them, more evenly spread than random draws would be. A smaller sample
        is part of a larger one; another `turn` gives other points."""
        if len(self) <= most:
            return self
        indices = np.column_stack(np.unravel_index(self.voxels, self.grid.shape))
        draw = (indices @ _DITHER + turn * 0.6180339887498949) % 1
        count = max(1, int(most))
        return self.where(np.sort(np.argpartition(draw, count - 1)[:count]))

    def mask(self) -> Mask:
        mask = np.zeros(self.grid.size, bool)
        mask[self.voxels] = True
        return mask.reshape(self.grid.shape)

    def inside(self, structure: Structure) -> Mask:
        return union_mask([structure], self.grid).ravel()[self.voxels]
