"""A beam's pencil-beam dose, with no matrix.

The dose is a table over Y, X and water-equivalent depth, which each point reads at its own ray and
depth. `table.py` builds it from the spots' weights. It holds the coefficients of a cubic B-spline,
and a second stretch of depths holds dose times LET.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.compiled import kernel
from dicom_bridge.delivery.base_data import depth_at
from dicom_bridge.dose.depth import Shifts, View
from dicom_bridge.dose.shifted import read_shifted
from dicom_bridge.dose.table import Factors, TableAxes, TableProducts
from dicom_bridge.geometry import cubic

_STEP_PER_SIGMA = 0.8  # across the beam and along it; the spline is then right to 0.3%
_DEPTH_STEP_MM = (0.4, 2.0)
_SIGMA_RATIO = 1.5  # at most, between two of the fixed Gaussians
_SPAN_OF_THREE = 1.8  # over a wider ratio of sigmas, three would be off by more than 0.5%
_NEGLIGIBLE = 1e-3  # of a spot's highest dose
_TAIL = 1e-4  # of a fixed Gaussian's peak; it is cut off there, 4.3 sigmas from its centre
_WIDEST_SIGMA_MM, _REACH_MM = 32.0, 66.0
_MOST_POSITIONS = 160  # along X or Y; with more, spots are moved to the nearest half millimetre


@dataclass(frozen=True, eq=False, kw_only=True)
class SpotKernel:
    """The dose of one kind of spot, by water-equivalent depth in the patient."""

    depths_mm: Floats
    dose: Floats  # summed across the beam, in Gy mm^2 for a weight of 1
    let: Floats  # dose-averaged, in keV/um
    variances: Floats  # a row for each Gaussian, in mm^2
    shares: Floats  # likewise

    def resampled(self, depths_mm: Floats) -> "SpotKernel":
        def along(curves: Floats) -> Floats:
            return np.array([np.interp(depths_mm, self.depths_mm, curve) for curve in curves])

        return SpotKernel(
            depths_mm=depths_mm,
            dose=np.interp(depths_mm, self.depths_mm, self.dose, right=0),
            let=np.interp(depths_mm, self.depths_mm, self.let),
            variances=along(self.variances),
            shares=along(self.shares),
        )

    def dose_at(self, squared_mm2: Floats, depths_mm: Floats) -> Floats:
        """At points that lie so far from the spot's ray."""
        at_depths = self.resampled(depths_mm)
        across = (
            at_depths.shares
            * np.exp(-0.5 * squared_mm2 / at_depths.variances)
            / at_depths.variances
        )
        return at_depths.dose * across.sum(axis=0) / (2 * np.pi)

    @property
    def fall_off_mm(self) -> float:
        """The peak's width, as a sigma."""
        high, low = (depth_at(self.depths_mm, self.dose, share) for share in (0.8, 0.2))
        return (low - high) / 1.3

    @property
    def end_mm(self) -> float:
        return depth_at(self.depths_mm, self.dose, _NEGLIGIBLE)


class Stencils(NamedTuple):
    """Value `numbers[n]` gains `gains[n]` times the volume at `places[n]`."""

    numbers: Indices
    places: Floats
    gains: Floats

    def where(self, chosen: Indices) -> "Stencils":
        return Stencils(self.numbers[chosen], self.places.take(chosen, axis=0), self.gains[chosen])

    @staticmethod
    def join(parts: Sequence["Stencils"]) -> "Stencils":
        none = Stencils(
            np.empty(0, np.int32), np.empty((0, 3), np.float32), np.empty(0, np.float32)
        )
        return Stencils(*map(np.concatenate, zip(none, *parts, strict=True)))


