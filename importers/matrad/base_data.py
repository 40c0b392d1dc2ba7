"""matRad's `machine`: the base data that dose is computed from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery import built_in, physics
from dicom_bridge.delivery.base_data import GY_MM2_PER_UNIT_Z, BaseData, Energy
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.errors import InputError
from importers.mat.values import child, first, numbers, records, required, scalar, text
from importers.matrad.beams import check_modality

_NOZZLE_MM = 1000.0  # matRad's, where the file does not say
_NEGLIGIBLE_DOSE = 0.01  # of the peak; below it, LET and the lateral profile may be undefined
_SHARE_ROUNDING = 1e-3
# The share of a proton's energy that a depth dose may hold. Neutrons, photons and the halo beyond
# a chamber take up to a fifth. Analytical curves overshoot: matRad's oldest hold up to 113%.
_LEAST_DEPOSITED, _MOST_DEPOSITED = 0.7, 1.25


def _curve(entry: Mapping[str, Any], name: str, depths: Floats, where: str) -> Floats:
    """A value for each depth, or none. For probabilistic planning, matRad makes `Z` and `LET`
    structs: a sum of Gaussians, mostly beside the table that they were fitted to."""
    where = f"{where}.{name}"
    if not (fit := child(entry, name)):
        values = numbers(entry.get(name))
    elif tables := [key for key in ("profileORG", "doseORG") if numbers(fit.get(key)).size]:
        values, where = numbers(fit[tables[0]]), f"{where}.{tables[0]}"
    elif all(key in fit for key in ("mean", "width", "weight")):
        means = required(fit, "mean", where)
        widths, weights = (required(fit, key, where, len(means)) for key in ("width", "weight"))
        if not widths.all():
            raise InputError(f"{where}.width holds a 0. Give each Gaussian's sigma, in mm.")
        gaussians = np.exp(-0.5 * ((depths[:, None] - means) / widths) ** 2)
        values = gaussians @ (weights / np.sqrt(2 * np.pi * widths**2))
    else:
        raise InputError(
            f"{where} is a struct with neither profileORG, nor the mean, width and weight of "
            "Gaussians. Give it as a value for each depth."
        )
    if values.size not in (0, depths.size):
        raise InputError(
            f"{where} has {values.size} values for {depths.size} depths. Give one for each depth."
        )
    return values


def _filled(curve: Floats, depths: Floats, dose: Floats) -> Floats | None:
    """With its neighbours' values where it is undefined. None if there is dose at such a depth."""
    is_defined = np.isfinite(curve)
    if is_defined.all():
        return curve
    if (dose[~is_defined] >= _NEGLIGIBLE_DOSE * dose.max()).any() or not is_defined.any():
        return None
    return np.interp(depths, depths[is_defined], curve[is_defined])


def _lateral_curve(curve: Floats, depths: Floats, dose: Floats, where: str) -> Floats:
    if (filled := _filled(curve, depths, dose)) is None:
        raise InputError(
            f"{where} is NaN or infinite at a depth that gets dose. Give it a value wherever Z is "
            f"{_NEGLIGIBLE_DOSE:.0%} of its peak or more."
        )
    return filled


def _multi(
    entry: Mapping[str, Any], depths: Floats, dose: Floats, where: str
) -> tuple[Floats, Floats] | None:
    """`sigmaMulti` has a column for each Gaussian. `weightMulti` leaves out the first Gaussian,
    which has the rest of the dose."""

    def rows_of(name: str) -> Floats:
        table = np.atleast_2d(first(entry[name])).astype(float)
        table = table.T if len(table) == len(depths) else table
        if table.ndim != 2 or table.shape[1] != len(depths):
            raise InputError(f"{where}.{name} needs a row for each of the {len(depths)} depths.")
        return np.array([_lateral_curve(row, depths, dose, f"{where}.{name}") for row in table])

    if not all(numbers(entry.get(name)).size for name in ("sigmaMulti", "weightMulti")):
        return None
    sigmas, weights = rows_of("sigmaMulti"), rows_of("weightMulti")
    if len(weights) != len(sigmas) - 1:
        raise InputError(
            f"{where} has {len(sigmas)} Gaussians in sigmaMulti and {len(weights)} in "
            "weightMulti. Give the weights of all but the first, which has the rest of the dose."
        )
    shares = np.vstack([1 - weights.sum(axis=0), weights])
    if (shares[:, dose >= _NEGLIGIBLE_DOSE * dose.max()] < -_SHARE_ROUNDING).any():
        raise InputError(
            f"{where}.weightMulti holds weights that are negative or add up to more than 1. Give "
            "them as shares of the dose at each depth."
        )
    shares = np.maximum(shares, 0)
    return sigmas, shares / shares.sum(axis=0)


