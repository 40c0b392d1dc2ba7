"""CSV files, and tables for the terminal."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple
from pathlib import Path

from dicom_bridge.delivery.frames import machine_angles
from dicom_bridge.plan.courses import SURE_PERCENT
from dicom_bridge.plan.planset import (
    Goal,
    LetFigures,
    Plan,
    PlanSet,
    StructureFigures,
    TotalFigures,
)
from dicom_bridge.plan.setup import BeamSetup
from dicom_bridge.plan.unevenness import Unevenness
from dicom_bridge.plan.verification import Verification

STRUCTURE_HEADINGS = (
    *("structure", "volume cc", "mean dose Gy", "D95% Gy", "max dose Gy"),
    *("mean BED Gy", "max BED Gy", "D2% Gy", "D98% Gy"),
    *("D0.03cc Gy", "D2cc Gy", "BED0.03cc Gy", "BED2cc Gy"),
)
TOTAL_HEADINGS = (
    "structure",
    *(
        f"{figure} {part} BED Gy"
        for figure in ("mean", "max")
        for part in ("earlier", "new", "total")
    ),
    *("max total EQD2 Gy", "recovery %", "beyond earlier grid %"),
)
_MORE_THAN_SKIN_MM = 5.0  # an outline may miss a voxel of skin on one ray


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula; an apostrophe keeps it text."""
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_risky else cell


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        csv.writer(file).writerows([headings, *(map(_as_text, row) for row in rows)])


