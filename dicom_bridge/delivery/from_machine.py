"""A machine's beams and spots, from their angles and places."""

from collections.abc import Sequence

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.base_data import FWHM_PER_SIGMA, BaseData
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.delivery.frames import machine_angles
from dicom_bridge.errors import InputError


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
    sigmas = [_sigma_in_air(machine, *layer) if machine else np.nan for layer in layers.tolist()]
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
