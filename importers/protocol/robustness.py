"""The protocol's [robustness] table."""

from dataclasses import fields

from dicom_bridge.dose.case import Case
from dicom_bridge.dose.settings import Robustness
from importers.protocol.table import Table, given


def read_robustness(top: Table, case: Case, notices: list[str]) -> Robustness | None:
    if "robustness" not in top:
        return None
    table = top.table("robustness", [field.name for field in fields(Robustness)])
    robustness = Robustness(
        **given(
            setup_mm=table.number("setup_mm", 0, 30, open_below=False),
            range_percent=table.number("range_percent", 0, 20, open_below=False),
            source=table.word("source", ("auto", "export", "estimate")),
            optimise=table.flag("optimise"),
        )
    )
    errors = robustness.setup_mm, robustness.range_percent
    if 0 < robustness.range_percent < 0.2:
        table.complain(
            f"has range_percent = {robustness.range_percent:g}. That is percent: for a "
            f"share of {robustness.range_percent:g}, write {100 * robustness.range_percent:g}."
        )
    if case.scenarios and robustness.source != "estimate":
        if errors != (Robustness.setup_mm, Robustness.range_percent):
            notices.append(
                "The errors are those of the export's scenarios, not setup_mm and range_percent. "
                'For these, set source = "estimate" in [robustness].'
            )
    elif robustness.source == "export" and case.influence is None:
        table.complain('has source = "export", but the input has no matrix. Remove the key.')
    elif robustness.source == "export":
        table.complain(
            'has source = "export", but dij holds only the nominal scenario. Compute it with '
            "pln.multScen = 'wcScen' in matRad, or set source = \"estimate\"."
        )
    elif case.anatomy.ct is None:
        table.complain(
            "needs a CT to estimate the scenarios, and the input has none. Add the ct or the "
            "DICOM series."
        )
    elif not any(errors):
        table.complain("has no error: setup_mm and range_percent are both 0. Remove the table.")
    return robustness
