"""A beam's pencil-beam dose, with no matrix.

The dose is a table over Y, X and water-equivalent depth, which each point reads at its own ray and
depth. Spots lie on a lattice, and every Gaussian is a mix of a few fixed ones, k. So the table is

    T[Y, X, d] = sum over k, y, x, l of  Gy[Y, k, y] Gx[k, X, x] W[x, y, l] A[l, k, d]

for the weights W of the spots at (x, y) in layer l. W is sparse, so the sum over l is taken spot by
spot, and two dense products follow. The table holds the coefficients of a cubic B-spline, and a
second run of depths holds dose times LET.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.compiled import inlined, kernel
from dicom_bridge.delivery.base_data import depth_at
from dicom_bridge.dose.depth import View
from dicom_bridge.geometry import cubic

_STEP_PER_SIGMA = 0.8  # across the beam and along it; the spline is then right to 0.3%
_DEPTH_STEP_MM = (0.4, 2.0)
_SIGMA_RATIO = 1.5  # at most, between two of the fixed Gaussians
_NEGLIGIBLE = 1e-3  # of a spot's highest dose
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


class Factors(NamedTuple):
    """Gy, Gx and A, and the spots' places in W."""

    y: Floats
    x: Floats
    depth: Floats
    spots: Indices  # a row for each, sorted by y: its number, its x and its layer
    row_starts: Indices  # where those of each y begin, and where the last end


@inlined
def _copy(source: Floats, first: int, to: Floats, first_to: int, count: int) -> None:
    """Unsigned indices let the loop vectorise."""
    for n in range(np.uint64(count)):
        to[np.uint64(first_to) + n] = source[np.uint64(first) + n]


@kernel
def table_of(factors: Factors, weights: Floats) -> Floats:
    gy, gx, along, spots, row_starts = factors
    (tall, basis, rows), (_, wide, columns), deep = gy.shape, gx.shape, along.shape[2]
    by_row, rays = (
        np.empty((basis, rows, wide, deep), np.float32),
        np.empty((columns, deep), np.float32),
    )
    curves, length = along.ravel(), np.uint64(basis * deep)
    all_rays, flat_rays = np.empty(columns * basis * deep, np.float32), rays.ravel()
    for row in range(rows):
        all_rays[:] = 0
        for spot in range(row_starts[row], row_starts[row + 1]):
            weight = weights[spots[spot, 0]]
            if weight != 0:
                ray, curve = np.uint64(spots[spot, 1]) * length, np.uint64(spots[spot, 2]) * length
                for n in range(length):
                    all_rays[ray + n] += weight * curves[curve + n]
        for k in range(basis):
            for column in range(columns):
                _copy(all_rays, (column * basis + k) * deep, flat_rays, column * deep, deep)
            np.dot(gx[k], rays, by_row[k, row])
    table = np.dot(gy.reshape(tall, -1), by_row.reshape(basis * rows, -1))
    return table.reshape(tall, wide, deep)


