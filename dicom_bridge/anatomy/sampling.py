"""The points at which a structure's dose is taken, and the dose there.

The solver, the verdict, the tables, the report and `validate` all get their points from one
`Sampling` and their doses from a `Field`, so they cannot differ over what a structure received.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from dicom_bridge.anatomy.structures import ContourStructure, Structure
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.geometry import cubic
from dicom_bridge.geometry.grid import Grid, resample_linear

JudgeOn = Literal["patient", "dose_grid"]

_THINNED_MM = 2.5  # a finer CT gives only every second or third voxel
# A CT's voxel is split once it is this much larger than the dose grid's. Short of that, its centre
# is the better point: it is where the CT, a mask and a viewer have their values.
_SPLIT_FROM = 1.25
_THIN_FROM = 500  # points; a smaller structure keeps all the CT's voxels
_FEWEST = 200  # points; below that, contours are sampled more finely than the CT
_MOST_SPLITS = 3  # each into three along every axis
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
        return structure.mask(self.grid).ravel()[self.voxels]


def places(grid: Grid, points_mm: Floats, box: tuple[slice, ...] = (slice(None),) * 3) -> Floats:
    """Rows of x, y, z in mm, as places in a padded volume on an even grid, or on a box of it."""
    axes = [axis[part] for axis, part in zip(grid.axes, box, strict=True)]
    first, last = np.array([(axis[0], len(axis) - 1.0) for axis in axes]).T.copy()
    points_mm = np.ascontiguousarray(points_mm, float)
    return cubic.locate(points_mm, first, np.array(grid.spacing_mm[::-1], float), last)


class Field:
    """A dose, or dose times LET, at any point. Only the box where it is not zero is kept."""

    def __init__(self, grid: Grid, values: Floats) -> None:
        if not grid.is_even:
            values, grid = resample_linear(values, grid, grid.evened()), grid.evened()
        self.grid, is_used = grid, values != 0
        plane = is_used.any(axis=0)
        box = []
        for profile in (is_used.any(axis=(1, 2)), plane.any(axis=1), plane.any(axis=0)):
            used = np.flatnonzero(profile)
            low, high = (used[0], used[-1]) if used.size else (0, 0)
            box.append(slice(max(0, low - 2), high + 3))
        self._box = tuple(box)
        self._padded = np.pad(values[self._box].astype(np.float32, "C"), cubic.PAD, mode="edge")

    def at(self, points_mm: Floats) -> Floats:
        """Interpolation undershoots at the foot of a slope, so the result is cut off at zero."""
        return np.maximum(self.unclipped_at(points_mm), 0)

    def unclipped_at(self, points_mm: Floats) -> Floats:
        """Linear in the field, for a part of a sum."""
        values = np.zeros(len(points_mm), np.float32)
        cubic.gather(self._padded, places(self.grid, points_mm, self._box), values)
        return values

    def box_of(self, grid: Grid) -> tuple[slice, ...]:
        """The part of `grid` outside of which the field is zero."""
        ends = (own[part][[0, -1]] for own, part in zip(self.grid.axes, self._box, strict=True))
        return tuple(
            slice(*np.searchsorted(axis, own + step * np.array([-1.01, 1.01])))
            for axis, own, step in zip(grid.axes, ends, self.grid.spacing_mm[::-1], strict=True)
        )

    def on(self, grid: Grid) -> Floats:
        """The field as a volume on any grid."""
        volume = np.zeros(grid.shape, np.float32)
        if grid.matches(self.grid):
            volume[self._box] = self._padded[(slice(cubic.PAD, -cubic.PAD),) * 3]
            return volume
        slices, rows, columns = self.box_of(grid)
        x, y = np.meshgrid(grid.x[columns], grid.y[rows])
        for k in range(slices.start, slices.stop):
            plane = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, grid.z[k])])
            volume[k, rows, columns] = self.at(plane).reshape(x.shape)
        return volume


def _split(axis: Floats, step: float, parts: int) -> Floats:
    return (axis[:, None] + step * ((np.arange(parts) + 0.5) / parts - 0.5)).ravel()


def _lattice(ct: Grid, dose: Grid, thin: bool) -> Grid:
    axes, steps = [], []
    for axis, step, dose_step in zip(ct.axes[::-1], ct.spacing_mm, dose.spacing_mm, strict=True):
        stride = max(1, int(min(_THINNED_MM, dose_step) / step + 1e-6)) if thin else 1
        parts = int(np.ceil(step / dose_step - 1e-6)) if step > _SPLIT_FROM * dose_step else 1
        axes.append(_split(axis, step, parts)[::stride])
        steps.append(step * stride / parts)
    return Grid(axes[0], axes[1], axes[2], (steps[0], steps[1], steps[2]))


def _round(grid: Grid, bounds_mm: Floats, parts: int) -> Grid | None:
    """The part of a grid round a box, with its voxels split."""
    axes = [
        _split(axis[(axis >= low - step) & (axis <= high + step)], step, parts)
        for axis, step, low, high in zip(grid.axes[::-1], grid.spacing_mm, *bounds_mm, strict=True)
    ]
    dx, dy, dz = (step / parts for step in grid.spacing_mm)
    return Grid(axes[0], axes[1], axes[2], (dx, dy, dz)) if all(map(len, axes)) else None


class Sampling:
    """In the patient, the points are the CT's voxel centres: thinned where those are fine, and
    split where they are coarser than the dose grid. On the dose grid, they are its own."""

    def __init__(self, dose_grid: Grid, ct_grid: Grid, judge_on: JudgeOn) -> None:
        self.dose_grid, self.ct_grid, self.judge_on = dose_grid, ct_grid.evened(), judge_on
        in_patient = judge_on == "patient"
        self.grid = _lattice(self.ct_grid, dose_grid, thin=True) if in_patient else dose_grid
        self._found: dict[Structure, tuple[Points, float]] = {}

    @cached_property
    def _unthinned(self) -> Grid:
        return _lattice(self.ct_grid, self.dose_grid, thin=False)

    def _all_points(self, structure: Structure) -> Points:
        points = Points(self.grid, np.flatnonzero(structure.mask(self.grid)))
        enough = _THIN_FROM if self.judge_on == "patient" else 1
        if len(points) >= enough or (bounds := structure.bounds_mm()) is None:
            return points
        is_finer = structure.is_finer_than(self.ct_grid)
        for splits in range(1 + _MOST_SPLITS):
            grid = _round(self._unthinned, bounds, 3**splits)
            if grid is None or (splits and grid.size > 20_000_000):
                break
            points = Points(grid, np.flatnonzero(structure.mask(grid)))
            if len(points) >= _FEWEST or (len(points) and not is_finer and not splits):
                break
        return points

    def has_dose(self, grid: Grid) -> Mask:
        """The voxels of a grid at which a `Field` on the dose grid is known."""
        z, y, x = (
            (axis >= own[0] - 1.0005 * step) & (axis <= own[-1] + 1.0005 * step)
            for axis, own, step in zip(
                grid.axes, self.dose_grid.axes, self.dose_grid.spacing_mm[::-1], strict=True
            )
        )
        return z[:, None, None] & y[:, None] & x

    def _sampled(self, structure: Structure) -> tuple[Points, float]:
        if structure not in self._found:
            points = self._all_points(structure)
            known = self.has_dose(points.grid).ravel()[points.voxels]
            self._found[structure] = points.where(known), 1 - known.mean() if known.size else 0
        return self._found[structure]

    def points(self, structure: Structure, without: Iterable[Structure] = ()) -> Points:
        """Those that lie where the dose is known. There may be none."""
        points = self._sampled(structure)[0]
        for other in without:
            points = points.where(~points.inside(other))
        return points

    def share_beyond(self, structure: Structure) -> float:
        """How much of a structure lies beyond the dose grid or the CT, and so has no points."""
        inside = (
            structure.share_inside(self.ct_grid)
            if isinstance(structure, ContourStructure)
            else None
        )
        return max(self._sampled(structure)[1], 0 if inside is None else 1 - inside)

    def volume(self, field: Field, grid: Grid) -> Floats:
        """A field for export. With goals on the dose grid it is interpolated as matRad does."""
        if self.judge_on == "patient":
            return field.on(grid)
        return resample_linear(field.on(field.grid), field.grid, grid)
