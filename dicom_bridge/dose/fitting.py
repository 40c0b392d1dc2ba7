"""Holding pencil beams against a sample of a matrix's columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.delivery import physics
from dicom_bridge.delivery.base_data import depth_at
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.depth import BeamDepths
from dicom_bridge.dose.kernels import Kernels, Layer, layers_of
from dicom_bridge.dose.pencil import SpotKernel

_SPOTS_PER_LAYER = 10
_ENTRIES_PER_LAYER = 3000
_FAINT = 0.02  # of a spot's highest entry: what is under it may have been cut off
_WIDTHS_MM, _SIGMAS_MM = (0.5, 15.0), (1.5, 30.0)  # that are credible
_WORST_FIT = 0.5


class Column(NamedTuple):
    """One spot's entries."""

    layer: Layer
    skin_mm: float
    squared_mm2: Floats  # the distance from its ray, squared
    depth_mm: Floats
    dose: Floats

    @property
    def end_mm(self) -> float:
        return float(self.depth_mm[self.dose > self.dose.max() / 2].max())


def sampled_spots(case: Case) -> Indices:
    """Some of each layer, spread over all the beams."""
    _, layer = layers_of(case.spots, np.arange(len(case.spots)))
    order, counts = np.argsort(layer, kind="stable"), np.bincount(layer)
    turns = (np.arange(_SPOTS_PER_LAYER) + 0.5) / _SPOTS_PER_LAYER
    return np.unique(order[(np.cumsum(counts) - counts + turns[:, None] * counts).astype(int)])


def read_columns(case: Case, columns: Indices, depths: BeamDepths) -> Iterator[Column]:
    """The ascending `columns` are of one beam."""
    assert case.influence is not None
    spots = case.spots
    for spot_numbers, matrix in case.influence.pieces(columns):
        layers, layer = layers_of(spots, spot_numbers)
        spots_mm = spots.positions_mm(spot_numbers)
        for k, ((x, y), skin_mm) in enumerate(zip(spots_mm, depths.skin_mm(spots_mm), strict=True)):
            entries = slice(*matrix.indptr[k : k + 2])
            dose = matrix.data[entries]
            strong = np.flatnonzero(dose > _FAINT * dose.max(initial=0))
            view = depths.view(case.dose_grid.points_mm(matrix.indices[entries][strong]))
            if view.numbers.size:
                squared = ((view.x_mm - x) ** 2 + (view.y_mm - y) ** 2) / view.fluence
                yield Column(
                    layers[layer[k]], skin_mm, squared, view.depth_mm, dose[strong[view.numbers]]
                )


def range_error_mm(columns: Iterable[Column]) -> float:
    """How far the spots typically end from where their energy should take them."""
    errors = [c.end_mm + c.layer.shifter_mm - physics.range_of(c.layer.mev) for c in columns]
    return float(np.mean(np.abs(errors))) if errors else 0.0


class Agreement(NamedTuple):
    """Of a typical spot."""

    misfit: float  # the root mean square of the differences, over that of the matrix
    scale: float  # the matrix's dose over the pencil beam's


def agreement(source: Kernels, columns: Sequence[Column]) -> Agreement:
    comparisons = []
    for column in columns:
        dose = source.kernel(column.layer, column.skin_mm).dose_at(
            column.squared_mm2, column.depth_mm
        )
        misfit = np.linalg.norm(dose - column.dose) / np.linalg.norm(column.dose)
        comparisons.append((misfit, column.dose.sum() / max(dose.sum(), 1e-6 * column.dose.sum())))
    return (
        Agreement(*np.median(comparisons, axis=0).tolist()) if comparisons else Agreement(1.0, 1.0)
    )


def _curves(depths_mm: Floats, range_mm: float, width_mm: float) -> Floats:
    """The two terms of Bortfeld's Bragg curve, and a level plateau."""
    powers = 1 / physics.EXPONENT - 1, 0.0, 1 / physics.EXPONENT
    return np.array(
        [physics.blurred_power(range_mm - depths_mm, width_mm, power) for power in powers]
    )


