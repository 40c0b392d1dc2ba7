"""A proton machine made from formulae. It is no real machine."""

from functools import cache

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery import physics
from dicom_bridge.delivery.base_data import GY_MM2_PER_UNIT_Z, BaseData, Energy

NAME = "NoRealMachine"
CAVEAT = (
    "The dose is that of the built-in proton machine, which is made from formulae and is no real "
    "machine. For yours, add its matRad base data to the inputs."
)

# What a designer would choose
_RANGES_MM = np.arange(41.0, 351.0)  # 70 to 237 MeV
_SOURCE_MM, _NOZZLE_MM = 2500.0, 500.0
_RIPPLE_FILTER_MM = 2.2  # the spread that it adds to the range
_SIGMA_AT_NOZZLE_MM = 4.0
_DIVERGENCE_RAD_MEV = 0.5

# Bortfeld (Med Phys 24, 1997): protons lost to nuclei for each mm, and the share of their energy
# that stays
_LOST, _ABSORBED = 0.0012, 0.6
# Secondary protons carry this share of that forward, and so build up over this share of the range.
_CARRIED, _BUILD_UP = 0.75, 0.15


def _depth_dose(left_mm: Floats, range_mm: float, width_mm: float) -> Floats:
    """Bortfeld's curve, but with a fluence that falls exponentially, and with build-up."""
    p, depths_mm = physics.EXPONENT, range_mm - left_mm
    nuclear = _LOST * _ABSORBED * p * (1 - _CARRIED * np.exp(-depths_mm / (_BUILD_UP * range_mm)))
    curve = physics.blurred_power(left_mm, width_mm, 1 / p - 1)
    curve += nuclear * physics.blurred_power(left_mm, width_mm, 1 / p)
    mev_per_mm = curve * np.exp(-_LOST * depths_mm) / (p * physics.ALPHA ** (1 / p))
    return 10 * GY_MM2_PER_UNIT_Z * mev_per_mm


def _halo(depths_mm: Floats, range_mm: float) -> tuple[Floats, Floats]:
    """The sigma and the share of the nuclear halo (Soukup et al., Phys Med Biol 50, 2005)."""
    z, r = np.minimum(depths_mm, range_mm), range_mm
    sigma = 2.85 + 0.0014 * r * np.log(z + 3) + 0.06 * z - 7.4e-5 * z**2
    sigma -= 0.22 * r / (z - r - 5) ** 2
    share = 0.052 * np.log(1.13 + z / (11.2 - 0.023 * r)) - 1.61e-9 * z * (r + 3) ** 2
    share += 0.35 * (0.0017 * r**2 - r) / ((r + 3) ** 2 - z**2)
    return sigma, np.maximum(share, 0)


def _energy(range_mm: float) -> Energy:
    mev = round(physics.energy_of(range_mm), 3)
    width_mm = float(np.hypot(0.12 * (range_mm / 10) ** 0.935, _RIPPLE_FILTER_MM))
    near_peak = np.arange(-8 * width_mm, 4.5 * width_mm, 0.5) + range_mm
    depths = np.r_[np.arange(0, near_peak[0] - 1, 2), near_peak]
    core = physics.scatter_sigma_mm(depths, range_mm)
    halo, share = _halo(depths, range_mm)
    from_nozzle = np.linspace(0, 2 * _NOZZLE_MM, 11)[None]
    return Energy(
        mev=mev,
        depths_mm=depths,
        dose=_depth_dose(range_mm - depths, range_mm, width_mm),
        let=physics.dose_averaged_let(range_mm - depths, width_mm),
        sigma_mm=core,
        double=np.array([core, np.hypot(core, halo), share]),
        air_distances_mm=_SOURCE_MM - _NOZZLE_MM + from_nozzle,
        air_sigmas_mm=np.hypot(_SIGMA_AT_NOZZLE_MM, from_nozzle * _DIVERGENCE_RAD_MEV / mev),
    )


@cache
def built_in_machine() -> BaseData:
    return BaseData(
        name=NAME,
        source="the built-in machine",
        source_distance_mm=_SOURCE_MM,
        nozzle_distance_mm=_NOZZLE_MM,
        energies=tuple(map(_energy, _RANGES_MM.tolist())),
        is_built_in=True,
    )
