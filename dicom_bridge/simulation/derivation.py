"""A Monte Carlo beam model from a machine's base data.

The code's own Bragg curves, of a few sharp energies, are known. Against depth over range they
change slowly with energy, so they give the curve of any energy. Each of the machine's curves is
fitted by one of those, blurred and scaled, which gives its mean energy, its spread and its scale.

As in a clinic, dose is that on the axis of an even, square field. By reciprocity, that is one
spot's dose summed over such a square.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares
from scipy.special import erf

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery import physics
from dicom_bridge.delivery.base_data import AIR_STOPPING_POWER, BaseData, Energy, depth_at
from dicom_bridge.simulation.source import BeamModel, Component, Optics, PhaseSpace

Curve = tuple[Floats, Floats]  # depths in mm, and dose in Gy mm^2 for a million protons

FIELD_MM = 100.0
_ANCHORS_MEV = np.round(10 * 1.3 ** np.arange(15), 1)
_NEAR_PEAK_MM = 50.0
_SHARES = np.linspace(0, 1.6, 1601)  # of the range
_SKINS_MM = np.linspace(-300, 0, 7)  # past the isocentre


def range_mm(curve: Curve) -> float:
    """Where the dose has fallen to 80% of its peak."""
    return depth_at(*curve, 0.8)


def share_in_field(variances_mm2: Floats) -> Floats:
    """Of a Gaussian spot."""
    return erf(FIELD_MM / np.sqrt(8 * variances_mm2)) ** 2


def _in_field(energy: Energy) -> Floats:
    """Only a halo reaches beyond the field."""
    if energy.multi is None and energy.double is None:
        return energy.dose
    sigmas_mm, shares = energy.gaussians("double" if energy.multi is None else "multi")
    return energy.dose * (shares * share_in_field(sigmas_mm**2 + 1)).sum(axis=0)


def anchor_energies(energies: Iterable[Energy]) -> list[float]:
    """The sharp energies to simulate, which enclose these."""
    mev = [physics.energy_of(energy.depth_at(0.8)) for energy in energies]
    first, last = np.searchsorted(_ANCHORS_MEV, [0.98 * min(mev), 1.02 * max(mev)])
    first = min(max(first - 1, 0), len(_ANCHORS_MEV) - 3)
    return _ANCHORS_MEV[first : max(last + 1, first + 3)].tolist()


class SharpCurves:
    def __init__(self, curves: Mapping[float, Curve]) -> None:
        ranges = np.array([range_mm(curve) for curve in curves.values()])
        shapes = [
            np.interp(_SHARES * its_range_mm, *curve, right=0) * its_range_mm / mev
            for (mev, curve), its_range_mm in zip(curves.items(), ranges, strict=True)
        ]
        self._log_mev = CubicSpline(np.log(ranges), np.log(list(curves)))
        self._shape = CubicSpline(np.log(ranges), shapes)

    def mev(self, range_mm: float) -> float:
        return float(np.exp(self._log_mev(np.log(range_mm))))

    def curve(self, range_mm: float, spread_mm: float) -> Curve:
        sharp = self._shape(np.log(range_mm)) * self.mev(range_mm) / range_mm
        blur = spread_mm / range_mm / _SHARES[1]
        return _SHARES * range_mm, ndimage.gaussian_filter1d(sharp, blur, mode="nearest")


def _spectrum(sharp: SharpCurves, wanted: Curve) -> tuple[float, float, float]:
    """Mean energy, spread and scale. The spread is fitted by least squares. The range is matched,
    and so is the dose near the peak, of which a target's dose is made."""
    wanted_mm = range_mm(wanted)
    depths = np.linspace(max(wanted[0][0], 0), wanted[0][-1], 600)
    dose = np.interp(depths, *wanted)

    def fitted(spread_mm: float) -> tuple[float, Floats, Floats]:
        mean_mm = 2 * wanted_mm - range_mm(sharp.curve(wanted_mm, spread_mm))
        model_dose = np.interp(depths, *sharp.curve(mean_mm, spread_mm))
        scale = float(model_dose @ dose / (model_dose @ model_dose))
        return mean_mm, model_dose, (scale * model_dose - dose) / dose.max()

    bounds = 1e-3 * wanted_mm, 0.5 * wanted_mm
    fit = least_squares(lambda x: fitted(x[0])[2], 0.02 * wanted_mm, bounds=bounds, diff_step=1e-3)
    spread_mm = float(fit.x[0])
    mean_mm, fitted_dose, _ = fitted(spread_mm)
    is_near = depths > wanted_mm - _NEAR_PEAK_MM
    scale = float(dose[is_near].sum() / fitted_dose[is_near].sum())
    mev_per_mm = (sharp.mev(1.01 * mean_mm) - sharp.mev(0.99 * mean_mm)) / (0.02 * mean_mm)
    return sharp.mev(mean_mm), spread_mm * mev_per_mm, scale


def _optics(machine: BaseData, energy: Energy, focus: int) -> Optics:
    """Those that give the machine's spot size in air, where a patient's skin may be."""
    first_mm = energy.air_distances_mm[focus - 1].min() - machine.source_distance_mm
    skins_mm = np.maximum(_SKINS_MM, min(first_mm, 0))  # the table says nothing before its start
    z = machine.nozzle_distance_mm + skins_mm
    sigmas = np.array(
        [energy.sigma_in_air(focus, machine.source_distance_mm + s) for s in skins_mm]
    )

    def misfit(values: Floats) -> Floats:
        sigma, turn = values[0], values[1] * z / 1000
        return np.sqrt(sigma**2 + 2 * values[2] * sigma * turn + turn**2) - sigmas

    bounds = (0.1, 0.2, -0.99), (np.inf, 100, 0.99)
    sigma, mrad, correlation = least_squares(misfit, (sigmas[0], 2, 0), bounds=bounds).x.tolist()
    return Optics(sigma, mrad / 1000, correlation)


def derive_model(
    machine: BaseData, settings: Iterable[tuple[Energy, int]], sharp: SharpCurves
) -> BeamModel:
    """For some energies and foci. The halo is left to the code's own nuclear interactions."""
    spaces, air_mm = {}, AIR_STOPPING_POWER * machine.included_air_mm
    for energy, focus in settings:
        mean, spread, scale = _spectrum(sharp, (energy.depths_mm + air_mm, _in_field(energy)))
        optics = _optics(machine, energy, focus)
        spaces[energy.mev, focus] = PhaseSpace(
            mean_mev=mean,
            spread_mev=spread,
            components=(Component(1, optics, optics), Component(0, optics, optics)),
            scale=scale,
        )
    return BeamModel(
        nozzle_mm=machine.nozzle_distance_mm,
        magnets_mm=(machine.source_distance_mm,) * 2,
        phase_spaces=spaces,
    )
