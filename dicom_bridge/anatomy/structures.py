"""Structures, given either as voxels of some grid or as contours."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.geometry.grid import Grid, cells_touching, in_box, resample_nearest
from dicom_bridge.geometry.masks import box_round
from dicom_bridge.geometry.polygons import fill, holds, outline_tree, painting_order

Role = Literal["target", "organ", "body", "other"]


def name_key(name: str) -> str:
    """Names are the same if they differ only in case, outer spaces or Unicode composition."""
    return unicodedata.normalize("NFC", name).strip().casefold()


@dataclass(frozen=True)
class MatradObjective:
    """A matRad objective or constraint, such as `MaxDVH`. Its doses are for the whole course."""

    kind: str
    parameters: tuple[float, ...] = ()


@dataclass(frozen=True)
class Density:
    """What a structure set states of a structure's material, relative to water."""

    quantity: Literal["stopping power", "electron density", "mass density"]
    value: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Structure(ABC):
    name: str
    role: Role
    colour: tuple[int, int, int] | None = None
    objectives: tuple[MatradObjective, ...] = ()
    overlap_priority: float | None = None  # matRad's: the lower number owns shared voxels
    alpha_beta: float | None = None  # what the export states for this tissue, in Gy
    is_ignored: bool = False  # matRad's type IGNORED
    density: Density | None = None
    accessory: Literal["bolus", "support"] | None = None  # matter that is not the patient
    roi_number: int | None = None  # in the structure set that it came from

    @abstractmethod
    def mask(self, grid: Grid) -> Mask:
        """The voxels of `grid` whose centres lie in the structure."""

    @abstractmethod
    def bounds_mm(self) -> Floats | None:
        """A box that holds it: rows are low and high, columns x, y and z. None if it is empty."""

    @abstractmethod
    def contains(self, points_mm: Floats) -> Mask:
        """Which rows of x, y, z lie inside the contours, or anywhere in the mask's voxels."""

    def may_reach(self, cells: Grid) -> Mask:
        """Every voxel of an even grid in which it `contains` a point, and perhaps others."""
        return np.ones(cells.shape, bool)


def union_mask(structures: Iterable[Structure], grid: Grid) -> Mask:
    mask = np.zeros(grid.shape, bool)
    for structure in structures:
        if (bounds := structure.bounds_mm()) is not None:
            box = grid.box_within(bounds, 1e-3)
            if mask[box].size and not mask[box].all():
                mask[box] |= structure.mask(grid.part(box))
    return mask


def union_contains(structures: Iterable[Structure], points_mm: Floats) -> Mask:
    is_inside = np.zeros(len(points_mm), bool)
    for structure in structures:
        if (bounds := structure.bounds_mm()) is not None:
            is_near = in_box(points_mm, bounds + np.array([[-1e-3], [1e-3]]))
            if (tested := np.flatnonzero(is_near & ~is_inside)).size:
                is_inside[tested] = structure.contains(points_mm.take(tested, axis=0))
    return is_inside


@dataclass(frozen=True, eq=False, kw_only=True)
class VoxelStructure(Structure):
    grid: Grid
    voxels: Indices

    @cached_property
    def _cropped(self) -> tuple[Grid, Mask]:
        """The mask, on a box with one voxel to spare round it."""
        mask = np.zeros(self.grid.shape, bool)
        mask.ravel()[self.voxels] = True
        box = box_round(mask, 1)
        return self.grid.part(box), mask[box].copy()

    def mask(self, grid: Grid) -> Mask:
        box_grid, mask = self._cropped
        return np.array(resample_nearest(mask, box_grid, grid))  # a copy, for the caller to change

    def may_reach(self, cells: Grid) -> Mask:
        grid, mask = self._cropped
        return cells_touching(mask, grid, cells)

    def contains(self, points_mm: Floats) -> Mask:
        grid, mask = self._cropped
        is_on_grid = in_box(points_mm, grid.bounds_mm + np.array([[-1e-6], [1e-6]]))
        return np.asarray(mask.take(grid.nearest(points_mm)) & is_on_grid)

    @cached_property
    def _bounds_mm(self) -> Floats:
        grid, mask = self._cropped
        ends = grid.part(box_round(mask, 0)).axes[::-1]
        half = np.array(self.grid.spacing_mm) / 2
        return np.transpose([axis[[0, -1]] for axis in ends]) + np.array([-half, half])

    def bounds_mm(self) -> Floats | None:
        return self._bounds_mm if self.voxels.size else None


@dataclass(frozen=True, eq=False)
class ContourPlane:
    """The contours at one z, which stand for the slab from `low` up to but without `high`."""

    z: float
    low: float
    high: float
    polygons: tuple[Floats, ...]
    xor: bool = False  # every overlap cancels, as CLOSEDPLANAR_XOR asks
    blends_into_next: bool = False  # the slices up to the next plane were skipped in drawing
    is_solid: bool = False  # a contour inside another is no hole

    @cached_property
    def _painting_order(self) -> list[tuple[Floats, bool]]:
        return painting_order(self.polygons)

    @cached_property
    def outline(self) -> KDTree:
        return outline_tree(self.polygons)

    def _painted(self, inside: Callable[[Floats], Mask], shape: tuple[int, ...]) -> Mask:
        """Combine what lies `inside` each of the polygons."""
        mask = np.zeros(shape, bool)
        if self.is_solid or self.xor:
            combine = np.logical_or if self.is_solid else np.logical_xor
            for polygon in self.polygons:
                combine(mask, inside(polygon), out=mask)
        else:
            for polygon, is_solid in self._painting_order:
                mask[inside(polygon)] = is_solid
        return mask

    def fill(self, grid: Grid) -> Mask:
        return self._painted(lambda polygon: fill(polygon, grid.x, grid.y), grid.shape[1:])

    def contains(self, points_mm: Floats) -> Mask:
        """Which points lie within the contours, whatever their z."""
        by_y, is_inside = np.argsort(points_mm[:, 1]), np.empty(len(points_mm), bool)
        x, y = points_mm[by_y, 0], points_mm[by_y, 1]
        is_inside[by_y] = self._painted(
            lambda polygon: holds(np.ascontiguousarray(polygon, float), x, y), x.shape
        )
        return is_inside


