"""Filling the report's templates. The template engine escapes all text from users' files."""

import base64
import math
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from dicom_bridge.delivery.frames import machine_angles
from dicom_bridge.plan.courses import NOT_SIMULATED
from dicom_bridge.plan.curve import CurvePoint
from dicom_bridge.plan.planset import Plan, PlanSet
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from dicom_bridge.plan.verification import Verification
from dicom_bridge.simulation.gamma import CRITERIA
from dicom_bridge.simulation.source import ATTRIBUTION
from dicom_bridge.version import DISCLAIMER, VERSION
from exporters.comparison import (
    ARC_CAVEAT,
    ARM_NAMES,
    Row,
    arm_notices,
    comparison_rows,
    curve_rows,
    dose_rows,
)
from exporters.report.palette import plan_colour, structure_colours
from exporters.report.viewer_data import viewer_data
from exporters.summary import InputFile
from exporters.tables import (
    angles,
    band_rows,
    beam_rows,
    course_rows,
    earlier_and_new,
    goal_value,
    reached,
    risk_rows,
    target_rows,
    total_rows,
)

_MODEL_NAMES = {"constant": "Constant RBE", "mcnamara": "McNamara", "wedenberg": "Wedenberg"}


def _beams(plan_set: PlanSet, plan: Plan) -> list[tuple[float, float]]:
    """The machine's gantry and couch angles, for each beam that has weight."""
    case = plan_set.case
    used = set(case.spots.beam[plan.protons > 0].tolist())
    return [machine_angles(case.beams[k], case.anatomy.position) for k in plan.beams if k in used]


def _days(plan_set: PlanSet, plan: Plan) -> str:
    """The fractions in which a plan is given. A long even series is shortened."""
    days = [day for day, given in enumerate(plan_set.schedule, 1) if given is plan]
    if len(days) > 2 and days == list(range(days[0], days[-1] + 1)):
        return f"{days[0]} to {days[-1]}"
    if len(days) > 6 and days == list(range(days[0], days[-1] + 1, days[1] - days[0])):
        return f"{days[0]}, {days[1]}, {days[2]} … {days[-1]}"
    return ", ".join(map(str, days))


def _goal_number(plan_set: PlanSet, row: Row, arm: str) -> int | None:
    """The goal behind a cell of the comparison, if it has a point to go to."""
    cell = row.structure, row.quantity, row.values[arm]
    numbers = (
        number
        for number, goal in enumerate(plan_set.goals)
        if goal.worst_mm is not None and (goal.structure, goal.quantity, goal.reached) == cell
    )
    return next(numbers, None)


def _inputs(files: Sequence[InputFile]) -> list[dict[str, Any]]:
    """A folder of many files, such as a CT, takes one line. summary.json has them all."""
    by_folder: dict[Path, list[InputFile]] = {}
    for file in files:
        by_folder.setdefault(Path(file.path).parent, []).append(file)
    lines = []
    for folder, folder_files in by_folder.items():
        if len(folder_files) > 8:
            lines.append(
                {"name": f"{folder.name}/ ({len(folder_files)} files)", "hash": "in summary.json"}
            )
        else:
            lines += [
                {"name": Path(file.path).name, "hash": file.sha256[:16]} for file in folder_files
            ]
    return lines


def _ticks(most: float) -> list[float]:
    """Round values from zero."""
    power = 10.0 ** math.floor(math.log10(most / 6))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= most / 6)
    return [step * k for k in range(int(most / step) + 1)]


def _assets(folder: str, suffix: str) -> dict[str, str]:
    files = sorted(resources.files(__package__).joinpath(folder).iterdir(), key=lambda f: f.name)
    return {f.name: f.read_text(encoding="utf-8") for f in files if f.name.endswith(suffix)}


def template_environment() -> jinja2.Environment:
    """With what every page has."""
    environment = jinja2.Environment(
        loader=jinja2.DictLoader(_assets("templates", ".html")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    styles = _assets("styles", ".css")
    environment.globals.update(styles=styles, disclaimer=DISCLAIMER, version=VERSION)
    return environment


def _import_map() -> dict[str, dict[str, str]]:
    """Each script as a module of its own within the one file, with no bundler."""
    imports = {}
    for name, text in _assets("scripts", ".js").items():
        source = base64.b64encode(f"{text}//# sourceURL={name}".encode()).decode()
        imports[name] = f"data:text/javascript;charset=utf-8;base64,{source}"
    return {"imports": imports}


def write_report(
    path: Path,
    arms: Mapping[str, PlanSet],
    files: Sequence[InputFile],
    curve: Sequence[CurvePoint] = (),
) -> None:
    """One plan set, or the arms of a comparison with multi-IMPT first."""
    comparison = comparison_rows(arms) if len(arms) > 1 else None
    _write(
        path,
        "page.html",
        arms,
        files,
        comparison=comparison,
        notices=arm_notices(arms),
        curve=curve,
    )


def write_review_report(
    path: Path, doses: Mapping[str, PlanSet], files: Sequence[InputFile]
) -> None:
    _write(
        path, "review.html", doses, files, comparison=dose_rows(doses), notices=arm_notices(doses)
    )


def write_verification_report(path: Path, check: Verification, files: Sequence[InputFile]) -> None:
    arms = {"Monte Carlo": check.simulated, "Planned": check.planned}
    about = {"verification": check, "gamma_criteria": CRITERIA, "target_rows": target_rows}
    _write(
        path,
        "verification.html",
        arms,
        files,
        comparison=True,
        notices=check.simulated.notices,
        **about,
    )


def _write(
    path: Path, template: str, arms: Mapping[str, PlanSet], files: Sequence[InputFile], **more: Any
) -> None:
    named = {ARM_NAMES.get(name, name): plan_set for name, plan_set in arms.items()}
    first = next(iter(arms.values()))
    environment = template_environment()
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.globals.update(
        angles=angles,
        beams=_beams,
        band_rows=band_rows,
        beam_rows=beam_rows,
        plan_colour=plan_colour,
        days=_days,
        ticks=_ticks,
        course_rows=course_rows,
        not_simulated=NOT_SIMULATED,
        risk_rows=risk_rows,
        curve=(),
        curve_rows=curve_rows,
        goal_number=_goal_number,
        goal_value=goal_value,
        reached=reached,
        earlier_and_new=earlier_and_new,
        total_rows=total_rows,
        colours=structure_colours(first),
    )
    page = environment.get_template(template).render(
        arms=named,
        arm_keys=list(arms),
        first=first,
        protocol=first.protocol,
        data=viewer_data(named, 0.15 if "verification" in more else 0.5),
        inputs=_inputs(files),
        import_map=_import_map(),
        model_names=_MODEL_NAMES,
        tolerance=GOAL_TOLERANCE,
        caveat=ARC_CAVEAT,
        attribution=ATTRIBUTION,
        **more,
    )
    path.write_text(page, encoding="utf-8", errors="replace")
