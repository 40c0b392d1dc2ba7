"""The protocol's [robustness] table."""

from dataclasses import fields

from dicom_bridge.dose.case import Case
from dicom_bridge.dose.settings import Robustness
from importers.protocol.table import Table, given

_MOST_COURSES = 2000  # which take about ten minutes


def _percent(table: Table, key: str) -> float | None:
    percent = table.number(key, 0, 20, open_below=False)
    if percent and percent < 0.2:
        table.complain(
            f"has {key} = {percent:g}. That is percent: for a share of {percent:g}, write "
            f"{100 * percent:g}."
        )
    return percent


def read_robustness(top: Table, case: Case, notices: list[str]) -> Robustness | None:
    if "robustness" not in top:
        return None
    table = top.table("robustness", [field.name for field in fields(Robustness)])
    lengths = "setup_mm", "systematic_mm", "random_mm"
    robustness = Robustness(
        **given(
            **{key: table.number(key, 0, 30, open_below=False) for key in lengths},
            **{key: _percent(table, key) for key in ("range_percent", "range_sd_percent")},
            source=table.word("source", ("auto", "export", "estimate")),
            optimise=table.flag("optimise"),
            scenarios=table.word("scenarios", ("separate", "combined")),
            courses=table.count("courses", 0, _MOST_COURSES),
        )
    )
    errors = robustness.setup_mm, robustness.range_percent
    is_combined = robustness.scenarios == "combined"
    if is_combined and robustness.source == "export":
        table.complain(
            'has scenarios = "combined", which are estimated from the CT, and source = "export". '
            "Keep one."
        )
    elif case.scenarios and robustness.source != "estimate" and not is_combined:
        if robustness.courses and case.anatomy.ct is None:
            table.complain("needs a CT to simulate courses. Add the ct or the DICOM series.")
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
