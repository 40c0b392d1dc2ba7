"""The points at which a structure's dose is taken.

The solver, the verdict, the tables, the report, `bed` and `validate` all get their points from one
`Sampling`, so they cannot differ over what a structure is.
"""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.regions import FEW_VOXELS, Region
from dicom_bridge.anatomy.structures import ContourStructure, Structure, union_mask
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.geometry.grid import Grid

JudgeOn = Literal["patient", "dose_grid"]

_THINNED_MM = 2.5  # of a large structure, a finer CT gives only every second or third voxel
# A CT's voxel is split once it is this much larger than the dose grid's. Short of that, its centre
# is the better point: it is where the CT, a mask and a viewer have their values.
_SPLIT_FROM = 1.25
_COMPUTED_MM = 4.0  # takes the dose grid's place in that, where dose is computed at each point
_FEWEST = 200  # points; below that, contours are sampled more finely than the CT
_MOST_SPLITS = 3  # each into three along every axis


def _split(axis: Floats, step: float, parts: int) -> Floats:
    return (axis[:, None] + step * ((np.arange(parts) + 0.5) / parts - 0.5)).ravel()


def _lattice(ct: Grid, dose_steps: Sequence[float], thin: bool) -> Grid:
    axes, steps = [], []
    for axis, step, dose_step in zip(ct.axes[::-1], ct.spacing_mm, dose_steps, strict=True):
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
    """In the patient, the voxels are the CT's, split where they are coarser than the dose grid.
    On the dose grid, they are its own.

    Maxima and small volumes are taken over every voxel, which `region` gives. Means and large
    volumes are taken at `points`, for which a large structure on a fine CT is thinned to `grid`.
    """

    def __init__(
        self, dose_grid: Grid, ct_grid: Grid, judge_on: JudgeOn, is_computed: bool = False
    ) -> None:
        """A dose that `is_computed` at each point is known beyond the dose grid too."""
        self.dose_grid, self.ct_grid = dose_grid, ct_grid.evened()
        self.judge_on: JudgeOn = judge_on
        self._is_computed = is_computed
        self.grid = self._finest = dose_grid
        if judge_on == "patient":
            steps = [_COMPUTED_MM] * 3 if is_computed else dose_grid.spacing_mm
            self.grid, self._finest = (_lattice(self.ct_grid, steps, t) for t in (True, False))
        self._found: dict[Structure, tuple[Points, float]] = {}
        self._regions: dict[tuple[tuple[Structure, ...], ...], Region] = {}
        self._lattices: dict[tuple[tuple[Structure, ...], ...], Points] = {}

    def _all_points(self, structure: Structure) -> Points:
        points = Points(self.grid, np.flatnonzero(union_mask([structure], self.grid)))
        is_thinned = self.grid.size < self._finest.size
        enough = max(_FEWEST, is_thinned * FEW_VOXELS * self._finest.voxel_cc / self.grid.voxel_cc)
        enough = enough if self.judge_on == "patient" else 1
        if len(points) >= enough or (bounds := structure.bounds_mm()) is None:
            return points
        is_finer = structure.is_finer_than(self.ct_grid)
        finest = _lattice(self.ct_grid, self.grid.spacing_mm, thin=False)
        for splits in range(1 + _MOST_SPLITS):
            grid = _round(self._finest if self.judge_on == "patient" else finest, bounds, 3**splits)
            if grid is None or (splits and grid.size > 20_000_000):
                break
            points = Points(grid, np.flatnonzero(structure.mask(grid)))
            if len(points) >= _FEWEST or (len(points) and not is_finer and not splits):
                break
        return points

    def has_dose(self, grid: Grid) -> Mask:
        """The voxels of a grid at which the dose is known."""
        reach = np.inf if self._is_computed else 1.0005
        z, y, x = (
            (axis >= own[0] - reach * step) & (axis <= own[-1] + reach * step)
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

    def _mask(self, within: Sequence[Structure], without: Sequence[Structure], grid: Grid) -> Mask:
        mask = self.has_dose(grid) & ~union_mask(without, grid)
        return mask & union_mask(within, grid) if within else mask

    def lattice(self, within: Sequence[Structure], without: Sequence[Structure]) -> Points:
        """As `region`, but on `grid`."""
        key = tuple(within), tuple(without)
        if key not in self._lattices:
            voxels = np.flatnonzero(self._mask(within, without, self.grid))
            self._lattices[key] = Points(self.grid, voxels)
        return self._lattices[key]

    def region(self, within: Sequence[Structure], without: Sequence[Structure] = ()) -> Region:
        """Of some structures together, or with none of all the grid."""
        key = tuple(within), tuple(without)
        if key not in self._regions:
            if len(within) == 1 and self.points(within[0]).grid is not self.grid:
                grid = self.points(within[0]).grid
            else:
                boxes = [box for own in within if (box := own.bounds_mm()) is not None]
                corners = np.concatenate(boxes or [self._finest.bounds_mm])
                bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
                is_cropped = self._finest.size > self.grid.size
                grid = (is_cropped and _round(self._finest, bounds, 1)) or self._finest
            self._regions[key] = Region(grid, self._mask(within, without, grid))
        return self._regions[key]

    def share_beyond(self, structure: Structure) -> float:
        """How much of a structure lies beyond the dose grid or the CT, and so has no points."""
        inside = (
            structure.share_inside(self.ct_grid)
            if isinstance(structure, ContourStructure)
            else None
        )
        return max(self._sampled(structure)[1], 0 if inside is None else 1 - inside)
