"""A structure as a volume: points that fill it, and a search for its hottest part.

Means and large volumes are taken at a region's `points`. A maximum or a small volume may lie
between those, or on the surface, so the search goes on from the hottest of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dicom_bridge.anatomy.points import Points, Where, millimetres
from dicom_bridge.arrays import Floats, Indices, Mask, at_rank, nth_highest
from dicom_bridge.geometry.grid import Grid

Values = Callable[[Where], Floats]  # a row for each quantity, and a column for each point

_SMALL_CC = 2.0
_POINTS_IN_VOLUME = 100  # a small volume is measured with at least so many points
# Where the maximum lies on a surface or at a ray's edge, ever finer points would find ever more.
# It is taken beyond a sliver of this share of the volume, but at most this large.
_SLIVER_SHARE, _SLIVER_CC, _POINTS_IN_SLIVER = 5e-5, 0.01, 4
# Dose peaks are a few mm wide. Among points h mm apart, a peak may rise above the nearest by this
# share times h^2. Beyond `_TRUSTED_MM`, the hottest points need not be those nearest the peak.
_HIDDEN_PER_MM2, _MOST_HIDDEN, _TRUSTED_MM = 0.01, 0.4, 3.0
_SURFACE_MM = 0.4  # a node nearer to the surface stands for what lies outside as much
_STARTS = 200  # the hottest points, from which the search goes on


def rank_of(volume_cc: float, point_cc: float, points: int) -> int:
    """The place, from the hottest as 1, of the first point beyond that volume."""
    return min(points, math.floor(volume_cc / point_cc + 1e-6) + 1)


def _is_among_highest(row: Floats, count: int) -> Mask:
    """Among equal values, the first are taken."""
    last = nth_highest(row, min(count, len(row)))
    is_higher = np.asarray(row > last)
    is_higher[np.flatnonzero(row == last)[: count - np.count_nonzero(is_higher)]] = True
    return is_higher


@dataclass(frozen=True, eq=False, kw_only=True)
class HotPoints:
    """Points among which the hottest `volume_cc` of a region lie, with their values."""

    where: Where
    values: Floats
    point_cc: float
    volume_cc: float

    @cached_property
    def figures(self) -> Floats:
        """For each row, the value that this volume exceeds."""
        return at_rank(self.values, rank_of(self.volume_cc, self.point_cc, self.values.shape[1]))


@dataclass(frozen=True, eq=False)
class Region:
    """Just its points, such as a structure's voxels on the dose grid."""

    points: Points

    @property
    def volume_cc(self) -> float:
        return self.points.volume_cc

    def sample(self, count: float, turn: int = 0) -> Points:
        """About so many points that are spread evenly over it. Another `turn` gives others."""
        return self.points.thinned(count, turn)

    def hottest(self, values: Values, volume_cc: float = 0.0) -> HotPoints:
        """Find the value that is exceeded in that volume, which by default is the maximum."""
        return _measured(self.points, values, volume_cc)

    def maxima(self, values: Values) -> Floats:
        """Of each row by itself."""

        def maximum(row: int) -> float:
            return float(self.hottest(lambda where: values(where)[[row]]).figures[0])

        return np.array([maximum(row) for row in range(len(values(self.points.mm[:1])))])


def _measured(points: Points, values: Values, volume_cc: float) -> HotPoints:
    point_cc = points.grid.voxel_cc
    return HotPoints(where=points, values=values(points), point_cc=point_cc, volume_cc=volume_cc)


def _side_mm(points: Points) -> float:
    return float(np.cbrt(1000 * points.grid.voxel_cc))


def _is_promising(hot: HotPoints, side_mm: float | None) -> Mask:
    """The hottest points; and if they lie `side_mm` apart, all that could hide a hotter peak."""
    count = math.ceil(_STARTS / len(hot.values) + 2 * hot.volume_cc / hot.point_cc)
    is_promising = np.logical_or.reduce([_is_among_highest(row, count) for row in hot.values])
    if side_mm:
        hidden = min(_HIDDEN_PER_MM2 * side_mm**2, _MOST_HIDDEN) * np.abs(hot.figures)
        is_promising |= (hot.values > (hot.figures - hidden)[:, None]).any(axis=0)
    return is_promising