@kernel
def transposed_table(factors: Factors, table: Floats) -> Floats:
    gy, gx, along, spots, row_starts = factors
    (tall, basis, rows), (_, wide, columns), deep = gy.shape, gx.shape, along.shape[2]
    by_row = np.dot(gy.reshape(tall, -1).T, table.reshape(tall, -1)).reshape(
        basis, rows, wide, deep
    )
    slopes, rays = np.empty(len(spots), np.float32), np.empty((columns, deep), np.float32)
    curves, length = along.ravel(), np.uint64(basis * deep)
    all_rays, flat_rays = np.empty(columns * basis * deep, np.float32), rays.ravel()
    for row in range(rows):
        for k in range(basis):
            np.dot(gx[k].T, by_row[k, row], rays)
            for column in range(columns):
                _copy(flat_rays, column * deep, all_rays, (column * basis + k) * deep, deep)
        for spot in range(row_starts[row], row_starts[row + 1]):
            ray, curve = np.uint64(spots[spot, 1]) * length, np.uint64(spots[spot, 2]) * length
            total = np.float32(0)
            for n in range(length):
                total += all_rays[ray + n] * curves[curve + n]
            slopes[spots[spot, 0]] = total
    return slopes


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
def _stencils(view: View, first: Floats, step: Floats, shape: Indices, offset: int) -> Stencils:
    index, x_mm, y_mm, depth_mm, fluence = view
    kept, places = np.empty_like(index), np.empty((len(index), 3), np.float32)
    gains, count = np.empty_like(fluence), 0
    for n in range(len(index)):
        j, i = (y_mm[n] - first[0]) / step[0], (x_mm[n] - first[1]) / step[1]
        d = (depth_mm[n] - first[2]) / step[2]
        if min(j, i, d) >= 1 and max(j - shape[0], i - shape[1], d - shape[2]) < -2.01:
            places[count, 0], places[count, 1], places[count, 2] = j, i, d + offset
            kept[count], gains[count] = index[n], fluence[n]
            count += 1
    return Stencils(kept[:count], places[:count], gains[:count])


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
        gaps = np.log(max(widest / narrowest, 1.1)) / np.log(_SIGMA_RATIO)
        basis = np.geomspace(narrowest, max(widest, 1.1 * narrowest), max(3, int(gaps + 2))) ** 2
        along = np.einsum("lgd,lgdk->lkd", doses, _mix(variances.clip(*basis[[0, -1]]), basis))
        runs = (
            [along, along * np.array([[spot_kernel.let] for spot_kernel in kernels])]
            if with_let
            else [along]
        )
        runs = [ndimage.spline_filter1d(run, axis=2, mode="nearest") for run in runs]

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
        by_row = np.argsort(rows, kind="stable")
        self.factors = Factors(
            y=_single(gy.transpose(1, 0, 2)),
            x=_single(gx),
            depth=_single(np.concatenate(runs, axis=2)),
            spots=np.column_stack([by_row, columns[by_row], layers[by_row]]).astype(np.int32),
            row_starts=np.searchsorted(rows[by_row], np.arange(len(y) + 1)),
        )
        self._first = np.array([axes[0][0], axes[1][0], depths[0]])
        self._step = np.array([step, step, depth_step])
        self._shape = np.array([len(axes[0]), len(axes[1]), len(depths)])

    def table(self, weights: Floats) -> Floats:
        return table_of(self.factors, weights.astype(np.float32))

    def stencils(self, view: View, of_let: bool = False) -> Stencils:
        """Where the points read their dose in the table, or that times LET."""
        return _stencils(view, self._first, self._step, self._shape, of_let * int(self._shape[2]))

    def read(self, table: Floats, view: View, of_let: bool, count: int) -> Floats:
        stencils, values = self.stencils(view, of_let), np.zeros(count, np.float32)
        values[stencils.numbers] = stencils.gains * cubic.gather(table, stencils.places, True)
        return values


def _single(factor: Floats) -> Floats:
    """As float32, without the tiny values whose products would slow the processor down."""
    is_tiny = np.abs(factor) < 1e-7 * np.abs(factor).max()
    return np.ascontiguousarray(np.where(is_tiny, 0, factor), np.float32)


def cropped(factors: Factors, stencils: Stencils) -> tuple[Factors, Stencils]:
    """Only that part of the table which the stencils read."""
    places, kept = stencils.places.copy(), []
    for axis, length in enumerate((len(factors.y), factors.x.shape[1], factors.depth.shape[2])):
        whole = places[:, axis].astype(np.int32)
        is_read = np.convolve(np.bincount(whole, minlength=length), np.ones(4))[1:-2] > 0
        is_read[0] = True  # so that no product is empty
        places[:, axis] -= np.cumsum(~is_read, dtype=np.float32)[whole]
        kept.append(np.flatnonzero(is_read))
    y, x, depth = (factor.take(kept[axis], axis) for axis, factor in enumerate(factors[:3]))
    return factors._replace(y=y, x=x, depth=depth), stencils._replace(places=places)