@kernel
def _stencils(view: View, axes: TableAxes, offset: int) -> Stencils:
    index, x_mm, y_mm, depth_mm, fluence = view
    (first, per_mm, last), one = axes, np.float32(1)
    kept, places = np.empty_like(index), np.empty((len(index), 3), np.float32)
    gains, count = np.empty_like(fluence), np.uint64(0)
    for n in range(len(index)):
        j = (np.float32(y_mm[n]) - first[0]) * per_mm[0]
        i = (np.float32(x_mm[n]) - first[1]) * per_mm[1]
        d = (np.float32(depth_mm[n]) - first[2]) * per_mm[2]
        places[count, 0], places[count, 1], places[count, 2] = j, i, d + np.float32(offset)
        kept[count], gains[count] = index[n], fluence[n]
        is_inside = (j >= one) & (i >= one) & (d >= one)
        count += np.uint64(is_inside & (j < last[0]) & (i < last[1]) & (d < last[2]))
    return Stencils(kept[:count], places[:count], gains[:count])


@kernel
def add_values(volume: Floats, stencils: Stencils, is_spline: bool, values: Floats) -> None:
    read = cubic.gather(volume, stencils.places, is_spline)
    for n in range(len(read)):
        values[np.uint32(stencils.numbers[n])] += stencils.gains[n] * read[n]


def _fixed_variances(narrowest_mm: float, widest_mm: float) -> Floats:
    """Of the Gaussians that are mixed to give any sigma between these two."""
    span = max(widest_mm / narrowest_mm, 1.1)
    count = max(int(np.log(span) / np.log(_SIGMA_RATIO) + 2), 3 if span < _SPAN_OF_THREE else 4)
    return np.geomspace(narrowest_mm, span * narrowest_mm, count) ** 2


def _mix(variances: Floats, basis: Floats) -> Floats:
    """Least-squares coefficients of the `basis` Gaussians, along a new last axis. They sum to 1."""
    gram = np.pad(1 / np.add.outer(basis, basis), (0, 1), constant_values=1)
    gram[-1, -1] = 0
    inverse = np.linalg.inv(gram)
    return 1 / (variances[..., None] + basis) @ inverse[:-1, :-1] + inverse[-1, :-1]


def _positions(mm: Floats) -> tuple[Floats, Indices]:
    positions, place = np.unique(mm.round(2), return_inverse=True)
    return _positions((2 * mm).round() / 2) if _is_crowded(positions) else (positions, place)


def _is_crowded(positions: Floats) -> bool:
    return len(positions) > _MOST_POSITIONS and bool((2 * positions % 1).any())


