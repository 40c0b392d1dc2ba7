"""Beams and spots for a patient who has no matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.anatomy.points import Points
from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_SPOTS, check_size
from dicom_bridge.delivery.base_data import FWHM_PER_SIGMA, BaseData, Energy
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.dose.depth import BeamDepths
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.frames import beams_eye_view, machine_angles
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.case import Case
from dicom_bridge.plan.protocol import BeamSettings, Robustness

_POINTS = 15_000  # of each target
_LAYER_MM, _LAYER_PER_PEAK = 3.0, 0.6  # the least spacing, and its share of the peak's 80% width
_SIGMA_PER_SPACING = 0.65  # a narrower focus would ripple
_SHIFTER_STEP_MM, _AIR_GAP_MM = 5.0, 50.0
_SHALLOWEST_PERCENT = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class PlacedBeam:
    beam: Beam
    spots: Spots
    depths_mm: Mapping[str, Floats]  # of each target's points
    reach_mm: tuple[float, float]  # the depths between which the machine can put a peak


def beam_of(machine: BaseData, position: str, angles: Sequence[float], isocentre: Floats) -> Beam:
    """`angles` are the machine's gantry and couch. The transform to matRad's is its own inverse."""
    x, y, z = np.asarray(isocentre, float).tolist()
    named = angles[0] % 360, angles[1] % 360
    return Beam(
        *machine_angles(Beam(*named, (x, y, z), machine.source_distance_mm), position),
        isocentre_mm=(x, y, z),
        source_distance_mm=machine.source_distance_mm,
        machine=machine.name,
        nozzle_distance_mm=machine.nozzle_distance_mm,
        named=named,
    )


def _sigma_in_air(machine: BaseData, mev: float, focus: float) -> float:
    energy = machine.find(mev)
    if energy is None or not 1 <= focus <= energy.foci:
        raise InputError(
            f"The spots are not those of {machine.source}, which lacks focus {focus:g} at "
            f"{mev:.3f} MeV. Give the machine that they were planned for."
        )
    return float(energy.sigma_in_air(int(focus), machine.source_distance_mm))


def spots_of(machine: BaseData | None, table: Floats) -> Spots:
    """From rows of beam, X, Y, energy, focus, and the shifter's thickness and place."""
    beam, x, y, mev, focus, thickness, from_source = table.T.copy()
    layers, layer = np.unique(table[:, 3:5], axis=0, return_inverse=True)
    sigmas = [_sigma_in_air(machine, *own) if machine else np.nan for own in layers.tolist()]
    uncalibrated = np.repeat([[np.nan], [0.0], [np.inf]], len(x), axis=1)
    protons_per_mu, min_protons, max_protons = machine.metersets(mev) if machine else uncalibrated
    return Spots(
        beam=beam.astype(int),
        x_mm=x,
        y_mm=y,
        energy_mev=mev,
        focus=focus.astype(int),
        shifter_id=(thickness > 0).astype(int),
        shifter_thickness_mm=thickness,
        shifter_source_distance_mm=from_source,
        protons_per_mu=protons_per_mu,
        min_protons=min_protons,
        max_protons=max_protons,
        fwhm_mm=FWHM_PER_SIGMA * np.array(sigmas)[layer.ravel()],
    )


def _shifter_mm(lowest: Energy, shallowest_mm: float) -> float:
    """One is needed where even the lowest energy gives the target under half of its peak."""
    if lowest.depth_at(0.5, distal=False) <= shallowest_mm:
        return 0.0
    return _SHIFTER_STEP_MM * float(np.ceil((lowest.peak_mm - shallowest_mm) / _SHIFTER_STEP_MM))


def _spacing_mm(energy: Energy, settings: BeamSettings) -> float:
    width_mm = energy.depth_at(0.8) - energy.depth_at(0.8, distal=False)
    return settings.layer_spacing_mm or max(_LAYER_MM, _LAYER_PER_PEAK * width_mm)


def _layers(
    machine: BaseData, settings: BeamSettings, low_mm: float, high_mm: float
) -> list[Energy]:
    """From the first peak beyond `high_mm` back to the first before `low_mm`, if there are such."""
    peaks = np.array([energy.peak_mm for energy in machine.energies])
    chosen = [min(int(np.searchsorted(peaks, high_mm)), len(peaks) - 1)]
    while chosen[-1] and peaks[chosen[-1]] > low_mm:
        wanted_mm = peaks[chosen[-1]] - _spacing_mm(machine.energies[chosen[-1]], settings)
        chosen.append(int(np.abs(peaks[: chosen[-1]] - wanted_mm).argmin()))
    return [machine.energies[k] for k in chosen]