def _variance(depths_mm: Floats, range_mm: float, entry_mm: float, peak_mm: float) -> Floats:
    part = np.minimum(depths_mm / max(range_mm, 1.0), 1)
    return entry_mm**2 + (peak_mm**2 - entry_mm**2) * part**2


def fit_kernel(squared_mm2: Floats, depth_mm: Floats, dose: Floats) -> SpotKernel | None:
    """A Gaussian that widens with depth, times a Bragg curve. None if the entries show none.

    The search is over the range, the peak's width and two sigmas. The curve's terms are linear.
    """
    unit = float(np.linalg.norm(dose))
    if len(dose) < 20:
        return None

    def credible(numbers: Floats) -> tuple[float, float, float, float]:
        range_mm, width_mm, entry_mm, peak_mm = numbers.tolist()
        width_mm = min(max(width_mm, _WIDTHS_MM[0]), _WIDTHS_MM[1])
        entry_mm, peak_mm = np.clip([entry_mm, peak_mm], *_SIGMAS_MM).tolist()
        return min(max(range_mm, -10.0), 600.0), width_mm, entry_mm, peak_mm

    def solved(numbers: Floats) -> tuple[Floats, Floats]:
        range_mm, width_mm, *sigmas = credible(numbers)
        variance = _variance(depth_mm, range_mm, *sigmas)
        across = np.exp(-0.5 * squared_mm2 / variance) / (2 * np.pi * variance)
        terms = _curves(depth_mm, range_mm, width_mm) * across
        heights = np.linalg.lstsq(terms @ terms.T, terms @ dose, rcond=1e-12)[0]
        return heights, (heights @ terms - dose) / unit

    sigma_mm = float(np.sqrt(dose @ squared_mm2 / dose.sum() / 2))
    end_mm = float(np.percentile(depth_mm[dose > 0.4 * dose.max()], 98))
    numbers = optimize.leastsq(
        lambda parameters: solved(parameters)[1],
        (end_mm + 0.1, 3, sigma_mm, sigma_mm),
        xtol=1e-3,
        ftol=1e-3,
        full_output=True,
        epsfcn=1e-8,
    )[0]
    (heights, errors), (range_mm, width_mm, *sigmas) = solved(numbers), credible(numbers)
    depths = np.arange(0, max(range_mm, 0) + 5 * width_mm, width_mm / 4)
    curve = np.maximum(heights @ _curves(depths, range_mm, width_mm), 0)
    if not np.linalg.norm(errors) < _WORST_FIT or not curve.any():
        return None
    return SpotKernel(
        depths_mm=depths,
        dose=curve,
        let=physics.dose_averaged_let(depth_at(depths, curve, 0.8) - depths, width_mm),
        variances=_variance(depths, range_mm, *sigmas)[None],
        shares=np.ones((1, len(depths))),
    )


_NO_DOSE = SpotKernel(
    depths_mm=np.arange(2.0),
    dose=np.zeros(2),
    let=np.zeros(2),
    variances=np.ones((1, 2)),
    shares=np.ones((1, 2)),
)


@dataclass(frozen=True, eq=False)
class FittedKernels:
    """A layer that could not be fitted has no pencil beam, and is left to the matrix."""

    kernels: Mapping[Layer, SpotKernel | None]

    def kernel(self, layer: Layer, skin_mm: float) -> SpotKernel:
        return self.kernels.get(layer) or _NO_DOSE

    @staticmethod
    def fit(columns: Sequence[Column]) -> "FittedKernels":
        by_layer: dict[Layer, list[Floats]] = {}
        for column in columns:
            by_layer.setdefault(column.layer, []).append(np.array(column[2:], float))
        kernels = {}
        for layer, parts in by_layer.items():
            entries = np.hstack(parts)
            drawn = np.random.default_rng(0).permutation(entries.shape[1])[:_ENTRIES_PER_LAYER]
            kernels[layer] = fit_kernel(*entries[:, drawn])
        return FittedKernels(kernels)
