"""matRad's `machine`: the base data that dose is computed from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.delivery import built_in
from dicom_bridge.delivery.base_data import GY_MM2_PER_UNIT_Z, BaseData, Energy
from dicom_bridge.errors import InputError
from importers.mat.values import child, numbers, records, required, scalar, text
from importers.matrad.beams import check_modality

_NOZZLE_MM = 1000.0  # matRad's, where the file does not say


def _energy(entry: Mapping[str, Any], where: str) -> Energy:
    depths, focus = required(entry, "depths", where), child(entry, "initFocus")
    curves = {k: numbers(entry.get(k)) for k in ("LET", "sigma", "sigma1", "sigma2", "weight")}
    double = [curves[k] for k in ("sigma1", "sigma2", "weight")]
    in_air = [required(focus, name, f"{where}.initFocus") for name in ("dist", "sigma")]
    shape = np.shape(focus["sigma"])
    foci = shape[0] if len(shape) == 2 and shape[1] > 1 else 1
    try:
        distances, sigmas = (own.reshape(foci, -1, order="F") for own in in_air)
        return Energy(
            mev=float(required(entry, "energy", where, 1)[0]),
            depths_mm=depths + (scalar(entry, "offset") or 0),
            dose=GY_MM2_PER_UNIT_Z * required(entry, "Z", where),
            let=curves["LET"] if curves["LET"].size else None,
            sigma_mm=curves["sigma"] if curves["sigma"].size else None,
            double=np.array(double) if all(own.size == depths.size for own in double) else None,
            air_distances_mm=distances,
            air_sigmas_mm=sigmas,
        )
    except ValueError as error:
        raise InputError(f"{where} cannot be used: {error}.") from error


def has_depth_doses(machine: Mapping[str, Any]) -> bool:
    """Without them, a `machine` gives only spot sizes."""
    return any("Z" in entry for entry in records(machine.get("data"))[:1])


def read_base_data(machine: Mapping[str, Any], path: Path) -> BaseData:
    meta, entries = child(machine, "meta"), records(machine.get("data"))
    check_modality(meta, "machine")
    if not entries:
        raise InputError("machine.data holds no energy.")
    energies = [_energy(entry, f"machine.data({k})") for k, entry in enumerate(entries, 1)]
    energies.sort(key=lambda energy: energy.mev)
    source_mm = float(required(meta, "SAD", "machine.meta", 1)[0])
    nozzle_mm, air_mm = (
        scalar(meta, "BAMStoIsoDist") or _NOZZLE_MM,
        scalar(meta, "fitAirOffset") or 0,
    )
    if not (source_mm >= 500 and 0 < nozzle_mm < np.inf and np.isfinite(air_mm)):
        raise InputError("machine.meta needs an SAD and a BAMStoIsoDist that are positive, in mm.")
    if (np.diff([energy.peak_mm for energy in energies]) < 0).any():
        raise InputError("machine.data has a higher energy whose peak is less deep.")
    name = text(meta.get("machine")) or text(meta.get("name"))
    found = BaseData(
        name=name,
        source=str(path),
        source_distance_mm=source_mm,
        nozzle_distance_mm=nozzle_mm,
        energies=tuple(energies),
        included_air_mm=air_mm,
        is_built_in=name == built_in.NAME,
    )
    if not found.laterals:
        raise InputError("machine.data has no lateral model that all its energies share.")
    return found
