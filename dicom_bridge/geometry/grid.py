"""Voxel grids in DICOM patient coordinates.

Every volume in the program is indexed [z, y, x] along ascending axes, and a voxel's number is its
place in that array flattened in C order. Other orders exist only inside readers and writers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.compiled import inlined, kernel

POSITION_TOLERANCE_MM = 0.01


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxel centres in mm. `lone_spacing_mm` is the voxel size along an axis with one voxel."""

    x: Floats
    y: Floats
    z: Floats
    lone_spacing_mm: tuple[float, float, float] = (1.0, 1.0, 1.0)

    def __post_init__(self) -> None:
        for axis in (self.x, self.y, self.z):
            if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
                raise ValueError("a grid axis must be a non-empty vector of finite numbers")
            if (np.diff(axis) <= 0).any():
                raise ValueError("a grid axis must ascend")

    @property
    def axes(self) -> tuple[Floats, Floats, Floats]:
        """The axes in array order: z, y, x."""
        return self.z, self.y, self.x

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.z), len(self.y), len(self.x)

    @property
    def size(self) -> int:
        return len(self.z) * len(self.y) * len(self.x)

    @cached_property
    def spacing_mm(self) -> tuple[float, float, float]:
        """The mean spacing along x, y and z."""
        x, y, z = (
            float(np.ptp(axis)) / (len(axis) - 1) if len(axis) > 1 else float(lone)
            for axis, lone in zip((self.x, self.y, self.z), self.lone_spacing_mm, strict=True)
        )
        return x, y, z

    @cached_property
    def voxel_cc(self) -> float:
        return float(np.prod(self.spacing_mm)) / 1000

    @property
    def bounds_mm(self) -> Floats:
        """The outer faces: rows are low and high, columns x, y and z."""
        half = np.array(self.spacing_mm) / 2
        ends = np.array([axis[[0, -1]] for axis in (self.x, self.y, self.z)]).T
        return ends + np.array([-half, half])

    @property
    def is_even(self) -> bool:
        return all(
            np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max() <= POSITION_TOLERANCE_MM
            for axis in self.axes
        )

    def evened(self) -> "Grid":
        """An evenly spaced grid over the same extent, at about the median spacing."""

        def even(axis: Floats) -> Floats:
            steps = round(np.ptp(axis) / np.median(np.diff(axis))) if len(axis) > 1 else 0
            return np.linspace(axis[0], axis[-1], steps + 1)

        return Grid(even(self.x), even(self.y), even(self.z), self.lone_spacing_mm)

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and all(
            np.abs(a - b).max() <= POSITION_TOLERANCE_MM
            for a, b in zip(self.axes, other.axes, strict=True)
        )

    def points_mm(self, voxels: Indices) -> Floats:
        """The x, y, z of each voxel number, a row each."""
        if len(voxels) and not 0 <= voxels.min() <= voxels.max() < self.size:
            raise IndexError("A voxel number is not on the grid.")
        z, y, x = (np.ascontiguousarray(axis, float) for axis in self.axes)
        return _centres(x, y, z, np.ascontiguousarray(voxels, np.int64))

    def all_points_mm(self) -> Floats:
        points = np.empty((*self.shape, 3))
        points[..., 2], points[..., 1], points[..., 0] = np.ix_(*self.axes)
        return points.reshape(-1, 3)

    def part(self, box: tuple[slice, ...]) -> "Grid":
        """The grid of a volume that is indexed so."""
        z, y, x = (axis[span] for axis, span in zip(self.axes, box, strict=True))
        dx, dy, dz = (mm * (s.step or 1) for mm, s in zip(self.spacing_mm, box[::-1], strict=True))
        return Grid(x, y, z, (dx, dy, dz))

    def box_within(self, bounds_mm: Floats, margin_mm: Floats | float) -> tuple[slice, ...]:
        """The voxels between two corners, as an index. It may be empty."""
        ends = (bounds_mm + np.array([[-1], [1]]) * margin_mm).T[::-1]
        pairs = zip(self.axes, ends, strict=True)
        return tuple(slice(*np.searchsorted(axis, ends_mm).tolist()) for axis, ends_mm in pairs)

    def nearest(self, points_mm: Floats) -> Indices:
        """The number of the voxel nearest to each row of x, y, z."""
        z, y, x = (_midpoints(np.asarray(axis, float)) for axis in self.axes)
        return _nearest_voxels(x, y, z, self.spacing_mm, np.ascontiguousarray(points_mm, float))

    def __str__(self) -> str:
        counts = " x ".join(str(n) for n in self.shape[::-1])
        spacing = " x ".join(f"{step:.4g}" for step in self.spacing_mm)
        first = ", ".join(f"{axis[0]:.2f}" for axis in self.axes[::-1])
        return f"{counts} voxels of {spacing} mm from ({first})"


