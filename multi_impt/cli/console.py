"""What the command line prints."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from dicom_bridge.errors import printable
from dicom_bridge.plan.courses import NOT_SIMULATED
from dicom_bridge.plan.planset import PlanSet, StructureFigures
from dicom_bridge.simulation.gamma import CRITERIA
from dicom_bridge.simulation.source import ATTRIBUTION
from dicom_bridge.version import DISCLAIMER
from exporters.cohort import difference_rows
from exporters.comparison import (
    ARC_CAVEAT,
    ARM_NAMES,
    arm_notices,
    comparison_rows,
    curve_rows,
    dose_rows,
    text_rows,
)
from exporters.tables import (
    band_rows,
    beam_rows,
    course_rows,
    goal_rows,
    let_rows,
    plan_rows,
    risk_rows,
    structure_rows,
    target_rows,
    text_table,
    total_rows,
    verified_goal_rows,
)

if TYPE_CHECKING:
    from multi_impt import BedResult, Cohort, Comparison, SendReport, Validation, Verification

_MOST_BEAM_ROWS = 6


def show(*blocks: str) -> None:
    print(printable("\n\n".join(filter(None, blocks))))


def _notices(notices: Iterable[str]) -> str:
    return "\n".join(f"Note: {notice}" for notice in dict.fromkeys(notices))


def _structures(figures: tuple[StructureFigures, ...]) -> str:
    return text_table(structure_rows(figures)) if figures else ""


def _assumptions(plan_set: PlanSet) -> str:
    return "\n".join(f"Assumed: {assumption.statement}" for assumption in plan_set.assumptions)


def _beams(plan_set: PlanSet) -> str:
    return text_table(beam_rows(plan_set.beam_setups, _MOST_BEAM_ROWS), left=[0, 1, 6])


def _unevenness(plan_set: PlanSet) -> str:
    if not (unevenness := plan_set.unevenness):
        return ""
    return f"{unevenness}\nEach plan's near-min and maximum:\n{text_table(band_rows(unevenness))}"


def _courses(plan_sets: Mapping[str, PlanSet]) -> str:
    if not (courses := next(iter(plan_sets.values())).courses):
        return ""
    table = text_table(course_rows(plan_sets), left=[0, 1, 2])
    return f"{courses.count} whole courses were simulated. {NOT_SIMULATED}\n{table}"


def _risks(plan_sets: Mapping[str, PlanSet]) -> str:
    return text_table(rows) if (rows := risk_rows(plan_sets))[1:] else ""


def show_plan_set(plan_set: PlanSet, out: str) -> None:
    lines = [f"{t.structure}: conformity index {t.conformity_index:.3f}." for t in plan_set.targets]
    lines += [
        str(part)
        for part in (plan_set.robustness, plan_set.solver, plan_set.schedule_choice)
        if part
    ]
    lines += [str(plan_set.simulation), ATTRIBUTION] if plan_set.simulation else []
    named = [
        figures for figures in plan_set.let if figures.structure in plan_set.protocol.structures
    ]
    totals = [
        figures for figures in plan_set.totals if figures.structure in plan_set.protocol.structures
    ]
    show(
        f"Wrote {out}. Start with report.html. {DISCLAIMER}",
        _notices(plan_set.notices),
        _assumptions(plan_set),
        _beams(plan_set),
        text_table(plan_rows(plan_set), left=[4]),
        _unevenness(plan_set),
        "\n".join(filter(None, lines)),
        text_table(let_rows(named)) if named else "",
        text_table(total_rows(totals)) if totals else "",
        str(plan_set.case.earlier_dose or ""),
        _courses({"": plan_set}),
        _risks({"": plan_set}),
        text_table(goal_rows(plan_set.goals), left=[0, 1, 2, 5, 7])
        if plan_set.goals
        else _structures(plan_set.structures),
        "\n".join(plan_set.conflicts),
        plan_set.verdict,
    )


def show_verification(check: "Verification", out: str) -> None:
    course, *plans = check.gamma
    each = "".join(f"; plan {gamma.plan}, {gamma.pass_percent:.1f}%" for gamma in plans)
    show(
        f"Wrote {out}. Start with report.html. {DISCLAIMER}",
        _notices(check.simulated.notices),
        f"{check.simulation}\n{ATTRIBUTION}",
        f"Gamma pass rate: {course.pass_percent:.1f}%{each}. {CRITERIA}",
        text_table(target_rows(check)) if check.simulation.targets else "",
        text_table(verified_goal_rows(check), left=[0, 1, 2, 6]) if check.goals else "",
        check.verdict,
    )


def show_comparison(arms: "Comparison", out: str) -> None:
    show(
        f"Wrote {out}. Start with report.html. {DISCLAIMER}",
        _notices([*arm_notices(arms), ARC_CAVEAT]),
        _assumptions(arms["multi-impt"]),
        _beams(arms["multi-impt"]),
        *(str(arm.schedule_choice or "") for arm in arms.values()),
        _unevenness(arms["multi-impt"]),
        str(next(iter(arms.values())).case.earlier_dose or ""),
        text_table(text_rows(comparison_rows(arms)), left=[0, 1, 2]),
        _courses({ARM_NAMES[name]: arm for name, arm in arms.items()}),
        _risks({ARM_NAMES[name]: arm for name, arm in arms.items()}),
        text_table([row[:-1] for row in curve_rows(arms.curve)]) if arms.curve else "",
        "\n".join(
            f"{ARM_NAMES[name]}: {conflict}"
            for name, arm in arms.items()
            for conflict in arm.conflicts
        ),
        "\n".join(f"{ARM_NAMES[name]}: {arm.verdict}" for name, arm in arms.items()),
    )


def show_review(doses: Mapping[str, PlanSet], out: str) -> None:
    show(
        f"Wrote {out}. Start with report.html. {DISCLAIMER}",
        _notices(arm_notices(doses)),
        text_table(text_rows(dose_rows(doses)), left=[0, 1, 2]),
        _risks(doses),
        "\n".join(f"{name}: {dose.verdict}" for name, dose in doses.items()),
    )


def show_cohort(cohort: "Cohort", out: str) -> None:
    counts, differences = Counter(row.status for row in cohort.rows), cohort.differences
    show(
        f"Wrote {out}. Start with report.html, or cohort.csv. {DISCLAIMER}",
        "\n".join(
            f"{row.patient}, {row.protocol}: {row.error}" for row in cohort.rows if row.error
        ),
        text_table(difference_rows(differences), left=[0, 1, 2]) if differences else "",
        f"Of {len(cohort.rows)} runs, {counts['ok']} met their goals, {counts['goals_missed']} "
        f"missed one, and {counts['error']} failed.",
    )


def show_validation(validation: "Validation") -> None:
    lines = []
    for name, faults in validation.checks.items():
        lines += [
            f"{'FAULT' if faults else 'ok':7} {name}",
            *(f"{'':10}{fault}" for fault in faults),
        ]
    lines += [f"skipped {name}" for name in validation.skipped]
    figures = _structures(validation.structures)
    show(
        "\n".join(lines),
        figures and f"The course dose and the BED, from the DICOM volumes:\n{figures}",
        validation.verdict and f"As planned: {validation.verdict}",
        _notices(validation.notices),
        "The files are sound." if validation.ok else "The set has faults. Do not use it.",
    )


def show_bed(result: "BedResult", out: str) -> None:
    show(
        f"Wrote {out}. {DISCLAIMER}",
        _notices(result.notices),
        text_table(
            [["plan", "fractions"], *([label, str(count)] for label, count in result.plans)]
        ),
        _structures(result.structures),
        f"Highest BED {result.bed.max():.2f} Gy, highest EQD2 {result.eqd2.max():.2f} Gy.",
    )


def show_sending(report: "SendReport", to: str) -> None:
    show(
        "\n".join(f"{path.name}: {reason}" for path, reason in report.warnings),
        "\n".join(f"Refused {path.name}: {reason}" for path, reason in report.refused),
        f"{to} stored {len(report.stored)} of {len(report.stored) + len(report.refused)} files.",
    )


def _beam_table(beams: list[dict[str, Any]]) -> str:
    rows = [["beam", "gantry", "couch", "spots", "layers", "MeV", "shifter", "isocentre mm"]]
    for number, beam in enumerate(beams, 1):
        rows.append(
            [
                str(number),
                *(f"{beam[key]:g}" for key in ("gantry", "couch", "spots", "energy_layers")),
                "-".join(f"{energy:.1f}" for energy in beam["energy_range_mev"]),
                "yes" if beam["range_shifter"] else "no",
                ", ".join(f"{value:.1f}" for value in beam["isocentre_mm"]),
            ]
        )
    return text_table(rows, left=[7]) if beams else ""


def show_inspection(inspection: Mapping[str, Any]) -> None:
    facts = [
        ("Patient ID", inspection["patient_id"]),
        ("Position", inspection["patient_position"]),
        ("Fractions", inspection["fractions"]),
        ("RBE", inspection["rbe"]),
        ("RBE model", inspection["rbe_model"]),
        ("LET", {True: "known", False: "none"}.get(inspection["has_let"])),
        ("Machine", inspection["machine"]),
        *(("Scenario", text) for text in inspection["scenarios"]),
        (
            "Matrix",
            inspection["non_zeros"]
            and f"{inspection['spots']:,} spots, {inspection['non_zeros']:,} non-zeros",
        ),
        ("Dose grid", inspection["dose_grid"] and inspection["dose_grid"]["text"]),
        ("CT grid", inspection["ct_grid"] and inspection["ct_grid"]["text"]),
        *(("CT series", text) for text in inspection["ct_series"]),
        *(("Structure set", text) for text in inspection["structure_sets"]),
        *(("Weights", text) for text in inspection["weight_files"]),
        *(
            ("RT Dose", f"{d['file']}: {d['type']}, {d['summation']}")
            for d in inspection["rt_doses"]
        ),
    ]
    for plan in inspection["rt_plans"]:
        spots = f"{len(plan['beams'])} beam(s), {sum(b['spots'] for b in plan['beams'])} spots"
        facts.append(
            ("RT Plan", f'{plan["file"]} "{plan["label"]}": {plan.get("no_spot_maps", spots)}')
        )
    structures = [["structure", "role", "points", "cc", ""]]
    for s in inspection["structures"]:
        size = ["", ""] if s["points"] is None else [str(s["points"]), f"{s['volume_cc']:.2f}"]
        beyond = s["percent_beyond_dose_grid"]
        note = f"{beyond:.3g}% beyond the dose grid" if beyond else ""
        structures.append([s["name"], s["role"], *size, note])
    matches = [["in the protocol", "in the input"]]
    matches += [[typed, name or "(no match)"] for typed, name in inspection["matches"].items()]
    show(
        "\n".join(f"{name + ':':15}{value}" for name, value in facts if value),
        _beam_table(inspection["beams"]),
        text_table(structures, left=[0, 1, 4]) if inspection["structures"] else "",
        text_table(matches, left=[0, 1]) if inspection["matches"] else "",
        _notices(inspection["notices"]),
        "\n".join(f"Missing: {part}" for part in inspection["missing"])
        or "Nothing is missing for planning.",
    )