def text_table(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """The first row is the headings. Columns not in `left` are aligned right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if k in left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in (rows[0], ["-" * width for width in widths], *rows[1:])
    ]
    return "\n".join(lines)


def angles(plan_set: PlanSet, plan: Plan) -> str:
    """The machine's angles of the beams that have weight."""
    case = plan_set.case
    used = set(case.spots.beam[plan.protons > 0].tolist())
    pairs = (machine_angles(case.beams[k], case.anatomy.position) for k in plan.beams if k in used)
    return "; ".join(f"{g:g}" + (f" (couch {couch:g})" if couch else "") for g, couch in pairs)


def plan_rows(plan_set: PlanSet) -> list[list[str]]:
    rows = [["plan", "fractions", "spots", "layers", "gantry angles"]]
    for plan, delivery in zip(plan_set.plans, plan_set.delivery, strict=True):
        counts = plan.number, plan.fractions, delivery.spots, delivery.energy_layers
        rows.append([*map(str, counts), angles(plan_set, plan)])
    return rows


def _millimetres(values: Iterable[float | None]) -> str:
    """One value, or the range of several."""
    known = sorted({round(value) for value in values if value is not None})
    return " to ".join(map(str, known[:1] + known[1:][-1:])) or "-"


def _beam_row(name: str, setups: Sequence[BeamSetup]) -> list[str]:
    first = setups[0]
    shifter = f'"{first.range_shifter_id}", {first.range_shifter_mm:g} mm'
    width_mm, length_mm = (max(setup.field_size_mm[k] for setup in setups) for k in (0, 1))
    left_out = _millimetres(setup.water_left_out_mm for setup in setups)
    if (
        most_mm := max(setup.most_water_left_out_mm or 0 for setup in setups)
    ) >= _MORE_THAN_SKIN_MM:
        left_out += f" (up to {most_mm:.0f})"
    return [
        name,
        shifter if first.range_shifter_mm else "none",
        _millimetres(setup.air_gap_mm for setup in setups),
        _millimetres(setup.snout_position_mm for setup in setups),
        f"{width_mm:.0f} x {length_mm:.0f}",
        left_out,
        ", ".join(first.boli),
    ]


def beam_rows(setups: Sequence[BeamSetup], most_rows: int | None = None) -> list[list[str]]:
    """With more beams than `most_rows`, those with the same shifter and boli share a row."""
    rows = [
        [
            "gantry",
            "range shifter",
            "air gap mm",
            "snout mm",
            "field mm",
            "water left out mm",
            "bolus",
        ]
    ]
    if most_rows is None or len(setups) <= most_rows:
        rows += [_beam_row(setup.angles, [setup]) for setup in setups]
    else:
        groups: dict[object, list[BeamSetup]] = {}
        for setup in setups:
            groups.setdefault((setup.range_shifter_id, setup.boli), []).append(setup)
        rows += [
            _beam_row(f"{len(group)} beams" if group[1:] else group[0].angles, group)
            for group in groups.values()
        ]
    return rows if any(setup.boli for setup in setups) else [row[:-1] for row in rows]


def band_rows(unevenness: Unevenness) -> list[list[str]]:
    """Each plan's lowest and highest dose in each target, in percent of its prescription."""
    cells: dict[int, list[str]] = {}
    for band in unevenness.plans:
        text = f"{band.lowest_percent:.0f} to {band.highest_percent:.0f}%"
        cells.setdefault(band.plan, [str(band.plan)]).append(text)
    return [["plan", *dict.fromkeys(band.structure for band in unevenness.plans)], *cells.values()]


def goal_value(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    return (
        f"{value:.4g}"
        if abs(value) >= 1e4 or 5e-4 <= abs(value) < 0.1
        else f"{value:.{3 if value < 10 else 2}f}"
    )


def reached(goal: Goal) -> str:
    """With its uncertainty, if it has one."""
    text = goal_value(goal.reached)
    if goal.uncertainty is None:
        return text
    decimals = len(text.partition(".")[2]) if "e" not in text else 4
    return f"{text} ± {max(goal.uncertainty, 10.0**-decimals):.{decimals}f}"


def earlier_and_new(goal: Goal) -> str:
    """The parts of a total."""
    if goal.earlier_bed is None:
        return ""
    return f"{goal.earlier_bed:.2f} earlier + {goal.reached - goal.earlier_bed:.2f} new"


def verified_goal_rows(check: Verification) -> list[list[str]]:
    rows = [["structure", "goal", "unit", "asked", "planned", "Monte Carlo", "met"]]
    for g, planned in zip(check.goals, check.planned.goals, strict=True):
        figures = f"{g.relation} {goal_value(g.asked)}", goal_value(planned.reached), reached(g)
        rows.append([g.structure, g.quantity, g.unit, *figures, g.verdict])
    return rows


def target_rows(check: Verification) -> list[list[str]]:
    """In percent of the prescription."""
    names = "D95", "D50", "D2"
    rows = [
        [
            "target",
            "plan",
            *(f"{n} {source}" for n in names for source in ("planned", "Monte Carlo")),
        ]
    ]
    for then, now in zip(check.planned_targets, check.simulation.targets, strict=True):
        rows.append([now.structure, str(now.plan)])
        for a, b in ((then.d95, now.d95), (then.d50, now.d50), (then.d2, now.d2)):
            rows[-1] += [f"{a.value:.1f}%", f"{b.value:.1f} ± {max(b.uncertainty, 0.1):.1f}%"]
    return rows


def goal_rows(goals: Sequence[Goal]) -> list[list[str]]:
    """Under errors, two more columns give each goal's worst figure and its scenario."""
    rows = [["structure", "goal", "unit", "asked", "reached", "met", "worst case", "in scenario"]]
    for g in goals:
        asked = f"{g.relation} {goal_value(g.asked)}"
        worst = (
            ["", ""]
            if g.worst_value is None
            else [goal_value(g.worst_value), g.worst_scenario or ""]
        )
        figure = " = ".join(filter(None, [earlier_and_new(g), reached(g)]))
        rows.append([g.structure, g.quantity, g.unit, asked, figure, g.verdict, *worst])
    return rows if any(goal.worst_scenario for goal in goals) else [row[:-2] for row in rows]


def _with_error(value: float, error: float | None, decimals: int) -> str:
    return f"{value:.{decimals}f}" + ("" if error is None else f" ± {error:.{decimals}f}")


def course_rows(plan_sets: Mapping[str, PlanSet]) -> list[list[str]]:
    """What the simulated courses give. Several sets have the same goals, and a column each."""
    first, simulated = next(iter(plan_sets.values())), [s.courses for s in plan_sets.values()]
    columns = [courses for courses in simulated if courses]
    headings = f"reached in {SURE_PERCENT}%", "courses met %"
    rows = [["structure", "goal", "unit", "asked"]]
    rows[0] += [f"{name} {heading}".strip() for name in plan_sets for heading in headings]
    for targets in zip(*(courses.targets for courses in columns), strict=True):
        rows.append([targets[0].structure, "D98% of the course", "%", ""])
        for target in targets:
            rows[-1] += [_with_error(target.d98_percent, target.d98_error, 1), ""]
    for by_set in zip(*(courses.goals for courses in columns), strict=True):
        goal = first.goals[by_set[0].goal]
        rows.append([goal.structure, goal.quantity, goal.unit])
        rows[-1].append(f"{goal.relation} {goal_value(goal.asked)}")
        for figures in by_set:
            rows[-1].append(_with_error(figures.reached, figures.reached_error, 2))
            rows[-1].append(_with_error(figures.percent_met, figures.percent_met_error, 0))
    return rows


def risk_rows(plan_sets: Mapping[str, PlanSet]) -> list[list[str]]:
    """Each set's risks. With several, each further one also has its difference from the first."""
    first, *others = plan_sets
    rows = [["complication", f"{first} risk %".strip()]]
    for name in others:
        rows[0] += [f"{name} risk %", f"points more than {first}"]
    for risk, *rivals in zip(*(plan_set.risks for plan_set in plan_sets.values()), strict=True):
        rows.append([risk.name, f"{risk.percent:.1f}"])
        for rival in rivals:
            rows[-1] += [f"{rival.percent:.1f}", f"{rival.percent - risk.percent:+.1f}"]
    return rows


def let_rows(figures: Sequence[LetFigures]) -> list[list[str]]:
    models = list(figures[0].mean_bed)
    beds = [f"{figure} BED {model}" for figure in ("mean", "max") for model in models]
    body = (
        [
            f.structure,
            *(f"{v:.2f}" for v in (f.mean_let, *f.mean_bed.values(), *f.max_bed.values())),
        ]
        for f in figures
    )
    return [["structure", "LET keV/um", *beds], *body]


def _figure_rows(figures: Iterable[StructureFigures | TotalFigures]) -> list[list[str]]:
    return [
        [f.structure, *("" if value is None else f"{value:.2f}" for value in astuple(f)[1:])]
        for f in figures
    ]


def structure_rows(figures: Iterable[StructureFigures]) -> list[list[str]]:
    return [list(STRUCTURE_HEADINGS), *_figure_rows(figures)]


def total_rows(figures: Iterable[TotalFigures]) -> list[list[str]]:
    return [list(TOTAL_HEADINGS), *_figure_rows(figures)]