class PencilBeam:
    def __init__(
        self,
        spots_mm: Floats,
        layers: Indices,
        kernels: Sequence[SpotKernel],
        magnification: Callable[[Floats], Floats],
        with_let: bool,
    ) -> None:
        """Each spot has a row of X and Y, and the number of its kernel. `magnification` is the
        field's at each depth."""
        sharpest_mm = min(
            spot_kernel.fall_off_mm for spot_kernel in kernels if spot_kernel.dose.any()
        )
        depth_step = float(np.clip(_STEP_PER_SIGMA * sharpest_mm, *_DEPTH_STEP_MM))
        end_mm = max(
            0.0, *(spot_kernel.end_mm for spot_kernel in kernels if spot_kernel.dose.any())
        )
        depths = depth_step * np.arange(-2, end_mm / depth_step + 4)
        kernels = [spot_kernel.resampled(depths) for spot_kernel in kernels]
        # Indexed by layer, Gaussian and depth. Variances are as seen at the isocentre.
        doses = np.array([spot_kernel.dose * spot_kernel.shares for spot_kernel in kernels])
        variances = (
            np.array([spot_kernel.variances for spot_kernel in kernels])
            / magnification(depths) ** 2
        )
        counts = doses > 10 * _NEGLIGIBLE * doses.max(axis=(1, 2), keepdims=True)
        narrowest, widest = np.minimum(
            np.sqrt([variances[counts].min(), variances[counts].max()]), _WIDEST_SIGMA_MM
        )
        basis = _fixed_variances(narrowest, widest)
        along = np.einsum("lgd,lgdk->lkd", doses, _mix(variances.clip(*basis[[0, -1]]), basis))
        stretches = (
            [along, along * np.array([[spot_kernel.let] for spot_kernel in kernels])]
            if with_let
            else [along]
        )
        stretches = [ndimage.spline_filter1d(each, axis=2, mode="nearest") for each in stretches]

        step, reach = _STEP_PER_SIGMA * narrowest, min(3.5 * widest, _REACH_MM)
        (x, columns), (y, rows) = map(_positions, spots_mm.T)
        axes = [
            np.arange(spot_mm[0] - reach - step, spot_mm[-1] + reach + 3 * step, step)
            for spot_mm in (y, x)
        ]
        sharpened = basis[:, None, None] - step**2 / 3  # the spline itself adds that variance
        gy, gx = (
            np.exp(-0.5 * (axis[:, None] - spot_mm) ** 2 / sharpened)
            / np.sqrt(2 * np.pi * sharpened)
            for axis, spot_mm in zip(axes, (y, x), strict=True)
        )
        by_layer = np.argsort(layers, kind="stable")
        self.factors = Factors(
            y=_without_tails(gy),
            x=_without_tails(gx),
            depth=_single(np.concatenate(stretches, axis=2)),
            spots=np.column_stack([by_layer, rows[by_layer], columns[by_layer]]).astype(np.uint32),
            layer_starts=np.searchsorted(layers[by_layer], np.arange(len(kernels) + 1)),
        )
        self._products = TableProducts(self.factors)
        first_mm, steps_mm = [axes[0][0], axes[1][0], depths[0]], [step, step, depth_step]
        last = np.array([len(axes[0]), len(axes[1]), len(depths)]) - 2.01
        triples = np.array([first_mm, np.reciprocal(steps_mm), last], np.float32)
        self._axes, self._depth_count = TableAxes(*map(tuple, triples)), len(depths)

    def table(self, weights: Floats) -> Floats:
        return self._products.table(weights.astype(np.float32))

    def stencils(self, view: View, of_let: bool = False) -> Stencils:
        """Where the points read their dose in the table, or that times LET."""
        return _stencils(view, self._axes, of_let * self._depth_count)

    def read(self, table: Floats, view: View, of_let: bool, count: int) -> Floats:
        values = np.zeros(count, np.float32)
        add_values(table, self.stencils(view, of_let), True, values)
        return values

    def read_shifted(
        self, table: Floats, view: View, shifts: Shifts, of_let: bool, count: int
    ) -> Floats:
        """As `read`, with a row for each shift of the view."""
        return read_shifted(table, self._axes, of_let * self._depth_count, view, shifts, count)


def _without_tails(gaussians: Floats) -> Floats:
    is_tail = gaussians < _TAIL * gaussians.max(axis=(1, 2), keepdims=True)
    return np.where(is_tail, 0, gaussians).astype(np.float32)


def _single(factor: Floats) -> Floats:
    """As float32, without the tiny values whose products would slow the processor down."""
    is_tiny = np.abs(factor) < 1e-7 * np.abs(factor).max()
    return np.ascontiguousarray(np.where(is_tiny, 0, factor), np.float32)


@kernel
def _mark_planes(places: Floats, is_read: Mask) -> None:
    """By axis and plane."""
    for n in range(len(places)):
        for axis in range(3):
            plane = int(places[n, axis])
            is_read[axis, plane - 1] = is_read[axis, plane] = True
            is_read[axis, plane + 1] = is_read[axis, plane + 2] = True


@kernel
def _move_down(places: Floats, left_out: Floats) -> None:
    for n in range(len(places)):
        for axis in range(3):
            places[n, axis] -= left_out[axis, np.uint32(places[n, axis])]


def cropped(factors: Factors, stencils: Stencils) -> tuple[Factors, Stencils]:
    """Only that part of the table which the stencils read."""
    lengths = factors.y.shape[1], factors.x.shape[1], factors.depth.shape[2]
    places, is_read = stencils.places.copy(), np.zeros((3, max(lengths)), bool)
    is_read[:, 0] = True  # so that no product is empty
    _mark_planes(places, is_read)
    _move_down(places, np.cumsum(~is_read, axis=1, dtype=np.float32))
    y, x, depth = (
        factor.take(np.flatnonzero(planes), axis)
        for factor, planes, axis in zip(factors[:3], is_read, (1, 1, 2), strict=True)
    )
    return factors._replace(y=y, x=x, depth=depth), stencils._replace(places=places)