@dataclass(frozen=True, eq=False, kw_only=True)
class SolidRegion(Region):
    """All of a volume, with the space between its points."""

    ct_grid: Grid
    contains: Callable[[Floats], Mask]
    scattered: Callable[[float, int], Points]  # new points, by their spacing in mm and their seed
    nodes: Callable[[], Points]  # the exported dose's voxel centres that lie inside

    def sample(self, count: float, turn: int = 0) -> Points:
        """None of them is one of the region's `points`."""
        if not self.points:
            return self.points
        # Rounded, so that regions of nearly one volume share their points
        side_mm = float(f"{np.cbrt(1000 * self.volume_cc / max(count, 1)):.2g}")
        return self.scattered(side_mm, 1 + turn) or self.points.thinned(count, turn)

    def hottest(self, values: Values, volume_cc: float = 0.0) -> HotPoints:
        if not volume_cc:
            return self._maximum(values)
        first = _measured(self.points, values, volume_cc)
        point_cc = volume_cc / _POINTS_IN_VOLUME
        candidates = [self._subdivided(self.points, first, values, point_cc)]
        if self.ct_grid.voxel_cc <= point_cc and volume_cc <= _SMALL_CC:
            # Many viewers count the CT's voxels. In a thin shell, that can give some percent more.
            voxels = self._voxels_in(self.points.where(_is_promising(first, None)))
            candidates += [_measured(voxels, values, volume_cc)] if voxels else []
        return max(candidates, key=lambda hot: hot.figures.max())

    def _voxels_in(self, cells: Points) -> Points:
        """The CT's voxel centres that the region holds, in those cells and their neighbours."""
        cells = cells.with_neighbours()
        reach_mm = np.array(cells.grid.spacing_mm)
        corners_mm = np.array([cells.mm.min(axis=0), cells.mm.max(axis=0)])
        grid = self.ct_grid.part(self.ct_grid.box_within(corners_mm, reach_mm))
        voxels = Points(grid, np.arange(grid.size))
        voxels = voxels.where(cells.mask().ravel()[cells.grid.nearest(voxels.positions_mm())])
        return voxels.where(self.contains(voxels.positions_mm()))

    def _ct_voxels_at(self, sliver_mm: Floats) -> Floats:
        """A fine CT's voxel could hide in a sliver. These are the centres of those that it reaches
        into, as far as the region holds them."""
        if self.ct_grid.voxel_cc > _SLIVER_CC or not len(sliver_mm):
            return np.empty((0, 3))
        centres_mm = self.ct_grid.points_mm(np.unique(self.ct_grid.nearest(sliver_mm)))
        return centres_mm[self.contains(centres_mm)]

    def _maximum(self, values: Values) -> HotPoints:
        """The value that only a sliver exceeds, or that of the hottest node if it is higher. So no
        voxel of the exported dose exceeds the maximum, unless it is centred on the surface."""
        sliver_cc = min(_SLIVER_SHARE * self.volume_cc, _SLIVER_CC)
        points, hot = self.points, _measured(self.points, values, sliver_cc)
        is_near = _is_promising(hot, max(_side_mm(points), _TRUSTED_MM))
        near = points.where(is_near).with_neighbours().mask()
        nodes, cells = self._nodes_and_their_cells
        nodes = nodes.where(near.ravel()[cells])
        at_nodes = values(nodes) if nodes else hot.values[:, :0]
        if _side_mm(points) > _TRUSTED_MM and len(nodes) > np.count_nonzero(is_near):
            # The search goes on from the denser set.
            points = replace(points, grid=nodes.grid, voxels=nodes.voxels)
            hot = replace(hot, where=nodes, values=at_nodes, point_cc=nodes.grid.voxel_cc)
        hot = self._subdivided(points, hot, values, sliver_cc / _POINTS_IN_SLIVER)
        is_kept = (hot.values <= hot.figures[:, None]).all(axis=0)
        counts = np.asarray((at_nodes <= hot.figures[:, None]).all(axis=0))
        around_mm = nodes.mm[~counts, None] + _SURFACE_MM * np.vstack([np.eye(3), -np.eye(3)])
        counts[~counts] = self.contains(around_mm.reshape(-1, 3)).reshape(-1, 6).all(axis=1)
        voxels_mm = self._ct_voxels_at(millimetres(hot.where)[~is_kept])
        at_voxels = values(voxels_mm) if len(voxels_mm) else hot.values[:, :0]
        return HotPoints(
            where=np.vstack([millimetres(hot.where)[is_kept], nodes.mm[counts], voxels_mm]),
            values=np.hstack([hot.values[:, is_kept], at_nodes[:, counts], at_voxels]),
            point_cc=hot.point_cc,
            volume_cc=0.0,
        )

    def _subdivided(
        self, points: Points, hot: HotPoints, values: Values, point_cc: float
    ) -> HotPoints:
        """Halve the cells of the hottest `points`, until they are no larger than that."""
        while hot.point_cc > point_cc and hot.volume_cc < self.volume_cc / 4:
            side_mm = _side_mm(points) if _side_mm(points) > 1.01 * _TRUSTED_MM else None
            finer = points.where(_is_promising(hot, side_mm)).with_neighbours().halved()
            if not (points := finer.where(self.contains(finer.mm))):
                break
            hot = _measured(points, values, hot.volume_cc)
        return hot

    @cached_property
    def _nodes_and_their_cells(self) -> tuple[Points, Indices]:
        nodes = self.nodes()
        return nodes, self.points.grid.nearest(nodes.positions_mm()).astype(np.int32)