@kernel
def _centres(x: Floats, y: Floats, z: Floats, voxels: Indices) -> Floats:
    """Neighbouring voxels share a row, which saves most of the divisions."""
    centres, row_start, j, k = np.empty((len(voxels), 3)), 0, 0, 0
    for n, voxel in enumerate(voxels):
        if not row_start <= voxel < row_start + len(x):
            row = voxel // len(x)
            row_start, j, k = row * len(x), row % len(y), row // len(y)
        centres[n, 0], centres[n, 1], centres[n, 2] = x[voxel - row_start], y[j], z[k]
    return centres


def _midpoints(axis: Floats) -> Floats:
    return (axis[1:] + axis[:-1]) / 2


@inlined
def _nearest(midpoints: Floats, per_mm: float, mm: float) -> int:
    """Along one axis, whose voxels are about evenly spaced. A point halfway between two voxels
    takes the higher, as matRad's `interp3` does."""
    mm += 1e-9
    guess = (mm - midpoints[0]) * per_mm + 1 if len(midpoints) else 0.0
    place = int(min(guess, len(midpoints))) if guess > 0 else 0
    while place > 0 and mm < midpoints[np.uint64(place - 1)]:
        place -= 1
    while place < len(midpoints) and mm >= midpoints[np.uint64(place)]:
        place += 1
    return place


@kernel
def _nearest_places(midpoints: Floats, step: float, points: Floats) -> Indices:
    places = np.empty(len(points), np.int64)
    for n in range(len(points)):
        places[n] = _nearest(midpoints, 1 / step, points[n])
    return places


@kernel
def _nearest_voxels(
    x: Floats, y: Floats, z: Floats, spacing_mm: tuple[float, float, float], points_mm: Floats
) -> Indices:
    """`x`, `y` and `z` are the midpoints between the voxels."""
    voxels, (dx, dy, dz) = np.empty(len(points_mm), np.int64), spacing_mm
    for n in range(len(points_mm)):
        i, j = _nearest(x, 1 / dx, points_mm[n, 0]), _nearest(y, 1 / dy, points_mm[n, 1])
        voxels[n] = (_nearest(z, 1 / dz, points_mm[n, 2]) * (len(y) + 1) + j) * (len(x) + 1) + i
    return voxels


@kernel
def in_box(points_mm: Floats, bounds_mm: Floats) -> Mask:
    """Which rows of x, y, z lie between two corners."""
    is_inside = np.ones(len(points_mm), np.bool_)
    for n in range(len(points_mm)):
        for axis in range(3):
            mm = points_mm[n, axis]
            is_inside[n] &= (bounds_mm[0, axis] <= mm) & (mm <= bounds_mm[1, axis])
    return is_inside


def nearest_on_axis(
    axis: Floats, step: float, points: Floats, reach: float = 0.5
) -> tuple[Indices, Mask]:
    """Each point's nearest voxel, and whether it lies within `reach` voxels of the outer ones."""
    index = _nearest_places(_midpoints(axis), step, np.ascontiguousarray(points, float))
    reach = reach * step + 1e-6
    return index, (points >= axis[0] - reach) & (points <= axis[-1] + reach)


def resample_nearest(
    values: NDArray[Any], source: Grid, to: Grid, outside: float = 0, reach: float = 0.5
) -> Any:
    if source.matches(to):
        return values
    for number, step in enumerate(source.spacing_mm[::-1]):
        index, inside = nearest_on_axis(source.axes[number], step, to.axes[number], reach)
        values = values.take(index, axis=number)
        np.moveaxis(values, number, 0)[~inside] = outside
    return values


def cells_touching(mask: Mask, source: Grid, cells: Grid) -> Mask:
    """The voxels of the even grid `cells` in which some point is nearest to a voxel of a mask."""
    for number, step in enumerate(source.spacing_mm[::-1]):
        half_mm = cells.spacing_mm[2 - number] / 2
        faces = cells.axes[number] - half_mm, cells.axes[number] + half_mm
        first, last = (nearest_on_axis(source.axes[number], step, mm)[0] for mm in faces)
        touched = mask.take(first, axis=number)
        for further in range(1, (last - first).max() + 1):
            touched |= mask.take(np.minimum(first + further, last), axis=number)
        mask = touched
    return mask


def resample_linear(values: NDArray[Any], source: Grid, to: Grid, outside: float = 0) -> Floats:
    """Trilinear interpolation, in float32. Beyond the outer voxel centres it gives `outside`."""
    values = values.astype(np.float32, copy=False)
    if source.matches(to):
        return values
    # Shrinking axes go first, which keeps the intermediate arrays small.
    for number in np.argsort(np.divide(to.shape, source.shape)):
        axis, points = source.axes[number], to.axes[number]
        place = np.interp(points, axis, np.arange(len(axis)))
        low = place.astype(int)
        share = (place - low).astype(np.float32).reshape([-1] + [1] * (2 - number))
        result = values.take(np.minimum(low + 1, len(axis) - 1), axis=number)
        result *= share
        result += values.take(low, axis=number) * (1 - share)
        beyond = np.abs(points - np.clip(points, axis[0], axis[-1])) > POSITION_TOLERANCE_MM
        np.moveaxis(result, number, 0)[beyond] = outside
        values = result
    return values