def _focus_table(entry: Mapping[str, Any], where: str, is_stored: bool) -> tuple[Floats, Floats]:
    """Distances from the source and sigmas, with a row for each focus."""
    if not (focus := child(entry, "initFocus")):
        raise InputError(
            f"{where} has no initFocus, so the spots' size in air is unknown. Add it, with the "
            "fields dist and sigma."
        )
    distances, sigmas = (required(focus, name, f"{where}.initFocus") for name in ("dist", "sigma"))
    if distances.size != sigmas.size:
        raise InputError(f"{where}.initFocus needs one sigma for each dist, and a row a focus.")
    shape = np.shape(focus["sigma"])
    foci = shape[0] if len(shape) == 2 and shape[1] > 1 else 1
    distances, sigmas = (table.reshape(foci, -1, order="F") for table in (distances, sigmas))
    if is_stored:
        return distances, sigmas
    order = distances.argsort(axis=1)
    return np.take_along_axis(distances, order, 1), np.take_along_axis(sigmas, order, 1)


def _mu_value(entry: Mapping[str, Any], name: str, default: float, where: str) -> float:
    """As in matRad, each field of `MUdata` may be left out."""
    mu_data = child(entry, "MUdata")
    if not mu_data and (numbers(entry.get("MUdata")).any() or text(entry.get("MUdata"))):
        raise InputError(f"{where}.MUdata must be a struct of numParticlesPerMU, minMU and maxMU.")
    values = numbers(mu_data.get(name))
    if values.size > 1 or text(mu_data.get(name)) or child(mu_data, name):
        raise InputError(f"{where}.MUdata.{name} must be one number, for this energy.")
    return float(values[0]) if values.size else default


def _energy(entry: Mapping[str, Any], where: str, is_stored: bool) -> Energy:
    depths = required(entry, "depths", where)
    dose = GY_MM2_PER_UNIT_Z * _curve(entry, "Z", depths, where)
    if not dose.size or not np.isfinite(dose).all():
        raise InputError(f"{where}.Z must hold a finite dose for each depth, in MeV cm^2/g.")
    lateral = {
        name: _lateral_curve(curve, depths, dose, f"{where}.{name}")
        for name in ("sigma", "sigma1", "sigma2", "weight")
        if (curve := _curve(entry, name, depths, where)).size
    }
    double = [lateral[name] for name in ("sigma1", "sigma2", "weight") if name in lateral]
    let = _curve(entry, "LET", depths, where)
    distances, sigmas = _focus_table(entry, where, is_stored)
    other_spelling = _mu_value(entry, "numOfParticlesPerMU", PROTONS_PER_WEIGHT, where)
    protons_per_mu = _mu_value(entry, "numParticlesPerMU", other_spelling, where)
    try:
        return Energy(
            mev=float(required(entry, "energy", where, 1)[0]),
            depths_mm=depths + (scalar(entry, "offset") or 0),
            dose=dose,
            let=_filled(let, depths, dose) if let.size else None,
            sigma_mm=lateral.get("sigma"),
            double=np.array(double) if len(double) == 3 else None,
            multi=_multi(entry, depths, dose, where),
            air_distances_mm=distances,
            air_sigmas_mm=sigmas,
            protons_per_mu=None if protons_per_mu == PROTONS_PER_WEIGHT else protons_per_mu,
            min_mu=_mu_value(entry, "minMU", 0.0, where),
            max_mu=_mu_value(entry, "maxMU", np.inf, where),
        )
    except ValueError as error:
        raise InputError(f"{where} cannot be used: {error}.") from error


def _deposited_mev(energy: Energy) -> float:
    """What one proton leaves in water: the integral of Z over depth, in cm."""
    depths = np.r_[0, energy.depths_mm[energy.depths_mm > 0]]
    dose = np.interp(depths, energy.depths_mm, energy.dose)
    return float(np.trapezoid(dose, depths)) / (10 * GY_MM2_PER_UNIT_Z)


