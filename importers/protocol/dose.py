"""The protocol's [dose] table."""

from dataclasses import fields
from itertools import pairwise
from typing import get_args

from dicom_bridge.dose.case import Case
from dicom_bridge.dose.hu_table import HIGHEST_STOPPING_POWER, HuTable, table_fault
from dicom_bridge.dose.settings import DoseSettings, OverrideChoice
from dicom_bridge.errors import InputError
from importers.protocol.hu_file import read_hu_rows
from importers.protocol.names import Names
from importers.protocol.table import Table
from importers.protocol.text import ProtocolText


def _hu_table(table: Table, text: ProtocolText) -> HuTable:
    """A file is looked for beside the protocol."""
    if isinstance(name := table.values.get("hu_table"), str):
        path = text.folder / text.readings(name)[0]
        what = f"a hu_table, {path},"
        try:
            rows = read_hu_rows(path)
        except InputError as error:
            table.complain(f"has {what} that {error}")
            return ()
    else:
        what, example = "a hu_table", "[[-1000, 0.001], [0, 1], [3000, 2.5]], or a file's name"
        if not (rows := table.pairs("hu_table", example, positive=False) or []):
            return ()
    if all(earlier[0] > later[0] for earlier, later in pairwise(rows)):
        rows.reverse()
    if fault := table_fault(tuple(rows)):
        table.complain(f"has {what} that {fault}.")
    return tuple(rows)


def _stopping_powers(table: Table, names: Names) -> tuple[tuple[str, float], ...]:
    content = table.values.get("stopping_power", {})
    if not isinstance(content, dict):
        table.complain("has a stopping_power that is no table, such as { Contrast = 1.0 }.")
        return ()
    powers: dict[str, float] = {}
    for typed, value in content.items():
        key = "stopping_power"
        entry = Table(f'[dose.{key}] "{typed}"', {key: value}, [key], table.problems)
        structure, power = (
            names.find(entry, typed),
            entry.number(key, 0, HIGHEST_STOPPING_POWER, open_below=False),
        )
        if structure and structure.name in powers:
            entry.complain("is given twice.")
        if structure and power is not None:
            powers[structure.name] = power
    return tuple(sorted(powers.items()))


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
        overrides=table.word("overrides", get_args(OverrideChoice)) or DoseSettings.overrides,
        outside_body=table.word("outside_body", ("air", "ct")) or DoseSettings.outside_body,
        stopping_power=_stopping_powers(table, names),
    )
