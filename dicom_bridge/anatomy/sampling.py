"""The points at which a structure's dose is taken.

The verdict, the tables, the report, `bed` and `validate` all get their points from one `Sampling`,
so they cannot differ over what a structure is. The solver gets other points of the same regions.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.regions import Region, SolidRegion
from dicom_bridge.anatomy.structures import ContourStructure, Structure, union_contains, union_mask
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.geometry.grid import Grid, in_box

JudgeOn = Literal["patient", "dose_grid"]
_Parts = tuple[Structure, ...]

_FEWEST_POINTS, _MOST_POINTS = 2500, 100_000
_MOST_CELLS = 3_000_000  # in the box round a structure
_NODE_MM = (1.5, 3.0)  # the range of the nodes' spacing


def _points_for(volume_cc: float) -> float:
    """How many points a volume gets: 4,000 for 1 cc, 25,000 for 100 cc and 63,000 for a litre."""
    return float(np.clip(4000 * volume_cc**0.4, _FEWEST_POINTS, _MOST_POINTS))


def _nested_spacing_mm(ct: Grid, cell_cc: float) -> Floats:
    """Of cells of about that volume which divide the CT's voxels, or join whole ones."""
    spacing_mm, left_mm3 = np.array(ct.spacing_mm), 1000 * cell_cc
    for done, axis in enumerate(np.argsort(-spacing_mm, kind="stable")):
        ratio = left_mm3 ** (1 / (3 - done)) / spacing_mm[axis]
        spacing_mm[axis] *= round(ratio) if ratio > 1 else 1 / round(1 / ratio)
        left_mm3 /= spacing_mm[axis]
    return spacing_mm


def _cells(corner_mm: Floats, spacing_mm: Floats, bounds_mm: Floats) -> Grid:
    """Those cells of a lattice that reach into a box. One cell has its low corner there."""
    low, high = (bounds_mm - corner_mm) / spacing_mm
    first = np.floor(low + 1e-6)
    last = np.maximum(np.ceil(high - 1e-6), first + 1)
    x, y, z = (corner_mm[k] + spacing_mm[k] * np.arange(first[k] + 0.5, last[k]) for k in range(3))
    return Grid(x, y, z, (spacing_mm[0], spacing_mm[1], spacing_mm[2]))


def _node_grid(dose_grid: Grid) -> Grid:
    """The dose grid, with nodes added between those of a coarse one, or dropped from a fine one."""
    axes, steps, (finest_mm, widest_mm) = [], [], _NODE_MM
    for axis, step in zip(dose_grid.axes[::-1], dose_grid.spacing_mm, strict=True):
        parts, stride = math.ceil(step / widest_mm - 1e-6), math.ceil(finest_mm / step - 1e-6)
        axes.append((axis[::stride, None] + step * np.arange(parts) / parts).ravel())
        steps.append(step * stride / parts)
    return Grid(axes[0], axes[1], axes[2], (steps[0], steps[1], steps[2]))


