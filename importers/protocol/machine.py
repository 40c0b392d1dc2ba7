"""The protocol's [machine] and [delivery] tables."""

from dataclasses import fields

import numpy as np

from dicom_bridge.delivery.beams import Spots
from dicom_bridge.delivery.meterset import spot_bounds
from dicom_bridge.delivery.settings import Delivery, Machine
from importers.protocol.table import Table
from importers.protocol.text import ProtocolText

_SHORT_STRING = 16  # DICOM's limit for these IDs
_WIDEST_SPOT_MM = 200
_THICKEST_SLAB_MM = 200
_FARTHEST_MM = 100_000
_MOST_LAYERS = 100_000


def _identifier(table: Table, text: ProtocolText, typed: str | None, what: str) -> str:
    value = text.readings(typed or "")[0]
    if len(value.encode()) > _SHORT_STRING or "\\" in value or not value.isprintable():
        table.complain(f"has a {what} that DICOM cannot hold: at most 16 bytes, no backslash.")
    return value


def _calibration(table: Table) -> tuple[tuple[float, float], ...]:
    rows = sorted(table.pairs("protons_per_mu", "[[70, 5e7], [230, 1.5e8]]") or [])
    if len({energy for energy, _ in rows}) < len(rows):
        table.complain("gives protons_per_mu twice for one energy.")
    return tuple(rows)


def _range_shifters(table: Table, text: ProtocolText) -> tuple[tuple[str, float], ...] | None:
    if "range_shifters" not in table:
        return None
    content = table.values["range_shifters"] or {}
    if not isinstance(content, dict):
        table.complain(
            "has range_shifters that are no table of ID and water-equivalent mm, such as "
            "{ RS20 = 22.8, RS40 = 45.6 }."
        )
        return None
    if table.values.get("range_shifter_id"):
        table.complain("has both range_shifter_id and range_shifters, which has the IDs. Keep one.")
    slabs = []
    for typed, value in content.items():
        key = "thickness"
        entry = Table(f'[machine.range_shifters] "{typed}"', {key: value}, [key], table.problems)
        if not (name := _identifier(entry, text, typed, "name").strip()):
            entry.complain("needs a name.")
        if thickness_mm := entry.number(key, 0, _THICKEST_SLAB_MM):
            slabs.append((name, thickness_mm))
    if len(dict(slabs)) < len(slabs):
        table.complain("has two range_shifters with one ID.")
    return tuple(sorted(slabs))


def _max_field_mm(table: Table) -> tuple[float, float]:
    match table.numbers("max_field_mm"):
        case None:
            pass
        case [width_mm, length_mm] if min(width_mm, length_mm) > 0:
            return width_mm, length_mm
        case _:
            table.complain("needs two positive numbers for max_field_mm: X and Y, in mm.")
    return Machine.max_field_mm


def read_machine(top: Table, text: ProtocolText) -> Machine:
    table = top.table("machine", [field.name for field in fields(Machine)])
    distances = table.numbers("source_distances_mm") or []
    if distances and (len(distances) != 2 or min(distances) < 100):
        table.complain("needs two source_distances_mm, for X and Y, in mm.")
    name, tune, snout, shifter = (
        _identifier(table, text, table.text(key), key)
        for key in ("name", "tune_id", "snout_id", "range_shifter_id")
    )
    return Machine(
        name=name,
        tune_id=tune,
        snout_id=snout,
        snout_position_mm=table.number("snout_position_mm", most=_FARTHEST_MM, open_below=False),
        range_shifter_id=shifter,
        source_distances_mm=tuple(distances),
        protons_per_mu=_calibration(table),
        spot_size_mm=table.number("spot_size_mm", most=_WIDEST_SPOT_MM),
        range_shifters=_range_shifters(table, text),
        max_field_mm=_max_field_mm(table),
    )


def read_delivery(top: Table, spots: Spots, machine: Machine) -> Delivery:
    """A bound that all the input's `spots` share is the default. There may be no spots yet."""
    keys = [field.name for field in fields(Delivery)]
    table = top.table("delivery", keys)
    values = {key: table.number(key, open_below="max" in key) for key in keys if "spot" in key}
    for end, of_input in zip(("min", "max"), spot_bounds(spots, Delivery(), machine), strict=True):
        protons, mu, bounds = f"{end}_spot_protons", f"{end}_spot_mu", np.unique(of_input)
        if mu in table and protons in table:
            table.complain(f"gives both {protons} and {mu}. Keep one.")
        elif 0 < (values[protons] or 0) < 1000 and values[protons] not in bounds:
            table.complain(
                f"has {protons} = {values[protons]:g}. That counts single protons: a matRad "
                f"weight of {values[protons]:g} is {values[protons]:g}e6."
            )
        elif mu not in table and protons not in table and len(bounds) == 1:
            values[protons] = float(bounds[0]) if np.isfinite(bounds[0]) else None
    return Delivery(**values, max_layers=table.count("max_layers", 1, _MOST_LAYERS))
