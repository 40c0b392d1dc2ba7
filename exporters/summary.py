"""summary.json"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dicom_bridge.dose.earlier import Earlier
from dicom_bridge.plan.courses import NOT_SIMULATED, CourseFigures
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.solving import GAP_COVERS, BeamChoice, ScheduleChoice
from dicom_bridge.simulation.source import ATTRIBUTION
from dicom_bridge.version import DISCLAIMER, SUMMARY_FORMAT, VERSION
from exporters.tables import angles


@dataclass(frozen=True)
class InputFile:
    path: str
    bytes: int
    sha256: str


def write_summary(folder: Path, kind: str, content: Mapping[str, Any]) -> None:
    opening = {
        "format_version": SUMMARY_FORMAT,
        "kind": kind,
        "version": VERSION,
        "disclaimer": DISCLAIMER,
    }
    text = json.dumps(opening | dict(content), indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")


def list_files(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def _earlier(earlier: Earlier) -> dict[str, Any]:
    plans = [
        {"label": plan.label, "fractions": plan.fractions, "rbe": plan.rbe}
        | {"registration": plan.to_its_frame and plan.to_its_frame.matrix.tolist()}
        for plan in earlier.plans
    ]
    assumed = {"recovery": dict(earlier.recovery), "beyond_grid_bed": earlier.beyond_grid_bed}
    return {"plans": plans, **assumed, "statement": str(earlier)}


def _courses(courses: CourseFigures) -> dict[str, Any]:
    figures = {key: value for key, value in asdict(courses).items() if key != "bands"}
    return figures | {"not_simulated": NOT_SIMULATED}


def describe_dose(plan_set: PlanSet) -> dict[str, Any]:
    """What follows from the dose alone."""
    return {
        "goals_met": plan_set.goals_met,
        "verdict": plan_set.verdict,
        "goals": [
            asdict(goal) | {"met": goal.met, "decided": goal.is_decided} for goal in plan_set.goals
        ],
        "fractions": plan_set.protocol.fractions,
        "risks": [asdict(risk) for risk in plan_set.risks],
        "metrics": {
            "targets": [asdict(figures) for figures in plan_set.targets],
            "structures": [asdict(figures) for figures in plan_set.structures],
            "totals": [asdict(figures) for figures in plan_set.totals],
            "let": [asdict(figures) for figures in plan_set.let],
            "integral_dose_gy_l": plan_set.integral_dose_gy_l,
        },
        "notices": plan_set.notices,
    }


def describe(plan_set: PlanSet) -> dict[str, Any]:
    """The results, without anything about files."""
    solver, choice = plan_set.solver, plan_set.schedule_choice
    return describe_dose(plan_set) | {
        "conflicts": plan_set.conflicts,
        "dose_model": plan_set.computed.model.calibration.kind,
        "assumptions": {item.topic: item.statement for item in plan_set.assumptions},
        "beams": [asdict(setup) for setup in plan_set.beam_setups],
        "judge_on": plan_set.protocol.judge_on,
        "robustness": plan_set.robustness and asdict(plan_set.robustness),
        "courses": plan_set.courses and _courses(plan_set.courses),
        "fraction_spread": plan_set.protocol.fraction_spread,
        "uneven_fractions": plan_set.unevenness and asdict(plan_set.unevenness),
        "biology": asdict(plan_set.protocol.biology),
        "earlier": _earlier(earlier) if (earlier := plan_set.case.earlier_dose) else None,
        "plans": [
            {"plan": plan.number, "fractions": plan.fractions, "angles": angles(plan_set, plan)}
            | asdict(delivery)
            for plan, delivery in zip(plan_set.plans, plan_set.delivery, strict=True)
        ],
        "solver": solver
        and {
            "status": solver.status,
            "iterations": solver.iterations,
            "primal_residual": solver.history[-1].primal_residual,
            "dual_residual": solver.history[-1].dual_residual,
            "gap": solver.gap,
            "gap_covers": GAP_COVERS,
            "rows": solver.rows,
            "layers_needed": solver.layers_needed,
        },
        "schedule_choice": asdict(choice) | {"gain": choice.gain}
        if isinstance(choice, ScheduleChoice)
        else None,
        "beam_choice": asdict(choice) if isinstance(choice, BeamChoice) else None,
        "monte_carlo": plan_set.simulation
        and asdict(plan_set.simulation) | {"attribution": ATTRIBUTION},
    }
