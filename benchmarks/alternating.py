"""More about a finished study of alternating plans: its picture, and variants of its runs.

    python -m benchmarks.alternating STUDY [PATIENT ...] [--parts PART ...] [--picture FILE]

STUDY is the folder that `multi-impt cohort` wrote with the four protocols of examples/open_kbp.
Each PATIENT is one of its inputs. The parts' figures are kept in STUDY and not run again, and the
tables are of all that it holds.
"""

import argparse
import csv
import json
import time
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import multi_impt
from benchmarks.measuring import print_table
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.solving import BeamChoice
from optimizer.evaluation.organs import OrganBed

_GOALS = Path(__file__).parents[1] / "examples" / "open_kbp" / "goals.toml"
_ARMS = {"single": "Best single plan", "even": "Even set", "uneven": "Uneven set", "arc": "ARC"}
_COLOURS = "#d55e00", "#888888", "#0072b2", "#009e73"
_SPREAD, _LAYERS, _COURSES = 25, 70, 100

Figures = dict[str, Any]
Patients = Mapping[str, Mapping[str, Figures]]  # by patient and arm


@dataclass(frozen=True)
class Patient:
    """Each part returns the figures of some plan sets, by name."""

    source: Path
    study: Path

    @cached_property
    def _case(self) -> multi_impt.Case:
        return multi_impt.load(self.source)

    def _set_of(self, arm: str) -> Path:
        return self.study / "runs" / self.source.stem / arm / "set"

    def _optimised(self, max_layers: int | None, **more: Any) -> tuple[PlanSet, Figures]:
        protocol, started = tomllib.loads(_GOALS.read_text()) | more, time.process_time()
        protocol["delivery"]["max_layers"] = max_layers
        plan_set = multi_impt.optimise(self._case, protocol)
        return plan_set, {
            "organ_bed": OrganBed(plan_set.case, plan_set.protocol)(plan_set.course),
            "goals_missed": sum(not goal.met for goal in plan_set.goals),
            "layers": max(delivery.energy_layers for delivery in plan_set.delivery),
            "processor_s": time.process_time() - started,
        }

    def _planned(self, max_layers: int | None, **more: Any) -> Figures:
        return self._optimised(max_layers, **more)[1]

    def _plans_of(self, arm: str) -> list[dict[str, Any]]:
        plans = json.loads((self._set_of(arm) / "summary.json").read_text())["plans"]
        return [{"gantry": [float(g) for g in plan["angles"].split(";")]} for plan in plans]

    def chosen(self) -> dict[str, Figures]:
        """The uneven set with beams from the search, and that search's best single plan."""
        plan_set, figures = self._optimised(
            _LAYERS,
            beams={"gantry": list(range(0, 360, 30))},
            beams_per_plan=3,
            beam_choice="optimise",
            max_plans=4,
            fraction_spread=_SPREAD,
        )
        choice = plan_set.schedule_choice
        assert isinstance(choice, BeamChoice)
        single = {
            "organ_bed": choice.single_organ_bed,
            "goals_missed": not choice.single_meets_goals,
        }
        return {"single": single, "uneven": figures}

    def unlimited(self) -> dict[str, Figures]:
        """The uneven set and ARC, with all their layers."""
        plans = self._plans_of("uneven")
        arc = {"gantry": sorted(angle for plan in plans for angle in plan["gantry"])}
        return {
            "uneven": self._planned(None, plan=plans, fraction_spread=_SPREAD),
            "arc": self._planned(None, plan=[arc]),
        }

    def thinned(self) -> dict[str, Figures]:
        """The best single plan with all its layers, and with 60% of them."""
        plans = self._plans_of("single")
        whole = self._planned(None, plan=plans)
        return {"all": whole, "60%": self._planned(int(0.6 * whole["layers"]), plan=plans)}

    def courses(self) -> dict[str, Figures]:
        """Simulated courses of the single plan and of the uneven set, in the target that does
        worst."""
        figures = {}
        for arm in "single", "uneven":
            stored, out = self._set_of(arm), self._set_of(arm).with_name("courses")
            protocol = tomllib.loads((stored / "protocol.toml").read_text())
            protocol["robustness"]["courses"] = _COURSES
            multi_impt.convert([self.source, stored / "result.mat"], out, protocol, force=True)
            summary = json.loads((out / "summary.json").read_text())
            d98 = [target["d98_percent"] for target in summary["courses"]["targets"]]
            figures[arm] = {"d98": min(d98), "seconds": summary["seconds"]["courses"]}
        return figures


