"""Whether the protocol's [machine] and [delivery] tables fit the spots."""

from collections.abc import Iterator, Sequence

import numpy as np

from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.delivery.meterset import protons_per_mu, spot_bounds
from dicom_bridge.delivery.nozzle import STAND_IN_SNOUT_POSITION_MM, STAND_IN_SPOT_SIZE_MM
from dicom_bridge.delivery.settings import Delivery, Machine


def machine_faults(spots: Spots, machine: Machine, delivery: Delivery) -> Iterator[str]:
    low, high, rows = spots.energy_mev.min(), spots.energy_mev.max(), machine.protons_per_mu
    if rows and (low < rows[0][0] - 1e-6 or high > rows[-1][0] + 1e-6):
        yield (
            f"[machine] has protons_per_mu for {rows[0][0]:g} to {rows[-1][0]:g} MeV, but the "
            f"spots have {low:.2f} to {high:.2f} MeV. Extend the table: it is not extrapolated."
        )
    thicknesses = sorted(set(spots.shifter_thickness_mm.tolist()) - {0.0})
    if machine.range_shifter_id and len(thicknesses) > 1:
        yield (
            f"[machine] gives one range_shifter_id, but the beams use {len(thicknesses)} shifters. "
            "Name each in range_shifters."
        )
    lacking = [mm for mm in thicknesses if machine.shifter_of(mm) is None]
    if machine.range_shifters is not None and lacking:
        yield (
            f"[machine] has no slab of {lacking[0]:g} mm in range_shifters, but the beams use one. "
            "Add it, or plan with one that is there."
        )
    for key in "min_spot_mu", "max_spot_mu":
        if getattr(delivery, key) is not None and protons_per_mu(spots, machine) is None:
            yield (
                f"[delivery] gives {key}, which needs [machine] protons_per_mu: the input has none."
            )
    least, most = spot_bounds(spots, delivery, machine)
    if (least > most).any():
        yield "[delivery] leaves the smallest spot above the largest."


def machine_notices(beams: Sequence[Beam], spots: Spots, machine: Machine) -> Iterator[str]:
    computed_mm = beams[0].source_distance_mm
    if any(abs(mm / computed_mm - 1) > 0.01 for mm in machine.source_distances_mm):
        yield (
            f"The dose is computed with the source at {computed_mm:g} mm. With the protocol's "
            "source distances, spots diverge differently from the dose that is exported."
        )
    stand_ins = []
    if machine.spot_size_mm is None and np.isnan(spots.fwhm_mm).any():
        stand_ins.append(f"spot_size_mm = {STAND_IN_SPOT_SIZE_MM:g}")
    if machine.snout_position_mm is None and any(b.nozzle_distance_mm is None for b in beams):
        stand_ins.append(f"snout_position_mm = {STAND_IN_SNOUT_POSITION_MM:g}")
    if stand_ins:
        yield (
            "The RT Ion Plans hold stand-ins for what the export does not say: "
            f"{', '.join(stand_ins)}. No dose depends on them. Give your machine's values under "
            "[machine]."
        )