def _implausibilities(energies: Sequence[Energy], source_mm: float) -> Iterator[str]:
    """What can be computed with, but gives a wrong dose. `energies` are in the file's order."""
    for number, energy in enumerate(energies, 1):
        where = f"machine.data({number})"
        # The range gives the energy at the surface, whatever was lost in the nozzle.
        range_mm, deposited = energy.depth_at(0.8), _deposited_mev(energy)
        entering = physics.energy_of(range_mm)
        if not _LEAST_DEPOSITED <= deposited / entering <= _MOST_DEPOSITED:
            yield (
                f"{where}.Z does not conserve energy: it adds up to {deposited:.3g} MeV, but a "
                f"proton with its range of {range_mm:.1f} mm has {entering:.3g} MeV. Give Z in "
                "MeV cm^2/g for one proton, summed across the beam, and depths in mm."
            )
        for focus, distances in enumerate(energy.air_distances_mm, 1):
            if len(distances) < 2 or (np.diff(distances) <= 0).any():
                yield (
                    f"{where}.initFocus.dist needs two or more distances for each focus, all "
                    "different. Give them in mm from the source, so that they span the patient."
                )
            elif not energy.has_sigma_at(focus, source_mm) or distances[-1] < source_mm / 2:
                yield (
                    f"{where}.initFocus.dist runs from {distances[0]:g} to {distances[-1]:g} mm, "
                    f"and does not span the patient, who lies {source_mm:g} mm from the source "
                    "(meta.SAD). Give the distances in mm from the source."
                )


def _check_calibration(energies: Sequence[Energy]) -> None:
    is_calibrated = [energy.protons_per_mu is not None for energy in energies]
    if any(is_calibrated) and not all(is_calibrated):
        raise InputError(
            f"machine.data({is_calibrated.index(False) + 1}) has no MUdata.numParticlesPerMU, or "
            "matRad's placeholder of 1e6, though other energies are calibrated. Calibrate every "
            "energy, or none."
        )


def _first_undefined_let(
    entries: Sequence[Mapping[str, Any]], energies: Sequence[Energy]
) -> int | None:
    """The number, from 1, of the first entry that has a LET which could not be used."""
    for number, (entry, energy) in enumerate(zip(entries, energies, strict=True), 1):
        if energy.let is None and (child(entry, "LET") or numbers(entry.get("LET")).size):
            return number
    return None


def has_depth_doses(machine: Mapping[str, Any]) -> bool:
    """Without them, a `machine` gives only spot sizes."""
    return any("Z" in entry for entry in records(machine.get("data"))[:1])


def read_base_data(
    machine: Mapping[str, Any], path: Path, notices: list[str], is_stored: bool = False
) -> BaseData:
    """A machine that `is_stored` in a set is kept with a notice where another would be refused."""
    meta, entries = child(machine, "meta"), records(machine.get("data"))
    check_modality(meta, "machine")
    if not entries:
        raise InputError("machine.data holds no energy.")
    energies = [
        _energy(entry, f"machine.data({k})", is_stored) for k, entry in enumerate(entries, 1)
    ]
    _check_calibration(energies)
    source_mm = float(required(meta, "SAD", "machine.meta", 1)[0])
    nozzle_mm, air_mm = (
        scalar(meta, "BAMStoIsoDist") or _NOZZLE_MM,
        scalar(meta, "fitAirOffset") or 0,
    )
    if not (source_mm >= 500 and 0 < nozzle_mm < np.inf and np.isfinite(air_mm)):
        raise InputError("machine.meta needs an SAD and a BAMStoIsoDist that are positive, in mm.")
    if fault := next(_implausibilities(energies, source_mm), None):
        if not is_stored:
            raise InputError(fault)
        notices.append(f"{path} was planned with a faulty machine, so its dose is wrong: {fault}")
    if number := _first_undefined_let(entries, energies):
        notices.append(
            f"{path}: machine.data({number}).LET is NaN or infinite at a depth that gets dose, so "
            "the machine's LET is not used. For LET or a variable RBE, give it a value wherever Z "
            f"is {_NEGLIGIBLE_DOSE:.0%} of its peak or more."
        )
        energies = [replace(energy, let=None) for energy in energies]
    energies.sort(key=lambda energy: energy.mev)
    if (np.diff([energy.peak_mm for energy in energies]) < 0).any():
        raise InputError("machine.data has a higher energy whose peak is less deep.")
    name = text(meta.get("machine")) or text(meta.get("name"))
    base_data = BaseData(
        name=name,
        source=str(path),
        source_distance_mm=source_mm,
        nozzle_distance_mm=nozzle_mm,
        energies=tuple(energies),
        included_air_mm=air_mm,
        is_built_in=name == built_in.NAME,
        is_stored=is_stored,
    )
    if not base_data.laterals:
        raise InputError("machine.data has no lateral model that all its energies share.")
    if len({len(energy.multi[0]) for energy in energies if energy.multi}) > 1:
        raise InputError(
            "machine.data has energies whose sigmaMulti differ in their number of Gaussians. Give "
            "all as many, with a weight of 0 for any that an energy lacks."
        )
    if base_data.has_mu_data and energies[0].protons_per_mu is None:
        notices.append(
            f"{path}: MUdata has minMU or maxMU, but no numParticlesPerMU other than matRad's "
            "placeholder of 1e6. As in matRad, these bounds count millions of protons."
        )
    return base_data
