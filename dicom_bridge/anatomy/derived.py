"""Structures that a protocol makes from others: unions, intersections, differences and margins."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.structures import Structure, VoxelStructure
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.geometry.grid import Grid, nearest_on_axis


@dataclass(frozen=True)
class Recipe:
    """Names of structures, applied in this order. With no `union`, `intersect` starts."""

    union: tuple[str, ...] = ()
    intersect: tuple[str, ...] = ()
    subtract: tuple[str, ...] = ()
    margin_mm: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedStructure(VoxelStructure):
    recipe: Recipe

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, DerivedStructure)
            and (self.name, self.recipe) == (other.name, other.recipe)
            and self.grid.matches(other.grid)
            and np.array_equal(self.voxels, other.voxels)
        )

    def __hash__(self) -> int:
        return hash((self.name, self.recipe))


def _row_reach(margin_mm: float, spacing_mm: Floats) -> Indices:
    """For each offset in [z, y], how many voxels along x lie within the margin; -1 for none.

    The distance is to the middle of a voxel's nearest face, where the surface lies. From its
    centre, a margin would fall short by up to a voxel.
    """
    counts = (margin_mm / spacing_mm + 0.5 + 1e-6).astype(int)
    steps = np.ix_(*(np.abs(np.arange(-n, n + 1)) for n in counts[:2]), np.arange(counts[2] + 1))
    to_centre = [(k * mm) ** 2 for k, mm in zip(steps, spacing_mm, strict=True)]
    to_face = [(np.maximum(k - 0.5, 0) * mm) ** 2 for k, mm in zip(steps, spacing_mm, strict=True)]
    z, y, x = (centre - face for centre, face in zip(to_centre, to_face, strict=True))
    squared = sum(to_centre) - np.maximum(np.maximum(z, y), x)
    return np.count_nonzero(squared <= (margin_mm + 1e-6) ** 2, axis=2) - 1


def grown(mask: Mask, margin_mm: float, spacing_mm: Floats) -> Mask:
    """A mask with a margin round it; a negative one shrinks it. `spacing_mm` is in array order.

    The array's own ends are no surface: a body that the CT cuts off does not shrink there.
    """
    if margin_mm < 0:
        return ~grown(~mask, -margin_mm, spacing_mm)
    rows = _row_reach(margin_mm, spacing_mm)
    (nz, ny, nx), (dz, dy) = mask.shape, np.array(rows.shape) // 2
    # Each surface voxel marks every row near it with its reach along x, the longest last.
    reach = np.full((nz + 2 * dz, ny + 2 * dy, nx), -1, np.int16)
    surface = np.nonzero(mask & ~ndimage.binary_erosion(mask, border_value=1))
    first = np.ravel_multi_index(surface, reach.shape)
    for length in np.unique(rows[rows >= 0]):
        for k, j in np.argwhere(rows == length):
            reach.ravel()[first + (k * reach.shape[1] + j) * nx] = length
    reach, x = reach[dz : dz + nz, dy : dy + ny], np.arange(nx, dtype=np.int16)
    rightwards = np.maximum.accumulate(x + reach, axis=2) >= x
    leftwards = np.maximum.accumulate(x + reach[..., ::-1], axis=2) >= x
    return mask | rightwards | leftwards[..., ::-1]


def _mask(structure: Structure, grid: Grid) -> Mask:
    """A structure smaller than a voxel takes the one that it lies in, so that it can be grown."""
    mask = structure.mask(grid)
    if mask.any() or (bounds := structure.bounds_mm()) is None:
        return mask
    middle = bounds.mean(axis=0)[::-1, None]
    index, inside = zip(
        *map(nearest_on_axis, grid.axes, grid.spacing_mm[::-1], middle), strict=True
    )
    mask[index] = np.all(inside)
    return mask


def _voxels(recipe: Recipe, parts: Mapping[str, Structure], grid: Grid) -> Indices:
    start = [parts[name] for name in recipe.union or recipe.intersect[:1]]
    corners = [bounds for part in start if (bounds := part.bounds_mm()) is not None]
    if not corners:
        return np.empty(0, np.int64)
    room = max(recipe.margin_mm, 0) + 2 * np.array(grid.spacing_mm)
    low, high = np.min(corners, axis=(0, 1)) - room, np.max(corners, axis=(0, 1)) + room
    k, j, i = (
        np.flatnonzero((axis >= first) & (axis <= last))
        for axis, first, last in zip(grid.axes, low[::-1], high[::-1], strict=True)
    )
    if not (k.size and j.size and i.size):
        return np.empty(0, np.int64)
    box = Grid(grid.x[i], grid.y[j], grid.z[k], grid.spacing_mm)
    mask = np.zeros(box.shape, bool)
    for part in start:
        mask |= _mask(part, box)
    for name in recipe.intersect:
        mask &= parts[name].mask(box)
    for name in recipe.subtract:
        mask &= ~parts[name].mask(box)
    if recipe.margin_mm:
        mask = grown(mask, recipe.margin_mm, np.array(grid.spacing_mm[::-1]))
    whole = np.zeros(grid.shape, bool)
    whole[np.ix_(k, j, i)] = mask
    return np.flatnonzero(whole)


def derive(
    name: str, recipe: Recipe, parts: Mapping[str, Structure], grid: Grid
) -> DerivedStructure:
    """The structure on `grid`, made even. `parts` holds those that the recipe names."""
    grid = grid.evened()
    voxels = _voxels(recipe, parts, grid)
    return DerivedStructure(name=name, role="organ", grid=grid, voxels=voxels, recipe=recipe)
