"""The Bragg peaks that a coarse dose grid hides between its voxels.

A plain pencil beam is fitted to each energy layer's columns of the matrix: a Gaussian across the
beam, times a peak in water-equivalent depth. Unlike the matrix, that model is known at every point.
So a beam's dose at a point is the model's, plus the interpolated difference between the matrix and
the model. At a voxel's centre that is the matrix's own value, however poor the fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from dicom_bridge.anatomy.sampling import places
from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.compiled import kernel
from dicom_bridge.dose.depth import BeamDepths
from dicom_bridge.geometry import cubic
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.case import Case

_SPOTS_FITTED = 6  # of each layer
_RADIUS_MM, _DEPTH_MM = 10.0, 14.0  # round a peak, the voxels that are fitted
_FEWEST_VOXELS = 12
_WORST_FIT = 0.25  # root mean square, over the dose's
_WIDTHS_MM, _SPREADS_MM = (0.7, 12.0), (2.0, 15.0)  # that are credible
_REACH = 4.0  # standard deviations
_WORTH_IT = 0.04  # the share of a ripple of two voxels' period that a peak leaves


def _bragg_curve() -> tuple[Floats, Floats]:
    """Depth past the range in peak widths, and the dose there: the stopping power that the
    Bragg-Kleeman rule gives, blurred by straggling (Bortfeld 1997)."""
    edges, step = np.linspace(-300, 6, 6121, retstep=True)
    energy = np.maximum(-edges, 0) ** (1 / 1.77)
    loss = ndimage.gaussian_filter1d(-np.diff(energy) / step, 1 / step, mode="nearest")
    return edges[1:] - step / 2, loss


_CURVE = _bragg_curve()


class Layer(NamedTuple):
    height: float  # Gy for a weight of 1
    range_mm: float
    width_mm: float  # a standard deviation, along the beam ...
    spread_mm: float  # ... and across it

    def along(self, depth_mm: Floats) -> Floats:
        return self.height * np.interp((depth_mm - self.range_mm) / self.width_mm, *_CURVE)

    def across(self, away_mm: Floats) -> Floats:
        return np.exp(-0.5 * (away_mm / self.spread_mm) ** 2)


def fit_layer(away_mm: Floats, depth_mm: Floats, dose: Floats) -> Layer | None:
    """From voxels round its peak. None if they show no such thing."""
    if len(dose) < _FEWEST_VOXELS:
        return None
    unit = float(dose.max())

    def errors(numbers: Floats) -> Floats:
        layer = Layer(*numbers)
        return layer.along(depth_mm) * layer.across(away_mm) - dose / unit

    start = 1.7, depth_mm[dose > unit / 2].max(), 2.5, 6.0
    with np.errstate(all="ignore"):  # a search that goes astray is not credible below
        numbers, _, found, *_ = optimize.leastsq(
            errors, start, full_output=True, xtol=1e-3, ftol=1e-3
        )
    height, range_mm, width_mm, spread_mm = numbers.tolist()
    is_credible = (
        np.linalg.norm(found["fvec"]) < _WORST_FIT * np.linalg.norm(dose / unit)
        and _WIDTHS_MM[0] < width_mm < _WIDTHS_MM[1]
        and _SPREADS_MM[0] < spread_mm < _SPREADS_MM[1]
        and 0 < range_mm < depth_mm.max() + width_mm
    )
    return Layer(height * unit, range_mm, width_mm, spread_mm) if is_credible else None


def _round_peaks(case: Case, depths: BeamDepths, columns: Indices) -> Iterator[Floats]:
    """For each spot, its voxels round the peak: rows of distance from its ray, depth and dose."""
    for own, matrix in case.influence.pieces(columns):
        x, y, depth = depths.view(case.dose_grid.points_mm(matrix.indices)).T
        for column, start, stop in zip(own, matrix.indptr, matrix.indptr[1:], strict=False):
            part = slice(start, stop)
            away = np.hypot(x[part] - case.spots.x_mm[column], y[part] - case.spots.y_mm[column])
            rows = np.array([away, depth[part], matrix.data[part]])
            rows = rows[:, (away < _RADIUS_MM) & (rows[2] > 0)]
            if rows.size:
                end_mm = rows[1, rows[2] > rows[2].max() / 2].max()
                yield rows[:, np.abs(rows[1] - end_mm) < _DEPTH_MM]


def _fit(case: Case, depths: BeamDepths, columns: Indices) -> Layer | None:
    chosen = np.unique((np.arange(_SPOTS_FITTED) + 0.5) * len(columns) // _SPOTS_FITTED)
    parts = _round_peaks(case, depths, columns[chosen.astype(int)])
    return fit_layer(*np.hstack([np.empty((3, 0)), *parts]))


@kernel
def _add_spots(fluence: Floats, layer: Indices, y: Floats, x: Floats, weights: Floats) -> None:
    for spot in range(len(weights)):
        for j in range(y.shape[1]):
            factor = weights[spot] * y[spot, j]
            if factor != 0:
                for i in range(x.shape[1]):
                    fluence[layer[spot], j, i] += factor * x[spot, i]


@kernel
def _take_spots(fluence: Floats, layer: Indices, y: Floats, x: Floats) -> Floats:
    """The transpose of `_add_spots`."""
    found = np.zeros(len(layer), np.float32)
    for spot in range(len(found)):
        for j in range(y.shape[1]):
            if y[spot, j] != 0:
                total = np.float32(0)
                for i in range(x.shape[1]):
                    total += fluence[layer[spot], j, i] * x[spot, i]
                found[spot] += y[spot, j] * total
    return found


class SpotPeaks(NamedTuple):
    """The linear map from some spots' weights to the model's padded volume of depth, Y and X."""

    along: Floats  # a column for each layer
    layer: Indices  # this and the next have a row for each spot
    y: Floats
    x: Floats

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.along), self.y.shape[1], self.x.shape[1]

    def volume(self, weights: Floats) -> Floats:
        fluence = np.zeros((self.along.shape[1], *self.shape[1:]), np.float32)
        _add_spots(fluence, self.layer, self.y, self.x, weights.astype(np.float32))
        return np.tensordot(self.along, fluence, 1)

    def transposed(self, volume: Floats) -> Floats:
        return _take_spots(np.tensordot(self.along.T, volume, 1), self.layer, self.y, self.x)


def _axis(low: float, high: float, step: float) -> tuple[Floats, Floats]:
    """An axis, and the same with its padding."""
    padded = low + step * np.arange(-cubic.PAD, (high - low) / step + 1 + cubic.PAD)
    return padded[cubic.PAD : -cubic.PAD], padded


class BeamPeaks:
    """The model of one beam. A layer that could not be fitted is left to the matrix alone."""

    def __init__(
        self, case: Case, depths: BeamDepths, fitted: list[tuple[Indices, Layer]], columns: Indices
    ) -> None:
        self._dose_grid, self._depths, self._columns = case.dose_grid, depths, columns
        _, ranges, widths, spreads = np.transpose([layer for _, layer in fitted])
        reach_mm, spots = _REACH * spreads.max(), case.spots
        (x, wide), (y, high) = (
            _axis(mm[columns].min() - reach_mm, mm[columns].max() + reach_mm, spreads.min() / 2)
            for mm in (spots.x_mm, spots.y_mm)
        )
        z, deep = _axis(0, (ranges + _REACH * widths).max(), widths.min() / 2)
        self._grid = Grid(x, y, z)
        self._along = np.array([layer.along(deep) for _, layer in fitted], np.float32).T.copy()
        self._layer = np.zeros(len(columns), int)
        self._y, self._x = (np.zeros((len(columns), len(own)), np.float32) for own in (high, wide))
        for number, (own, layer) in enumerate(fitted):
            rows = np.searchsorted(columns, own)
            self._layer[rows] = number
            for table, axis, mm in ((self._y, high, spots.y_mm), (self._x, wide, spots.x_mm)):
                away = axis - mm[own, None]
                table[rows] = layer.across(away) * (np.abs(away) < _REACH * layer.spread_mm)

    def of(self, columns: Indices) -> SpotPeaks:
        """For some of this beam's columns among the case's."""
        rows = np.searchsorted(self._columns, columns)
        return SpotPeaks(self._along, self._layer[rows], self._y[rows], self._x[rows])

    def places(self, points_mm: Floats) -> Floats:
        """In the model's volume. Where the matrix has no dose to give, nor has the model."""
        found = places(self._grid, self._depths.view(points_mm))
        found[places(self._dose_grid, points_mm)[:, 0] < 0] = -1
        return found


def fit_peaks(case: Case, beam: int, depths: BeamDepths) -> BeamPeaks | None:
    """None if the dose grid is fine enough to show the beam's peaks, or too coarse to fit them."""
    spots, columns = case.spots, case.spots.of_beams((beam,))
    kinds = np.column_stack([spots.energy_mev, spots.focus, spots.shifter_thickness_mm])[columns]
    distinct, numbers = np.unique(kinds, axis=0, return_inverse=True)
    layers = [columns[numbers.ravel() == number] for number in range(len(distinct))]
    typical = _fit(case, depths, layers[len(layers) // 2]) if layers else None
    wavenumber = np.pi / max(case.dose_grid.spacing_mm)
    if typical and np.exp(-0.5 * (wavenumber * typical.width_mm) ** 2) < _WORTH_IT:
        return None
    fitted = [(own, layer) for own in layers if (layer := _fit(case, depths, own))]
    return BeamPeaks(case, depths, fitted, columns) if fitted else None
