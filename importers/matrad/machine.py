"""What an export says of the machine: spot sizes, the nozzle, and monitor units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dicom_bridge.delivery.base_data import BaseData
from dicom_bridge.delivery.beams import Beam, Spots
from importers.mat.values import child, numbers, records, scalar, text

_SAME_ENERGY_MEV = 1e-3
_SAME_CALIBRATION = 1e-4  # relative


def with_machine(
    beams: tuple[Beam, ...], spots: Spots, machine: Mapping[str, Any]
) -> tuple[tuple[Beam, ...], Spots]:
    """Add the spot sizes and the nozzle of matRad's base data, if that has every energy."""
    meta, layers = child(machine, "meta"), records(machine.get("data"))
    name = text(meta.get("machine")).casefold()
    if not layers or any(name and b.machine and b.machine.casefold() != name for b in beams):
        return beams, spots
    energies = np.array([scalar(layer, "energy") or np.nan for layer in layers])
    fwhm = spots.fwhm_mm.copy()
    for energy, focus in np.unique(np.c_[spots.energy_mev, spots.focus], axis=0):
        same = np.flatnonzero(np.abs(energies - energy) < _SAME_ENERGY_MEV)
        if not same.size:
            return beams, spots
        widths = numbers(child(layers[same[0]], "initFocus").get("SisFWHMAtIso"))
        if 1 <= focus <= len(widths) and 0 < (width := widths[int(focus) - 1]) < np.inf:
            fwhm[(spots.energy_mev == energy) & (spots.focus == focus)] = width
    nozzle = scalar(meta, "BAMStoIsoDist") or 0
    if 0 < nozzle < np.inf:
        beams = tuple(replace(beam, nozzle_distance_mm=nozzle) for beam in beams)
    return beams, replace(spots, fwhm_mm=fwhm)


def has_surplus_calibrations(stf: list[Mapping[str, Any]]) -> bool:
    """When matRad thins a ray's layers it keeps all their calibrations, and `dij` takes the first
    few, whichever layers those were for."""
    for ray in (ray for beam in stf for ray in records(beam.get("ray"))):
        per_mu = numbers(ray.get("numParticlesPerMU"))
        if len(per_mu) > len(numbers(ray.get("energy"))) > 0 and np.ptp(per_mu) > 0:
            return True
    return False


def calibration_fault(beams: tuple[Beam, ...], spots: Spots, has_surplus: bool) -> str | None:
    """Why the export's protons per MU cannot be right. They depend on machine and energy alone."""
    known = np.isfinite(spots.protons_per_mu)
    if not known.any():
        return None
    machine = np.unique([beam.machine for beam in beams], return_inverse=True)[1][spots.beam]
    table = np.c_[machine, spots.energy_mev, spots.protons_per_mu][known]
    table = table[np.lexsort(table.T[::-1])]
    steps = np.diff(table, axis=0)
    differs = ~steps[:, :2].any(axis=1) & (steps[:, 2] > 1e-5 * table[1:, 2])
    if differs.any():
        cause = f"dij.numParticlesPerMU has several values for {table[differs.argmax(), 1]:.1f} MeV"
    elif has_surplus:
        cause = "stf has rays with more numParticlesPerMU than energies"
    else:
        return None
    return (
        f"The export's MU calibration is not used, nor its minMU and maxMU: {cause}, as happens "
        "when matRad thins the energy layers. Plans are written in protons unless the protocol "
        "gives [machine] protons_per_mu, or a machine file has MUdata."
    )


def with_mu_data(spots: Spots, machine: BaseData, notices: list[str]) -> Spots:
    """An export's spots, with their machine's calibration and within its bounds too. An export
    that has another calibration keeps that, and its bounds."""
    if not machine.has_mu_data or not all(map(machine.find, np.unique(spots.energy_mev).tolist())):
        return spots
    protons_per_mu, least, most = machine.metersets(spots.energy_mev)
    is_calibrated = np.isfinite(spots.protons_per_mu).all()
    if is_calibrated and not np.allclose(spots.protons_per_mu, protons_per_mu, _SAME_CALIBRATION):
        notice = (
            f"The MUdata in {machine.source} is not used, as the export has another calibration "
            "in dij.numParticlesPerMU. To use it, remove that field, minMU and maxMU from dij."
        )
        if notice not in notices:
            notices.append(notice)
        return spots
    return replace(
        spots,
        protons_per_mu=spots.protons_per_mu if is_calibrated else protons_per_mu,
        min_protons=np.maximum(spots.min_protons, least),
        max_protons=np.minimum(spots.max_protons, most),
    )


def uncalibrated(spots: Spots) -> Spots:
    unknown, zero, unbounded = (np.full(len(spots), value) for value in (np.nan, 0.0, np.inf))
    return replace(spots, protons_per_mu=unknown, min_protons=zero, max_protons=unbounded)
