"""The protocol's [earlier] table."""

from dicom_bridge.dose.case import Case
from dicom_bridge.dose.earlier import EarlierSettings
from importers.protocol.biology import biology_table, by_structure, read_biology
from importers.protocol.names import Names
from importers.protocol.table import Table


def read_earlier(
    top: Table, names: Names, case: Case, notices: list[str]
) -> EarlierSettings | None:
    table = top.table("earlier", ("recovery", "beyond_grid_bed"))
    recovery = by_structure(table, "recovery", "recovery", names, 100, may_be_zero=True)
    beyond = table.number("beyond_grid_bed", 0, 1000, open_below=False)
    if case.earlier is None:
        if "earlier" in top:
            top.complain("has an [earlier] table, but no earlier dose was given. Add --earlier.")
        return None
    if tiny := [name for name, percent in recovery.items() if 0 < percent < 1]:
        notices.append(f'The recovery of "{tiny[0]}" is under 1%: it is given in percent.')
    stated = biology_table(Table("", top.values, ["biology"], []))  # its faults are told elsewhere
    return EarlierSettings(recovery, beyond, read_biology(stated, names), "rbe" in stated)