def _is_nearer_upper(lower: ContourPlane, upper: ContourPlane, xy: Floats, z: Floats) -> Mask:
    """For points that only one of two planes holds: whether the upper one decides at the height
    `z`. That interpolates the signed distance to the outline."""
    from_lower, from_upper = (plane.outline.query(xy)[0] for plane in (lower, upper))
    share = (z - lower.z) / (upper.z - lower.z)
    return np.asarray(share * from_upper > (1 - share) * from_lower)


def _blended_slices(lower: ContourPlane, upper: ContourPlane, grid: Grid, z: Floats) -> Mask:
    below, above = lower.fill(grid), upper.fill(grid)
    j, i = np.nonzero(below != above)
    slices = np.repeat(below[None], len(z), axis=0)
    slices[:, j, i] ^= _is_nearer_upper(lower, upper, np.c_[grid.x[i], grid.y[j]], z[:, None])
    return slices


def _blended_points(lower: ContourPlane, upper: ContourPlane, points_mm: Floats) -> Mask:
    is_inside = lower.contains(points_mm)
    differs = is_inside != upper.contains(points_mm)
    xy, z = points_mm[differs, :2], points_mm[differs, 2]
    is_inside[differs] ^= _is_nearer_upper(lower, upper, xy, z)
    return is_inside


@dataclass(frozen=True, eq=False, kw_only=True)
class ContourStructure(Structure):
    planes: tuple[ContourPlane, ...]

    def share_inside(self, grid: Grid) -> float | None:
        """How much of the contours lies within a voxel of the grid; None if there are none."""
        points = [np.c_[p, np.full(len(p), s.z)] for s in self.planes for p in s.polygons]
        if not points:
            return None
        low, high = grid.bounds_mm + np.array([[-1], [1]]) * grid.spacing_mm
        xyz = np.concatenate(points)
        return float(((xyz >= low) & (xyz <= high)).all(axis=1).mean())

    def standing_for(self, other: Structure) -> "ContourStructure":
        kept = "role", "objectives", "overlap_priority", "alpha_beta", "is_ignored"
        return replace(self, **{name: getattr(other, name) for name in kept})

    @cached_property
    def _bounds_mm(self) -> Floats:
        corners = np.concatenate([polygon for plane in self.planes for polygon in plane.polygons])
        low, high = min(p.low for p in self.planes), max(p.high for p in self.planes)
        return np.array([[*corners.min(axis=0), low], [*corners.max(axis=0), high]])

    def bounds_mm(self) -> Floats | None:
        return self._bounds_mm if self.planes else None

    def _slabs(self, z: Floats) -> Iterator[tuple[ContourPlane, Indices]]:
        """Each plane, with those of the ascending heights that it stands for. Where two slabs
        overlap, the nearer plane comes last."""
        distance = np.full(len(z), np.inf)
        ends = np.searchsorted(z, [(plane.low, plane.high) for plane in self.planes]).tolist()
        for plane, (first, last) in zip(self.planes, ends, strict=True):
            if first < last:
                away = np.abs(z[first:last] - plane.z)
                is_nearest = away < distance[first:last]
                distance[first:last][is_nearest] = away[is_nearest]
                yield plane, first + np.flatnonzero(is_nearest)

    def _gaps(self, z: Floats) -> Iterator[tuple[ContourPlane, ContourPlane, slice]]:
        """The planes that are blended, with those of the ascending heights that lie between."""
        for lower, upper in pairwise(self.planes):
            if lower.blends_into_next:
                first, last = np.searchsorted(z, [lower.z + 0.01, upper.z - 0.01])
                if first < last:
                    yield lower, upper, slice(first, last)

    def mask(self, grid: Grid) -> Mask:
        mask, z = np.zeros(grid.shape, bool), grid.z + 1e-6
        for plane, slices in self._slabs(z):
            mask[slices] = plane.fill(grid)
        for lower, upper, between in self._gaps(z):
            mask[between] = _blended_slices(lower, upper, grid, z[between])
        return mask

    def contains(self, points_mm: Floats) -> Mask:
        by_z, is_inside = np.argsort(points_mm[:, 2]), np.zeros(len(points_mm), bool)
        z = points_mm[by_z, 2] + 1e-6
        for plane, places in self._slabs(z):
            is_inside[by_z[places]] = plane.contains(points_mm[by_z[places]])
        for lower, upper, between in self._gaps(z):
            is_inside[by_z[between]] = _blended_points(lower, upper, points_mm[by_z[between]])
        return is_inside
