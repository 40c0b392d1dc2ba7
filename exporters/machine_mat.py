"""Base data as matRad's `machine`, so that a set keeps the machine that it was planned for."""

from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.base_data import FWHM_PER_SIGMA, GY_MM2_PER_UNIT_Z, BaseData, Energy
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT


def _entry(energy: Energy, machine: BaseData) -> dict[str, Any]:
    foci = range(1, energy.foci + 1)
    at_isocentre = np.array([energy.sigma_in_air(k, machine.source_distance_mm) for k in foci])
    entry = {
        "energy": energy.mev,
        "peakPos": energy.peak_mm,
        "offset": 0.0,
        "depths": energy.depths_mm,
        "Z": energy.dose / GY_MM2_PER_UNIT_Z,
        "initFocus": {
            "dist": energy.air_distances_mm,
            "sigma": energy.air_sigmas_mm,
            "SisFWHMAtIso": FWHM_PER_SIGMA * at_isocentre,
        },
    }
    if machine.has_let:
        entry["LET"] = energy.let
    if "single" in machine.laterals:
        entry["sigma"] = energy.sigma_mm
    if "double" in machine.laterals and energy.double is not None:
        entry |= zip(("sigma1", "sigma2", "weight"), energy.double, strict=True)
    if "multi" in machine.laterals:
        sigmas, shares = energy.gaussians("multi")
        entry |= {"sigmaMulti": sigmas.T, "weightMulti": shares[1:].T}
    if machine.has_mu_data:
        entry["MUdata"] = {
            "numParticlesPerMU": energy.protons_per_mu or PROTONS_PER_WEIGHT,
            "minMU": energy.min_mu,
            "maxMU": energy.max_mu,
        }
    return entry


def machine_record(machine: BaseData, mev: Floats) -> dict[str, Any]:
    """Only these energies, for `scipy.io.savemat`."""
    used = dict.fromkeys(filter(None, map(machine.find, np.unique(mev).tolist())))
    entries = [_entry(energy, machine) for energy in used]
    data = np.empty((1, len(entries)), [(name, object) for name in entries[0]])
    data[0] = [tuple(entry.values()) for entry in entries]
    meta = {
        "machine": machine.name,
        "radiationMode": "protons",
        "SAD": machine.source_distance_mm,
        "BAMStoIsoDist": machine.nozzle_distance_mm,
        "fitAirOffset": machine.included_air_mm,
    }
    return {"meta": meta, "data": data}
