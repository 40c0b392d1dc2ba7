"""Points that stand for a volume: one in each of some cells of an even grid."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.compiled import inlined, kernel
from dicom_bridge.geometry.grid import Grid

# Powers of the root of x^4 = x + 1, whose multiples fill the unit interval most evenly
_DITHER = 1.2207440846057596 ** -np.arange(1.0, 4.0)


@inlined
def _hashed(key: np.uint64) -> np.uint64:
    """The mixing step of the generator SplitMix64."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@kernel
def _scatter(centres_mm: Floats, spacing_mm: Floats, seed: int, anchor_mm: Floats) -> None:
    """Move each centre to a place in its cell that depends only on the seed, and on where that
    centre lies from the anchor."""
    for n in range(len(centres_mm)):
        key = np.uint64(seed)
        for axis in range(3):
            sixteenths = np.int64(np.floor(16 * (centres_mm[n, axis] - anchor_mm[axis]) + 0.37))
            key = _hashed(key + np.uint64(sixteenths) + np.uint64(0x9E3779B97F4A7C15))
        for axis in range(3):
            share = ((key >> np.uint64(16 * axis)) & np.uint64(0xFFFF)) / 0xFFFF
            centres_mm[n, axis] += 0.998 * (share - 0.5) * spacing_mm[axis]


@dataclass(frozen=True, eq=False)
class Points:
    """Ascending voxel numbers of an even grid. Each point stands for one voxel's volume.

    With no `seed` the points are the voxels' centres. With one, each lies at a random place in its
    voxel. Such points reach a structure's surface, and give its histogram without bias. Their
    `anchor_mm` is the middle of the CT, so a patient with other coordinates has the same points.
    """

    grid: Grid
    voxels: Indices
    seed: int | None = None
    anchor_mm: Floats = field(default_factory=lambda: np.zeros(3))

    def __len__(self) -> int:
        return len(self.voxels)

    @property
    def volume_cc(self) -> float:
        return len(self) * self.grid.voxel_cc

    def positions_mm(self, part: slice = slice(None)) -> Floats:
        """As `mm`, but not kept."""
        points_mm = self.grid.points_mm(self.voxels[part]).astype(float, copy=False)
        if self.seed is not None:
            _scatter(points_mm, np.array(self.grid.spacing_mm), self.seed, self.anchor_mm)
        return points_mm

    @cached_property
    def mm(self) -> Floats:
        return self.positions_mm()

    def where(self, chosen: Mask | Indices) -> "Points":
        return replace(self, voxels=self.voxels[chosen])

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

    def with_neighbours(self) -> "Points":
        """With a point in every voxel that touches one of theirs."""
        voxels, stride = self.voxels, 1
        for length in self.grid.shape[::-1]:
            place = voxels // stride % length
            before, after = voxels[place > 0] - stride, voxels[place < length - 1] + stride
            merged = np.sort(np.concatenate([before, voxels, after]), kind="stable")
            voxels, stride = merged[np.diff(merged, prepend=-1) > 0], stride * length
        return replace(self, voxels=voxels)

    def halved(self) -> "Points":
        """Eight points for each, in voxels of half the size."""
        x, y, z = (
            (axis[:, None] + [-step / 4, step / 4]).ravel()
            for axis, step in zip(self.grid.axes[::-1], self.grid.spacing_mm, strict=True)
        )
        grid, (k, j, i) = Grid(x, y, z), np.unravel_index(self.voxels, self.grid.shape)
        first = np.ravel_multi_index((2 * k, 2 * j, 2 * i), grid.shape)
        steps = np.ravel_multi_index(tuple(np.indices((2, 2, 2)).reshape(3, -1)), grid.shape)
        return replace(self, grid=grid, voxels=np.sort((first[:, None] + steps).ravel()))


Where = Points | Floats  # the latter as rows of x, y, z in mm


def millimetres(where: Where) -> Floats:
    return where.mm if isinstance(where, Points) else where


def some_of(where: Where, chosen: Indices) -> Where:
    return where.where(chosen) if isinstance(where, Points) else where[chosen]
