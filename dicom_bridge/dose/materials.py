"""From a stated density to a stopping power, through materials of known composition."""

import numpy as np

from dicom_bridge.anatomy.structures import Density

# Mass density in g/cc, the ratio Z/A, and the mean excitation energy I in eV
_WATER = 1.0, 0.5551, 75.0
_MATERIALS = {
    "water": _WATER,
    "PMMA": (1.19, 0.5394, 74.0),
    "cortical bone": (1.85, 0.5213, 106.4),
    "aluminium": (2.699, 0.4818, 166.0),
    "titanium": (4.54, 0.4595, 233.0),
    "iron": (7.874, 0.4656, 286.0),
    "silver": (10.5, 0.4357, 470.0),
    "gold": (19.32, 0.4011, 790.0),
}
# For protons of 150 MeV: (v / c)^2, and 2 m c^2 (beta gamma)^2 in eV
_BETA_SQUARED, _LARGEST_TRANSFER_EV = 0.2567, 353_000.0


def stopping_power_of(density: Density) -> float:
    """The stopping power, relative to water, of the material that has this density.

    By Bethe's formula it is the relative electron density times L(I) / L(I of water), where
    L(I) = ln(largest transfer / I) - beta^2. Anything lighter than water is taken as thin water.
    """
    if density.quantity == "stopping power":
        return density.value
    mass, z_over_a, excitation_ev = np.transpose(list(_MATERIALS.values()))
    electrons = mass * z_over_a / _WATER[1]
    logarithm = np.log(_LARGEST_TRANSFER_EV / excitation_ev) - _BETA_SQUARED
    powers = electrons * logarithm / logarithm[0]
    densities = mass if density.quantity == "mass density" else electrons
    return density.value * float(np.interp(density.value, densities, powers / densities))
