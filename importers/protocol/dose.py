"""The protocol's [dose] table."""

import re
from dataclasses import fields
from pathlib import Path

import numpy as np

from dicom_bridge.dose.medium import HuTable
from dicom_bridge.plan.case import Case
from dicom_bridge.plan.protocol import DoseSettings
from importers.protocol.names import Names
from importers.protocol.table import Table
from importers.protocol.text import ProtocolText

_LARGEST_BYTES = 1_000_000
_DENSEST = 25.0  # above any metal's stopping power


def _hlut_rows(table: Table, path: Path) -> list[list[float]]:
    """matRad's format: two numbers a line, and comments after #."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_BYTES)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        table.complain(f"has a hu_table, {path}, that cannot be read ({cause}).")
        return []
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        if words := re.findall(r"[^\s;,]+", re.split("[#%]", line)[0]):
            try:
                hu, power = map(float, words)
            except ValueError:
                table.complain(
                    f"has a hu_table, {path}, whose line {number} is not two numbers with a "
                    "decimal point: HU and stopping power."
                )
                return []
            rows.append([hu, power])
    return rows or [[0, 0]]


def _hu_table(table: Table, text: ProtocolText) -> HuTable:
    """A file is looked for beside the protocol."""
    if isinstance(name := table.values.get("hu_table"), str):
        rows = _hlut_rows(table, text.folder / text.readings(name)[0])
    else:
        example = "[[-1000, 0.001], [0, 1], [3000, 2.5]], or a file's name"
        rows = [list(row) for row in table.pairs("hu_table", example, positive=False) or ()]
    if not rows:
        return ()
    hu, power = np.transpose(rows)
    if len(rows) < 2 or not np.isfinite(rows).all() or (np.diff(hu) <= 0).any():
        table.complain(
            "needs a hu_table of at least two rows, in which HU comes first and ascends."
        )
    elif power.min() < 0 or power.max() > _DENSEST or not 0.8 < np.interp(0, hu, power) < 1.2:
        table.complain(
            f"has a hu_table that gives water (0 HU) {np.interp(0, hu, power):.3g}, and ranges "
            f"from {power.min():g} to {power.max():g}. Stopping powers are relative to water's."
        )
    return tuple((own[0], own[1]) for own in rows)


def _stopping_powers(table: Table, names: Names) -> tuple[tuple[str, float], ...]:
    content = table.values.get("stopping_power", {})
    if not isinstance(content, dict):
        table.complain("has a stopping_power that is no table, such as { Contrast = 1.0 }.")
        return ()
    found: dict[str, float] = {}
    for typed, value in content.items():
        key = "stopping_power"
        entry = Table(f'[dose.{key}] "{typed}"', {key: value}, [key], table.problems)
        structure, power = (
            names.find(entry, typed),
            entry.number(key, 0, _DENSEST, open_below=False),
        )
        if structure and structure.name in found:
            entry.complain("is given twice.")
        if structure and power is not None:
            found[structure.name] = power
    return tuple(found.items())


def read_dose(top: Table, text: ProtocolText, names: Names, case: Case) -> DoseSettings:
    table = top.table("dose", [field.name for field in fields(DoseSettings)])
    lateral, machine = table.word("lateral", ("multi", "double", "single")), case.base_data
    if lateral and machine and lateral not in machine.laterals:
        table.complain(f'has lateral = "{lateral}", for which {machine.source} has no data.')
        lateral = None
    if case.influence is not None and "grid_mm" in table:
        table.complain("has grid_mm, but the export's matrix fixes the dose grid. Remove it.")
    return DoseSettings(
        grid_mm=table.number("grid_mm", 0.5, 20, open_below=False),
        lateral=lateral,
        hu_table=_hu_table(table, text),
        stopping_power=_stopping_powers(table, names),
    )
