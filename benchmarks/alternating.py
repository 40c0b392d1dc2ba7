"""What uneven fractions gain on eight public heads and necks, with and without a budget of layers.

    python -m benchmarks.alternating --keep FOLDER [--cases NAME ...] [--parts PART ...]
        [--dealt] [--picture FILE]

Each patient takes about 20 minutes of one core. With --dealt, the set's beams are dealt and not
chosen, which is quicker. What FOLDER already holds is not run again, and the tables are of all that
it holds. It needs the reference data.
"""

import json
import time
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import multi_impt
from benchmarks import cases
from benchmarks.measuring import print_table
from benchmarks.viewed import OPEN_KBP
from optimizer.evaluation.organs import OrganBed

_ANGLES, _LAYERS, _SPREAD, _COURSES = list(range(0, 360, 30)), 70, 25, 100
_ARMS = {"impt": "Best single plan", "multi-impt": "Uneven set", "arc": "ARC"}

Figures = dict[str, Any]


@dataclass(frozen=True)
class Patient:
    """Each part returns the figures of some plan sets, by name."""

    file: Path
    folder: Path
    beam_choice: str

    def _protocol(self, max_layers: int | None, **more: Any) -> dict[str, Any]:
        tables = tomllib.loads(self.file.with_suffix(".toml").read_text())
        delivery = tables["delivery"] | {"max_layers": max_layers}
        return tables | {"delivery": delivery, "robustness": {}, "fraction_spread": _SPREAD} | more

    def _plans_of(self, arm: str) -> list[dict[str, Any]]:
        stored = json.loads((self.folder / "budget" / arm / "summary.json").read_text())["plans"]
        return [
            {
                "gantry": [float(g) for g in plan["angles"].split(";")],
                "fractions": plan["fractions"],
            }
            for plan in stored
        ]

    def _planned(self, max_layers: int | None, plans: list[dict[str, Any]]) -> Figures:
        started, protocol = time.process_time(), self._protocol(max_layers, plan=plans)
        plan_set = multi_impt.optimise(multi_impt.load(self.file), protocol)
        return _figures(plan_set) | {"processor_s": time.process_time() - started}

    def budget(self) -> dict[str, Figures]:
        """The three arms of `compare`. The single plan's beams are always chosen."""
        search = {"beam_choice": self.beam_choice, "beams_per_plan": 3}
        search |= {"max_plans": 4} if self.beam_choice == "optimise" else {}
        protocol = self._protocol(_LAYERS, beams={"gantry": _ANGLES}, **search)
        arms = multi_impt.compare(self.file, self.folder / "budget", protocol, force=True)
        figures = {name: _figures(plan_set) for name, plan_set in arms.items()}
        for name in arms:
            summary = json.loads((self.folder / "budget" / name / "summary.json").read_text())
            figures[name]["seconds"] = sum(summary["seconds"].values())
        return figures

    def unlimited(self) -> dict[str, Figures]:
        """The chosen set's beams, and ARC, with all their layers."""
        return {
            "multi-impt": self._planned(None, self._plans_of("multi-impt")),
            "arc": self._planned(None, [{"gantry": _ANGLES}]),
        }

    def thinned(self) -> dict[str, Figures]:
        """The best single plan with all its layers, and with 60% of them."""
        whole = self._planned(None, self._plans_of("impt"))
        return {
            "all": whole,
            "60%": self._planned(int(0.6 * whole["layers"]), self._plans_of("impt")),
        }

    def courses(self) -> dict[str, Figures]:
        """Simulated courses of the single plan and of the set."""
        figures = {}
        for arm in "impt", "multi-impt":
            stored = self.folder / "budget" / arm
            protocol = tomllib.loads((stored / "protocol.toml").read_text())
            protocol["robustness"]["courses"] = _COURSES
            out = self.folder / "courses" / arm
            multi_impt.convert([self.file, stored / "result.mat"], out, protocol, force=True)
            summary = json.loads((out / "summary.json").read_text())
            d98 = [target["d98_percent"] for target in summary["courses"]["targets"]]
            figures[arm] = {"d98": min(d98), "seconds": summary["seconds"]["courses"]}
        return figures


_PARTS: dict[str, Callable[[Patient], dict[str, Figures]]] = {
    "budget": Patient.budget,
    "unlimited": Patient.unlimited,
    "thinned": Patient.thinned,
    "courses": Patient.courses,
}


def _figures(plan_set: multi_impt.PlanSet) -> Figures:
    return {
        "organ_bed": OrganBed(plan_set.case, plan_set.protocol)(plan_set.course),
        "goals_missed": sum(not goal.met for goal in plan_set.goals),
        "plans": len(plan_set.plans),
        "layers": max(delivery.energy_layers for delivery in plan_set.delivery),
        "minutes": float(np.mean([delivery.seconds for delivery in plan_set.delivery])) / 60,
    }


def _stored(folder: Path, part: str) -> dict[str, dict[str, Figures]]:
    """By patient and arm."""
    files = sorted(folder.glob(f"*/{part}.json"))
    return {file.parent.name: json.loads(file.read_text()) for file in files}


def _print_ratios(title: str, patients: Mapping[str, Mapping[str, Figures]], arm: str) -> None:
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


def _draw(patients: Mapping[str, Mapping[str, Figures]], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for (arm, label), colour in zip(_ARMS.items(), ("#d55e00", "#0072b2", "#009e73"), strict=True):
        minutes = [arms[arm]["minutes"] for arms in patients.values()]
        beds = [100 * a[arm]["organ_bed"] / a["impt"]["organ_bed"] for a in patients.values()]
        faces = ["white" if arms[arm]["goals_missed"] else colour for arms in patients.values()]
        axes.scatter(minutes, beds, 28, faces, edgecolors=colour)
        axes.axhline(float(np.median(beds)), color=colour, lw=1, ls=":", label=f"{label}, median")
    axes.set_title(f"{len(patients)} heads and necks, robust, {_LAYERS} energy layers a day")
    axes.set(xlabel="Minutes a fraction", ylabel="Organ BED, % of the single plan's", xlim=0)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = cases.options(__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="the folder of the results")
    parser.add_argument("--cases", nargs="*", choices=OPEN_KBP, default=OPEN_KBP)
    parser.add_argument("--parts", nargs="*", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--dealt", action="store_true")
    parser.add_argument("--picture", type=Path, help="draw the part with a budget into this file")
    arguments = parser.parse_args()
    data, folder = cases.shared(arguments) / "data" / "open_kbp", arguments.keep
    for part in arguments.parts:
        for name in arguments.cases:
            if not (file := folder / name / f"{part}.json").exists():
                print(f"Running {part} for {name}", flush=True)
                file.parent.mkdir(parents=True, exist_ok=True)
                beam_choice = "dealt" if arguments.dealt else "optimise"
                patient = Patient(data / f"{name}.mat", file.parent, beam_choice)
                file.write_text(json.dumps(_PARTS[part](patient)))
    _print_ratios(f"{_LAYERS} layers a day", _stored(folder, "budget"), "multi-impt")
    _print_ratios("No budget", _stored(folder, "unlimited"), "multi-impt")
    _print_ratios("One plan, with 60% of its layers", _stored(folder, "thinned"), "60%")
    rows = [
        [name, *(f"{figures['d98']:.1f}" for figures in arms.values())]
        for name, arms in _stored(folder, "courses").items()
    ]
    print_table("The D98 that 90% of courses reach", [["Patient", "Single plan", "Set"], *rows])
    if arguments.picture:
        _draw(_stored(folder, "budget"), arguments.picture)


if __name__ == "__main__":
    main()
