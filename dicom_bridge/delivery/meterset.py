"""Protons and monitor units."""

from collections.abc import Iterator

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import Spots
from dicom_bridge.delivery.settings import Delivery, Machine

_ROUNDING = 1e-6


def protons_per_mu(spots: Spots, machine: Machine) -> Floats | None:
    """Each spot's calibration: the protocol's table, else the input's, else none."""
    if machine.protons_per_mu:
        energies, protons = np.transpose(machine.protons_per_mu)
        return np.interp(spots.energy_mev, energies, protons)
    return spots.protons_per_mu if np.isfinite(spots.protons_per_mu).all() else None


def protons_per_meterset(spots: Spots, machine: Machine) -> tuple[str, Floats]:
    """The dosimeter unit that plans are written in, and each spot's protons per unit."""
    calibration = protons_per_mu(spots, machine)
    return ("NP", np.ones(len(spots))) if calibration is None else ("MU", calibration)


def spot_bounds(spots: Spots, delivery: Delivery, machine: Machine) -> tuple[Floats, Floats]:
    """The least and the most protons that each spot may have in a fraction, if it has any.

    A bound that the protocol states replaces the input's. The input's bounds are in MU, so they
    follow the protocol's calibration where that replaces the input's.
    """
    calibration = protons_per_mu(spots, machine)

    def bound(protons: float | None, mu: float | None, of_input: Floats) -> Floats:
        if mu is not None and calibration is not None:
            return mu * calibration
        if protons is not None:
            return np.full(len(spots), float(protons))
        if calibration is None:
            return of_input
        return of_input * np.nan_to_num(calibration / spots.protons_per_mu, nan=1.0)

    least = bound(delivery.min_spot_protons, delivery.min_spot_mu, spots.min_protons)
    most = bound(delivery.max_spot_protons, delivery.max_spot_mu, spots.max_protons)
    is_barred = spots.max_protons == 0
    return np.where(is_barred, 0, least), np.where(is_barred, 0, most)


def loosened_bounds(spots: Spots, delivery: Delivery, machine: Machine) -> Iterator[str]:
    """A notice for each bound of the protocol that allows spots which the input's does not."""
    least, most = spot_bounds(spots, delivery, machine)
    input_least, input_most = spot_bounds(spots, Delivery(), machine)
    for is_looser, extreme, name in (
        (least < input_least * (1 - _ROUNDING), "smaller", "minMU"),
        (most > input_most * (1 + _ROUNDING), "larger", "maxMU"),
    ):
        if is_looser.any():
            yield (
                f"[delivery] allows {extreme} spots than the machine's {name}, so the machine may "
                f"not deliver these plans. To keep {name}, remove that bound from the protocol."
            )


def as_exported(protons: Floats, spots: Spots, delivery: Delivery, machine: Machine) -> Floats:
    """Protons after the meterset is rounded to DICOM's float32, never across a spot's bound."""
    _, per_unit = protons_per_meterset(spots, machine)
    least, most = spot_bounds(spots, delivery, machine)
    meterset = (protons / per_unit).astype(np.float32)
    fell = (meterset * per_unit < least) & (protons >= least * (1 - 1e-12))
    rose = (meterset * per_unit > most) & (protons <= most * (1 + 1e-12))
    meterset[fell] = np.nextafter(meterset[fell], np.float32(np.inf))
    meterset[rose] = np.nextafter(meterset[rose], np.float32(0))
    return meterset * per_unit
