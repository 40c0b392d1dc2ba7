"""The protocol's [machine] and [delivery] tables."""

from dataclasses import fields

import numpy as np

from dicom_bridge.delivery.meterset import loosened_bounds, protons_per_mu, spot_bounds
from dicom_bridge.delivery.nozzle import STAND_IN_SNOUT_POSITION_MM, STAND_IN_SPOT_SIZE_MM
from dicom_bridge.plan.case import Case
from dicom_bridge.plan.protocol import Delivery, Machine
from importers.protocol.table import Table
from importers.protocol.text import ProtocolText

_SHORT_STRING = 16  # DICOM's limit for these IDs
_WIDEST_SPOT_MM = 200
_FARTHEST_MM = 100_000


def _identifier(table: Table, text: ProtocolText, key: str) -> str:
    value = text.readings(table.text(key) or "")[0]
    if len(value.encode()) > _SHORT_STRING or "\\" in value or not value.isprintable():
        table.complain(f"has a {key} that DICOM cannot hold: at most 16 bytes, no backslash.")
    return value


def _calibration(table: Table, case: Case) -> tuple[tuple[float, float], ...]:
    rows = sorted(table.pairs("protons_per_mu", "[[70, 5e7], [230, 1.5e8]]") or [])
    low, high = case.spots.energy_mev.min(), case.spots.energy_mev.max()
    if len({energy for energy, _ in rows}) < len(rows):
        table.complain("gives protons_per_mu twice for one energy.")
    elif rows and (low < rows[0][0] - 1e-6 or high > rows[-1][0] + 1e-6):
        table.complain(
            f"has protons_per_mu for {rows[0][0]:g} to {rows[-1][0]:g} MeV, but the spots have "
            f"{low:.2f} to {high:.2f} MeV. Extend the table: it is not extrapolated."
        )
    return tuple(rows)


def _stand_ins(case: Case, machine: Machine) -> list[str]:
    """The keys for which neither the protocol nor the export has a value."""
    keys = []
    if machine.spot_size_mm is None and np.isnan(case.spots.fwhm_mm).any():
        keys.append(f"spot_size_mm = {STAND_IN_SPOT_SIZE_MM:g}")
    if machine.snout_position_mm is None and any(b.nozzle_distance_mm is None for b in case.beams):
        keys.append(f"snout_position_mm = {STAND_IN_SNOUT_POSITION_MM:g}")
    return keys


def read_machine(top: Table, text: ProtocolText, case: Case, notices: list[str]) -> Machine:
    table = top.table("machine", [field.name for field in fields(Machine)])
    distances = table.numbers("source_distances_mm") or []
    computed = case.beams[0].source_distance_mm
    if distances and (len(distances) != 2 or min(distances) < 100):
        table.complain("needs two source_distances_mm, for X and Y, in mm.")
    elif any(abs(distance / computed - 1) > 0.01 for distance in distances):
        notices.append(
            f"The dose is computed with the source at {computed:g} mm. With the protocol's "
            "source distances, spots diverge differently from the dose that is exported."
        )
    name, tune, snout, shifter = (
        _identifier(table, text, key) for key in ("name", "tune_id", "snout_id", "range_shifter_id")
    )
    thicknesses = set(case.spots.shifter_thickness_mm.tolist()) - {0.0}
    if shifter and len(thicknesses) > 1:
        table.complain(
            f"gives one range_shifter_id, but the beams use {len(thicknesses)} shifters."
        )
    machine = Machine(
        name=name,
        tune_id=tune,
        snout_id=snout,
        snout_position_mm=table.number("snout_position_mm", most=_FARTHEST_MM, open_below=False),
        range_shifter_id=shifter,
        source_distances_mm=tuple(distances),
        protons_per_mu=_calibration(table, case),
        spot_size_mm=table.number("spot_size_mm", most=_WIDEST_SPOT_MM),
    )
    if keys := _stand_ins(case, machine):
        notices.append(
            f"The RT Ion Plans hold stand-ins for what the export does not say: {', '.join(keys)}. "
            "No dose depends on them. Give your machine's values under [machine]."
        )
    return machine


def read_delivery(top: Table, case: Case, machine: Machine, notices: list[str]) -> Delivery:
    keys = [field.name for field in fields(Delivery)]
    table = top.table("delivery", keys)
    values = {key: table.number(key, open_below=key.startswith("max")) for key in keys}
    input_bounds = spot_bounds(case.spots, Delivery(), machine)
    for end, of_export in zip(("min", "max"), input_bounds, strict=True):
        protons, mu = f"{end}_spot_protons", f"{end}_spot_mu"
        if mu in table and protons in table:
            table.complain(f"gives both {protons} and {mu}. Keep one.")
        elif mu in table and protons_per_mu(case.spots, machine) is None:
            table.complain(f"gives {mu}, which needs [machine] protons_per_mu: the input has none.")
        elif 0 < (values[protons] or 0) < 1000 and values[protons] != of_export[0]:
            table.complain(
                f"has {protons} = {values[protons]:g}. That counts single protons: a matRad "
                f"weight of {values[protons]:g} is {values[protons]:g}e6."
            )
        elif mu not in table and protons not in table and np.isfinite(of_export[0]):
            values[protons] = float(of_export[0]) if np.ptp(of_export) == 0 else None
    delivery = Delivery(**values)
    least, most = spot_bounds(case.spots, delivery, machine)
    if (least > most).any():
        table.complain("leaves the smallest spot above the largest.")
    notices += loosened_bounds(case.spots, delivery, machine)
    return delivery