class Sampling:
    """In the patient, a structure is all the volume inside its contours or its mask's voxels. On
    the dose grid, it is those of that grid's voxel centres that it holds.

    `within` names structures that count together, or with none all of the CT. What lies in one of
    `without` is left out.
    """

    def __init__(
        self, dose_grid: Grid, ct_grid: Grid, judge_on: JudgeOn, is_computed: bool = False
    ) -> None:
        """A dose that `is_computed` at each point is known beyond the dose grid too."""
        self.dose_grid, self.ct_grid = dose_grid, ct_grid.evened()
        self.judge_on: JudgeOn = judge_on
        self._is_computed = is_computed
        self._node_grid = _node_grid(dose_grid.evened()) if judge_on == "patient" else dose_grid
        self._regions: dict[tuple[_Parts, _Parts], Region] = {}
        self._nodes: dict[tuple[_Parts, _Parts], Points] = {}

    def _known_mm(self, slack_mm: Floats | float = 0.0) -> Floats:
        """The part of the CT where the dose is known. A volume's outermost values reach one voxel
        further, since matRad's dose grid may end that far short of the CT."""
        if self._is_computed:
            return self.ct_grid.bounds_mm
        reach_mm = np.array(self.dose_grid.spacing_mm) / 2 + slack_mm
        return self.dose_grid.bounds_mm + np.array([-reach_mm, reach_mm])

    def _bounds_mm(self, within: _Parts) -> Floats | None:
        """A box round what can be judged of some structures, if there is any."""
        boxes = [box for structure in within if (box := structure.bounds_mm()) is not None]
        if within and not boxes:
            return None
        corners = np.concatenate(boxes or [self.ct_grid.bounds_mm])
        limits = np.array([self.ct_grid.bounds_mm, self._known_mm()])
        low = np.maximum(corners.min(axis=0), limits[:, 0].max(axis=0))
        high = np.minimum(corners.max(axis=0), limits[:, 1].min(axis=0))
        return np.array([low, high]) if (low < high).all() else None

    def _contains(self, within: _Parts, without: _Parts, box_mm: Floats, points_mm: Floats) -> Mask:
        is_inside = in_box(points_mm, box_mm)
        if within:
            is_inside &= union_contains(within, points_mm)
        if without:
            is_inside[is_inside] = ~union_contains(without, points_mm.compress(is_inside, axis=0))
        return is_inside

    def _solid_region(self, within: _Parts, without: _Parts, box_mm: Floats) -> SolidRegion:
        contains = partial(self._contains, within, without, box_mm)
        box_cc, corner_mm = float(np.ptp(box_mm, axis=0).prod()) / 1000, self.ct_grid.bounds_mm[0]

        def filled(spacing_mm: Floats, seed: int) -> Points:
            grid = _cells(corner_mm, spacing_mm, box_mm)
            is_near = np.full(grid.shape, not within)
            for structure in within:
                is_near |= structure.may_reach(grid)
            cells = Points(grid, np.flatnonzero(is_near), seed, self.ct_grid.bounds_mm.mean(axis=0))
            return cells.where(contains(cells.positions_mm()))

        def scattered(side_mm: float, seed: int) -> Points:
            return filled(np.full(3, max(side_mm, np.cbrt(1000 * box_cc / _MOST_CELLS))), seed)

        # The volume is not known until it has points, so the cells shrink until there are enough.
        cell_cc = box_cc / _points_for(box_cc)
        while True:
            points = filled(_nested_spacing_mm(self.ct_grid, cell_cc), 0)
            wanted = _points_for(points.volume_cc)
            finer_cc = max(points.volume_cc / wanted, cell_cc / 30, box_cc / _MOST_CELLS)
            if len(points) > 0.7 * wanted or finer_cc > 0.9 * cell_cc:
                break
            cell_cc = finer_cc
        nodes = partial(self.nodes, within, without)
        return SolidRegion(
            points, ct_grid=self.ct_grid, contains=contains, scattered=scattered, nodes=nodes
        )

    def _on_dose_grid(self, within: _Parts, without: _Parts) -> Region:
        """A structure that falls between the grid's voxel centres is judged as in the patient."""
        is_missed = len(within) == 1 and not self.nodes(within)
        if is_missed and (box_mm := self._bounds_mm(within)) is not None:
            return self._solid_region(within, without, box_mm)
        return Region(self.nodes(within, without))

    def region(self, within: Sequence[Structure], without: Sequence[Structure] = ()) -> Region:
        """The part where the dose is known. It may have no points."""
        key = tuple(within), tuple(without)
        if key not in self._regions:
            if self.judge_on == "dose_grid":
                self._regions[key] = self._on_dose_grid(*key)
            elif (box_mm := self._bounds_mm(key[0])) is None:
                self._regions[key] = Region(Points(self.dose_grid, np.empty(0, int)))
            else:
                self._regions[key] = self._solid_region(*key, box_mm)
        return self._regions[key]

    def points(self, structure: Structure) -> Points:
        return self.region([structure]).points

    def nodes(self, within: Sequence[Structure], without: Sequence[Structure] = ()) -> Points:
        """Voxel centres of one grid for all structures, for work that needs their neighbours."""
        key, grid = (tuple(within), tuple(without)), self._node_grid
        if key not in self._nodes:
            mask = union_mask(within, grid) if within else np.ones(grid.shape, bool)
            mask &= ~union_mask(without, grid)
            if self.judge_on == "patient":
                is_on_ct = np.zeros_like(mask)
                is_on_ct[grid.box_within(self.ct_grid.bounds_mm, 0.0)] = True
                mask &= is_on_ct
            self._nodes[key] = Points(grid, np.flatnonzero(mask))
        return self._nodes[key]

    def share_beyond(self, structure: Structure) -> float:
        """How much of a structure lies beyond the dose grid or the CT, and so has no points. The
        outer half of a CT voxel does not count, nor does anything if the dose grid is judged."""
        share, bounds_mm = 0.0, structure.bounds_mm()
        if isinstance(structure, ContourStructure):
            inside = structure.share_inside(self.ct_grid)
            share = 0.0 if inside is None else 1 - inside
        if bounds_mm is None or self._is_computed or self.judge_on == "dose_grid":
            return share
        low, high = self._known_mm(0.501 * np.array(self.ct_grid.spacing_mm))
        if (bounds_mm[0] < low).any() or (bounds_mm[1] > high).any():
            whole = Sampling(self.dose_grid, self.ct_grid, "patient", True).points(structure).mm
            is_beyond = ((whole < low) | (whole > high)).any(axis=1)
            share = max(share, float(is_beyond.mean()) if is_beyond.size else 0.0)
        return share
