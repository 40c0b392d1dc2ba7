"""Structures, given either as voxels of some grid or as contours."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.geometry.grid import Grid, box_round, resample_nearest
from dicom_bridge.geometry.polygons import fill, fill_slice, outline_distance

Role = Literal["target", "organ", "body", "other"]


def name_key(name: str) -> str:
    """Names are the same if they differ only in case, outer spaces or Unicode composition."""
    return unicodedata.normalize("NFC", name).strip().casefold()


@dataclass(frozen=True)
class Objective:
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
    objectives: tuple[Objective, ...] = ()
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
    def is_finer_than(self, grid: Grid) -> bool:
        """Whether its shape says more than a mask on the CT's `grid` does."""


def union_mask(structures: Iterable[Structure], grid: Grid) -> Mask:
    mask = np.zeros(grid.shape, bool)
    for structure in structures:
        if (bounds := structure.bounds_mm()) is not None:
            box = grid.box_within(bounds, 1e-3)
            if mask[box].size and not mask[box].all():
                mask[box] |= structure.mask(grid.part(box))
    return mask


@dataclass(frozen=True, eq=False, kw_only=True)
class VoxelStructure(Structure):
    grid: Grid
    voxels: Indices

    def mask(self, grid: Grid) -> Mask:
        own = np.zeros(self.grid.size, bool)
        own[self.voxels] = True
        return resample_nearest(own.reshape(self.grid.shape), self.grid, grid)

    @cached_property
    def _bounds_mm(self) -> Floats:
        ends = self.grid.part(box_round(self.mask(self.grid), 0)).axes[::-1]
        half = np.array(self.grid.spacing_mm) / 2
        return np.transpose([axis[[0, -1]] for axis in ends]) + np.array([-half, half])

    def bounds_mm(self) -> Floats | None:
        return self._bounds_mm if self.voxels.size else None

    def is_finer_than(self, grid: Grid) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class ContourPlane:
    """The contours at one z, which stand for the slab from `low` up to but without `high`."""

    z: float
    low: float
    high: float
    polygons: tuple[Floats, ...]
    xor: bool = False
    blends_into_next: bool = False  # the slices up to the next plane were skipped in drawing
    is_solid: bool = False  # a contour inside another is no hole

    def fill(self, grid: Grid) -> Mask:
        if self.is_solid:
            return np.logical_or.reduce(
                [fill(outline, grid.x, grid.y) for outline in self.polygons]
            )
        return fill_slice(self.polygons, grid.x, grid.y, self.xor)


def _blend(lower: ContourPlane, upper: ContourPlane, grid: Grid, z: Floats) -> Mask:
    """The slices at `z` between two planes: the signed distance to the outline is interpolated."""
    below, above = lower.fill(grid), upper.fill(grid)
    j, i = np.nonzero(below != above)
    points = np.c_[grid.x[i], grid.y[j]]
    from_lower, from_upper = (outline_distance(own.polygons, points) for own in (lower, upper))
    share = ((z - lower.z) / (upper.z - lower.z))[:, None]
    slices = np.repeat(below[None], len(z), axis=0)
    slices[:, j, i] ^= share * from_upper > (1 - share) * from_lower
    return slices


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

    def bounds_mm(self) -> Floats | None:
        if not self.planes:
            return None
        corners = np.concatenate([polygon for plane in self.planes for polygon in plane.polygons])
        low, high = min(p.low for p in self.planes), max(p.high for p in self.planes)
        return np.array([[*corners.min(axis=0), low], [*corners.max(axis=0), high]])

    def is_finer_than(self, grid: Grid) -> bool:
        """Contours that were traced round a mask, as ours are, run along its voxels' faces."""
        corners = np.concatenate([polygon for plane in self.planes for polygon in plane.polygons])
        halves = 2 * (corners - (grid.x[0], grid.y[0])) / grid.spacing_mm[:2]
        nearest = halves.round()
        return bool(np.abs(halves - nearest).max() > 0.02 or not (nearest % 2).any(axis=1).all())

    def mask(self, grid: Grid) -> Mask:
        mask = np.zeros(grid.shape, bool)
        distance = np.full(len(grid.z), np.inf)
        z = grid.z + 1e-6
        for plane in self.planes:
            away = np.abs(z - plane.z)
            slices = (z >= plane.low) & (z < plane.high) & (away < distance)
            if slices.any():
                mask[slices] = plane.fill(grid)
                distance[slices] = away[slices]
        for lower, upper in pairwise(self.planes):
            if (
                lower.blends_into_next
                and (slices := (z > lower.z + 0.01) & (z < upper.z - 0.01)).any()
            ):
                mask[slices] = _blend(lower, upper, grid, z[slices])
        return mask
