"""A cohort's table and page."""

from collections.abc import Sequence
from pathlib import Path

from dicom_bridge.plan.cohort import Cohort, PairedDifference
from exporters.report.page import template_environment
from exporters.tables import write_csv

_COLUMNS = (
    "patient",
    "protocol",
    "status",
    "organ_bed",
    "minutes",
    "plans",
    "layers",
    "goals_missed",
)
_FIGURE_NAMES = {"organ_bed": "organ BED, Gy", "minutes": "minutes a fraction"}


def _rounded(value: object) -> object:
    return round(value, 4) if isinstance(value, float) else value


def _run_rows(cohort: Cohort) -> list[list[object]]:
    """The first row is the headings."""
    risks = list(dict.fromkeys(name for row in cohort.rows for name in row.risks))
    rows: list[list[object]] = [
        [*_COLUMNS, *(f"risk: {name}" for name in risks), "report", "error"]
    ]
    for row in cohort.rows:
        figures = *(getattr(row, column) for column in _COLUMNS), *map(row.risks.get, risks)
        rows.append([*map(_rounded, figures), row.report, row.error])
    return rows


def difference_rows(differences: Sequence[PairedDifference]) -> list[list[str]]:
    rows = [["protocol", "against", "figure", "patients", "median", "95% interval", "no gain in"]]
    for difference in differences:
        figure = _FIGURE_NAMES.get(difference.figure, f"{difference.figure}, points")
        interval = " to ".join(f"{end:+.2f}" for end in difference.interval or ()) or "too few"
        figures = str(difference.patients), f"{difference.median:+.2f}", interval
        names = difference.protocol, difference.reference, figure
        rows.append([*names, *figures, str(len(difference.no_gain))])
    return rows


def write_cohort(folder: Path, cohort: Cohort) -> None:
    """Each file is replaced in one step."""
    (headings, *rows), table, page = (
        _run_rows(cohort),
        folder / ".cohort.csv",
        folder / ".report.html",
    )
    write_csv(table, list(map(str, headings)), rows)
    template = template_environment().get_template("cohort.html")
    differences = difference_rows(cohort.differences)
    text = template.render(cohort=cohort, headings=headings, rows=rows, differences=differences)
    page.write_text(text, encoding="utf-8", errors="replace")
    for path in table, page:
        path.replace(folder / path.name.lstrip("."))