def _place(
    case: Case,
    settings: BeamSettings,
    errors: Robustness,
    targets_mm: Mapping[str, Floats],
    numbered: tuple[int, Beam],
) -> PlacedBeam:
    """A spot is kept if a target point lies within the margin of it, as the beam sees them."""
    (number, beam), machine, spacing = numbered, case.base_data, settings.spot_spacing_mm
    assert machine is not None
    depths = BeamDepths(
        beam, beams_eye_view(beam, np.vstack([*targets_mm.values()])), case.media()[0]
    )
    views = {name: depths.view(points_mm) for name, points_mm in targets_mm.items()}
    seen = np.hstack([view[1:4] for view in views.values()]).T.astype(float)
    skin_mm = depths.skin_mm(seen[:, :2])
    air_mm, shifter_mm = machine.air_depth_mm(float(np.median(skin_mm))), settings.range_shifter_mm
    if shifter_mm is None:
        shallowest_mm = float(np.percentile(seen[:, 2], _SHALLOWEST_PERCENT))
        shifter_mm = _shifter_mm(machine.energies[0], shallowest_mm + air_mm)
    seen[:, 2] += (before_mm := air_mm + shifter_mm)

    middle = _layers(machine, settings, np.inf, float(np.median(seen[:, 2])))[0]
    sigmas = [middle.sigma_in_air(k + 1, beam.source_distance_mm) for k in range(middle.foci)]
    wide_enough = [own for own in sigmas if own >= _SIGMA_PER_SPACING * spacing]
    sigma_mm = min(wide_enough, default=max(sigmas))
    across_mm = max(spacing, sigma_mm) + errors.setup_mm
    along_mm = 1.5 * _spacing_mm(middle, settings)
    along_mm += errors.range_percent / 100 * (seen[:, 2].max() - before_mm)
    margins = np.array([across_mm, across_mm, along_mm])
    if settings.margin_mm is not None:  # but the nearest spot to each point is kept
        margins = np.maximum(settings.margin_mm, 0.87 * np.array([spacing, spacing, _LAYER_MM]))
    low, high = seen.min(axis=0) - margins, seen.max(axis=0) + margins
    layers = [
        energy
        for energy in _layers(machine, settings, low[2], high[2])
        if energy.depth_at(0.8) > before_mm + 0.5  # else it stops in the shifter
    ]
    x, y = (spacing * np.arange(low[k] // spacing, high[k] // spacing + 2) for k in (0, 1))
    check_size("The candidate spots of one beam", len(x) * len(y) * len(layers), MAX_SPOTS)
    layer, y, x = (own.ravel() for own in np.meshgrid(range(len(layers)), y, x, indexing="ij"))
    about = np.array([(e.peak_mm, e.mev, min(sigmas.index(sigma_mm) + 1, e.foci)) for e in layers])
    peak, mev, focus = about.reshape(-1, 3)[layer.astype(int)].T
    away, _ = KDTree(seen / margins).query(np.c_[x, y, peak] / margins, distance_upper_bound=1)
    place_mm = round(skin_mm.min() - _AIR_GAP_MM) * bool(shifter_mm)
    table = np.column_stack(np.broadcast_arrays(number, x, y, mev, focus, shifter_mm, place_mm))
    nearest, farthest = machine.energies[0].depth_at(0.5, False), machine.energies[-1].depth_at(0.9)
    return PlacedBeam(
        beam=beam,
        spots=spots_of(machine, table[np.isfinite(away)]),
        depths_mm={name: view.depth_mm for name, view in views.items()},
        reach_mm=(max(0.0, nearest - before_mm), farthest - before_mm),
    )


def place_beams(
    case: Case, settings: BeamSettings, targets: Mapping[str, Points], robustness: Robustness | None
) -> list[PlacedBeam]:
    assert case.base_data is not None
    targets_mm = {name: points.thinned(_POINTS).mm for name, points in targets.items()}
    corners = np.vstack([points.mm for points in targets.values()])
    centre = ((corners.min(axis=0) + corners.max(axis=0)) / 2).round(1)
    isocentre = np.array(settings.isocentre_mm or centre)
    if np.abs(corners - isocentre).max() > 0.4 * case.base_data.source_distance_mm:
        raise InputError(
            f"The isocentre is far from the targets, which lie round {centre.tolist()}."
        )
    angles = zip(settings.gantry, settings.couch, strict=True)
    beams = [beam_of(case.base_data, case.anatomy.position, own, isocentre) for own in angles]
    errors = robustness if robustness and robustness.optimise else Robustness(0, 0)
    case.media()  # once, before the threads need it
    return thread_map(partial(_place, case, settings, errors, targets_mm), enumerate(beams))
