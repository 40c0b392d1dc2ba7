"""Protons in water, by formula. Lengths are in mm and energies in MeV."""

from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from dicom_bridge.arrays import Floats

# The Bragg-Kleeman rule: range = ALPHA energy^EXPONENT
ALPHA, EXPONENT = 0.022, 1.77
_PROTON_MEV = 938.272
_RADIATION_LENGTH_MM = 360.8


def range_of(mev: Any) -> Any:
    return ALPHA * mev**EXPONENT


def energy_of(range_mm: Any) -> Any:
    return (range_mm / ALPHA) ** (1 / EXPONENT)


@cache
def _blurred_table(power: float) -> tuple[Floats, Floats]:
    edges, step = np.linspace(-40, 8, 2401, retstep=True)
    means = -np.diff(np.maximum(-edges, 0) ** (power + 1)) / (step * (power + 1))
    blurred = ndimage.gaussian_filter1d(means, 1 / step, mode="nearest", truncate=6)
    return edges[1:] - step / 2, blurred


def blurred_power(left_mm: Floats, width_mm: float, power: float) -> Floats:
    """r^power for a residual range r > 0 and else zero, averaged over a Gaussian spread of ranges.

    This is the parabolic cylinder function in Bortfeld's Bragg curve (Med Phys 24, 1997).
    """
    near = width_mm**power * np.interp(-left_mm / width_mm, *_blurred_table(power), right=0)
    return np.where(left_mm > 30 * width_mm, np.maximum(left_mm, 1e-9) ** power, near)


def dose_averaged_let(left_mm: Floats, width_mm: float) -> Floats:
    """<S^2> / <S> of the primary protons, in keV/um (Wilkens and Oelfke, Med Phys 30, 2003).
    The last 2 um of a track are left out of S^2, where the rule for the range fails."""
    left_mm, power = np.maximum(left_mm, -4 * width_mm), 1 / EXPONENT - 1
    stopping = ALPHA ** (-1 / EXPONENT) / EXPONENT
    gaussian = np.exp(-0.5 * (left_mm / width_mm) ** 2) / (np.sqrt(2 * np.pi) * width_mm)
    last = 0.002 ** (2 * power + 1) * (1 / (2 * power + 1) - EXPONENT**2)
    squares = blurred_power(left_mm, width_mm, 2 * power) - last * gaussian
    return stopping * squares / blurred_power(left_mm, width_mm, power)


def scatter_sigma_mm(depths_mm: Floats, range_mm: float) -> Floats:
    """Multiple Coulomb scattering: Preston and Koehler's curve, up to 2.3% of the range."""
    left = np.clip(1 - depths_mm / range_mm, 1e-9, 1)
    shape = -2 * left**2 * np.log(left) + 3 * (1 - left) ** 2 - 2 * (1 - left)
    return (0.02275 * range_mm + 1.2085e-6 * range_mm**2) * np.sqrt(np.maximum(shape, 0))


def air_gap_variance(range_mm: float, slab_mm: float, gap_mm: float, depths_mm: Floats) -> Floats:
    """What a gap between a range shifter and the skin adds to a spot's variance, in mm^2.

    With T the scattering power by Highland's formula, a slice of the slab at a distance s from the
    point adds T s^2. The gap lengthens s.
    """
    step = min(slab_mm, 0.97 * range_mm) / 64
    inside = step * (np.arange(64) + 0.5)
    mev = energy_of(range_mm - inside)
    momentum_speed = mev * (mev + 2 * _PROTON_MEV) / (mev + _PROTON_MEV)
    thickness = 1 + np.log10(slab_mm / _RADIATION_LENGTH_MM) / 9
    angles = (14.1 * thickness / momentum_speed) ** 2 * step / _RADIATION_LENGTH_MM
    return gap_mm * (angles.sum() * (gap_mm + 2 * depths_mm) + 2 * angles @ (slab_mm - inside))
