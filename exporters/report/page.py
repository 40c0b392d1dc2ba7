"""Filling the report's template. All text from users' files is escaped by the template engine."""

import math
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from dicom_bridge.geometry import machine_angles
from dicom_bridge.planset import Plan, PlanSet
from dicom_bridge.version import DISCLAIMER, VERSION
from exporters.comparison import ARC_CAVEAT, ARM_NAMES, arm_notices, comparison_rows
from exporters.report.palette import MOST_STRUCTURES, colour, shown_structures
from exporters.summary import InputFile
from exporters.tables import angles, goal_value, structure_rows


def _arrows(plan_set: PlanSet, plan: Plan) -> list[tuple[float, float]]:
    """Where each beam comes from on the gantry's dial, as a unit vector with y downwards."""
    case = plan_set.case
    turns = (
        math.radians(machine_angles(case.beams[k], case.anatomy.position)[0]) for k in plan.beams
    )
    return [(round(math.sin(turn), 4), round(-math.cos(turn), 4)) for turn in turns]


def _inputs(files: Sequence[InputFile]) -> list[dict[str, Any]]:
    """A folder of many files, such as a CT, takes one line. summary.json has them all."""
    by_folder: dict[Path, list[InputFile]] = {}
    for file in files:
        by_folder.setdefault(Path(file.path).parent, []).append(file)
    lines = []
    for folder, own in by_folder.items():
        if len(own) > 8:
            lines.append({"name": f"{folder.name}/ ({len(own)} files)", "hash": "in summary.json"})
        else:
            lines += [{"name": Path(file.path).name, "hash": file.sha256[:16]} for file in own]
    return lines


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def write_report(path: Path, arms: Mapping[str, PlanSet], files: Sequence[InputFile]) -> None:
    """One plan set, or the arms of a comparison with multi-IMPT first."""
    from exporters.report import charts, viewer_data  # matplotlib is slow to import

    named = {ARM_NAMES.get(name, name): plan_set for name, plan_set in arms.items()}
    first = next(iter(arms.values()))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.from_string(_asset("report.html")).render(
        arms=named,
        first=first,
        comparison=comparison_rows(arms) if len(arms) > 1 else None,
        arm_keys=list(arms),
        notices=arm_notices(arms),
        contours=shown_structures(first)[:MOST_STRUCTURES],
        structure_rows=structure_rows(first.structures),
        histograms=charts.histograms(named),
        convergence=charts.convergence(named),
        data=viewer_data.viewer_data(named),
        inputs=_inputs(files),
        style=_asset("report.css"),
        script=_asset("drawing.js") + _asset("slices.js") + _asset("spots.js"),
        caveat=ARC_CAVEAT,
        disclaimer=DISCLAIMER,
        version=VERSION,
        angles=angles,
        arrows=_arrows,
        colour=colour,
        goal_value=goal_value,
    )
    path.write_text(page, encoding="utf-8", errors="replace")
