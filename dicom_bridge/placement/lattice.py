"""The lattice of spots and energy layers that covers the targets from one beam."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.capacity import MAX_SPOTS, check_size
from dicom_bridge.delivery.base_data import BaseData, Energy
from dicom_bridge.delivery.settings import BeamSettings
from dicom_bridge.dose.settings import Robustness

_LAYER_MM, _LAYER_PER_PEAK = 3.0, 0.6  # the least spacing, and its share of the peak's 80% width
_SIGMA_PER_SPACING = 0.65  # a narrower focus would ripple
_FEW_SPOTS = 1000  # of one beam; so many take little of a run's time


@dataclass(frozen=True, eq=False, kw_only=True)
class Lattice:
    """A row for each spot."""

    positions_mm: Floats  # X and Y at the isocentre
    energy_mev: Floats
    focus: Floats
    peak_mm: Floats  # the Bragg peak's water-equivalent depth in the patient


def _layer_spacing_mm(energy: Energy, settings: BeamSettings) -> float:
    width_mm = energy.depth_at(0.8) - energy.depth_at(0.8, distal=False)
    return settings.layer_spacing_mm or max(_LAYER_MM, _LAYER_PER_PEAK * width_mm)


def _layers(
    machine: BaseData, settings: BeamSettings, low_mm: float, high_mm: float
) -> list[Energy]:
    """From the first peak beyond `high_mm` back to the first before `low_mm`, if there are such."""
    peaks = np.array([energy.peak_mm for energy in machine.energies])
    chosen = [min(int(np.searchsorted(peaks, high_mm)), len(peaks) - 1)]
    while chosen[-1] and peaks[chosen[-1]] > low_mm:
        wanted_mm = peaks[chosen[-1]] - _layer_spacing_mm(machine.energies[chosen[-1]], settings)
        chosen.append(int(np.abs(peaks[: chosen[-1]] - wanted_mm).argmin()))
    return [machine.energies[k] for k in chosen]


def _chosen(spots: Floats, points: Floats, margins: Floats, widest: Floats) -> Mask:
    """The spots within `margins` of a point; and while those are few, the nearest of the others.

    A field is flat only from two sigmas inside its edge. With a margin of one, the outermost spots
    make up for that with high weights, which raise the dose on the way in. The wider margin costs
    time, so a large field does without it.
    """

    def away(unit: Floats) -> Floats:
        tree = KDTree(points / unit, balanced_tree=False, compact_nodes=False)
        return np.asarray(tree.query(spots / unit, distance_upper_bound=1)[0])

    is_near = np.isfinite(away(margins))
    if np.count_nonzero(is_near) >= _FEW_SPOTS or (widest == margins).all():
        return is_near
    # Equally distant spots come or go together, so that a symmetric target has a symmetric field.
    distances = np.where(is_near, 0, away(widest)).round(2)
    too_far = np.sort(distances)[_FEW_SPOTS] if len(distances) > _FEW_SPOTS else np.inf
    return is_near | (distances < too_far)


def cover(
    target_points: Floats,
    upstream_mm: float,
    machine: BaseData,
    settings: BeamSettings,
    errors: Robustness,
) -> Lattice:
    """Keep each spot that has a target point within the margin of it, as the beam sees them.

    `target_points` has rows of X, Y and depth. `upstream_mm` is the water before the skin.
    """
    points, spacing = target_points + np.array([0, 0, upstream_mm]), settings.spot_spacing_mm
    middle = _layers(machine, settings, np.inf, float(np.median(points[:, 2])))[0]
    sigmas = [middle.sigma_in_air(k + 1, machine.source_distance_mm) for k in range(middle.foci)]
    wide_enough = [sigma for sigma in sigmas if sigma >= _SIGMA_PER_SPACING * spacing]
    sigma_mm = min(wide_enough, default=max(sigmas))
    across_mm = max(spacing, sigma_mm) + errors.setup_mm
    along_mm = 1.5 * _layer_spacing_mm(middle, settings)
    along_mm += errors.range_percent / 100 * target_points[:, 2].max()
    margins = np.array([across_mm, across_mm, along_mm])
    widest = margins + np.array([sigma_mm, sigma_mm, 0])
    if settings.margin_mm is not None:  # but the nearest spot to each point is kept
        least = 0.87 * np.array([spacing, spacing, _LAYER_MM])
        margins = widest = np.maximum(settings.margin_mm, least)
    low, high = points.min(axis=0) - widest, points.max(axis=0) + widest
    layers = [
        energy
        for energy in _layers(machine, settings, low[2], high[2])
        if energy.depth_at(0.8) > upstream_mm + 0.5  # else it stops in the shifter
    ]
    x, y = (spacing * np.arange(low[k] // spacing, high[k] // spacing + 2) for k in (0, 1))
    check_size("The candidate spots of one beam", len(x) * len(y) * len(layers), MAX_SPOTS)
    layer, y, x = (axis.ravel() for axis in np.meshgrid(range(len(layers)), y, x, indexing="ij"))
    about = np.array([(e.peak_mm, e.mev, min(sigmas.index(sigma_mm) + 1, e.foci)) for e in layers])
    peak, mev, focus = about.reshape(-1, 3)[layer.astype(int)].T
    is_near = _chosen(np.c_[x, y, peak], points, margins, widest)
    return Lattice(
        positions_mm=np.c_[x, y][is_near],
        energy_mev=mev[is_near],
        focus=focus[is_near],
        peak_mm=peak[is_near] - upstream_mm,
    )