_PARTS: dict[str, Callable[[Patient], dict[str, Figures]]] = {
    "chosen": Patient.chosen,
    "unlimited": Patient.unlimited,
    "thinned": Patient.thinned,
    "courses": Patient.courses,
}


def _cohort(study: Path) -> Patients:
    """Those patients for whom every arm ran."""
    patients: dict[str, dict[str, Figures]] = {}
    with (study / "cohort.csv").open(newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            if row["status"] != "error":
                figures = {key: float(row[key]) for key in ("organ_bed", "minutes", "goals_missed")}
                patients.setdefault(row["patient"], {})[row["protocol"]] = figures
    return {name: arms for name, arms in patients.items() if arms.keys() >= _ARMS.keys()}


def _stored(study: Path, part: str) -> Patients:
    files = sorted(study.glob(f"runs/*/{part}.json"))
    return {file.parent.name: json.loads(file.read_text()) for file in files}


def _print_ratios(title: str, patients: Patients, arm: str) -> None:
    """Organ BED in Gy, starred if a goal is missed; and that arm's against each other one."""
    if not patients:
        return
    names = list(next(iter(patients.values())))
    others = [name for name in names if name != arm]
    ratios = np.array(
        [
            [arms[arm]["organ_bed"] / arms[other]["organ_bed"] - 1 for other in others]
            for arms in patients.values()
        ]
    )
    rows = [["Patient", *names, *(f"{arm} against {other}" for other in others)]]
    for (patient, arms), row in zip(patients.items(), ratios, strict=True):
        beds = [
            f"{arms[k]['organ_bed']:.2f}" + ("*" if arms[k]["goals_missed"] else "") for k in names
        ]
        rows.append([patient, *beds, *(f"{ratio:+.1%}" for ratio in row)])
    rows.append(["Median", *[""] * len(names), *(f"{r:+.1%}" for r in np.median(ratios, axis=0))])
    print_table(title, rows)


def _draw(patients: Patients, file: Path) -> None:
    """A dot for each run, which is hollow if a goal is missed."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for (arm, label), colour in zip(_ARMS.items(), _COLOURS, strict=True):
        minutes = [arms[arm]["minutes"] for arms in patients.values()]
        beds = [100 * a[arm]["organ_bed"] / a["single"]["organ_bed"] for a in patients.values()]
        faces = ["white" if arms[arm]["goals_missed"] else colour for arms in patients.values()]
        axes.scatter(minutes, beds, 24, faces, edgecolors=colour)
        axes.axhline(float(np.median(beds)), color=colour, lw=1.2, ls=":", label=label)
    axes.set_title(f"{len(patients)} heads and necks, robust, with the same energy layers a day")
    axes.set(xlabel="Minutes a fraction", ylabel="Organ BED, % of the single plan's", xlim=0)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, title="Medians")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", type=Path)
    parser.add_argument("patients", nargs="*", type=Path)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--picture", type=Path, help="draw the study into this file")
    arguments = parser.parse_args()
    study = arguments.study
    for source in arguments.patients:
        patient = Patient(source, study)
        for part in arguments.parts:
            if not (file := study / "runs" / source.stem / f"{part}.json").exists():
                print(f"Running {part} for {source.stem}", flush=True)
                file.write_text(json.dumps(_PARTS[part](patient)))
    _print_ratios("The study", _cohort(study), "uneven")
    _print_ratios("Chosen beams", _stored(study, "chosen"), "uneven")
    _print_ratios("No budget", _stored(study, "unlimited"), "uneven")
    _print_ratios("One plan, with 60% of its layers", _stored(study, "thinned"), "60%")
    rows = [
        [name, *(f"{figures['d98']:.1f}" for figures in arms.values())]
        for name, arms in _stored(study, "courses").items()
    ]
    print_table("The D98 that 90% of courses reach", [["Patient", "Single plan", "Set"], *rows])
    if arguments.picture:
        _draw(_cohort(study), arguments.picture)


if __name__ == "__main__":
    main()
