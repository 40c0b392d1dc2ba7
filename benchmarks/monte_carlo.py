"""Plans checked and corrected by MCsquare, and judged by an independent use of it.

    python -m benchmarks.monte_carlo [--cases NAME ...] [--steps water verify correct]
                                     [--noise-percent P] [--primaries N]

The independent figures are noise-free ones, at the CT's voxels, from N primaries for each plan.
They come from the reference data's tools/monte_carlo.py, whose help names two wheels that it needs.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import multi_impt
from benchmarks.measuring import print_table
from dicom_bridge.delivery.built_in import built_in_machine
from dicom_bridge.delivery.from_machine import spots_of
from importers.matrad.export import read_export
from multi_impt.monte_carlo.commissioning import commission
from multi_impt.monte_carlo.program import find_program

_FOUR = "[[plan]]\ngantry = [{}]\n".format
# The input, the protocol and what is added to it, and the target with its dose for a fraction
_CASES = {
    "lung": ("patients/lung.mat", _FOUR("105, 165, 180, 330"), "CTV-1", 2.0),
    "oblique": ("matrad/oblique.mat", "", "CTV", 3.0),
    "head_neck": ("patients/head_neck.mat", _FOUR("60, 160, 200, 300"), "PTV70", 2.0),
}
_HEADINGS = (
    *("Case", "Step", "Plan", "D95", "D2", "Independent D95", "Independent D2"),
    *("Pencil beam D95", "Gamma, %", "Missed", "Noise, %", "Water: mm", "Water: %", "Seconds"),
)


def _independent(shared: Path, out: Path, target: str, primaries: float) -> Any:
    command = [sys.executable, shared / "tools" / "monte_carlo.py", out, target]
    command += ["--primaries", str(primaries)]
    done = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def _rows(options: argparse.Namespace, name: str, step: str, work: Path) -> list[list[str]]:
    (patient, plans, target, dose), shared = _CASES[name], options.shared
    inputs = shared / "data" / patient, shared / "data" / "machines" / "protons_Generic.mat"
    text = (shared / "protocols" / f"{name}.toml").read_text() + plans
    text += f"[monte_carlo]\nnoise_percent = {options.noise_percent}\n" if step == "correct" else ""
    (protocol := work / "goals.toml").write_text(text)
    started = time.perf_counter()
    result = multi_impt.plan(inputs, work / "set", protocol)
    goals, planned, gamma = result.goals, dict[int, str](), dict[int | None, str]()
    if (simulation := result.simulation) is None:
        started = time.perf_counter()
        check = multi_impt.verify(work / "set", work / "check", noise_percent=options.noise_percent)
        goals, simulation = check.goals, check.simulation
        planned = {
            t.plan: f"{t.d95.value:.1f}" for t in check.planned_targets if t.structure == target
        }
        gamma = {gamma.plan: f"{gamma.pass_percent:.1f}" for gamma in check.gamma}
    seconds = time.perf_counter() - started
    other, water = _independent(shared, work / "set", target, options.primaries), simulation.water
    return [
        [
            *(name, step, str(of_target.plan)),
            *(f"{d.value:.1f} ± {d.uncertainty:.1f}" for d in (of_target.d95, of_target.d2)),
            *(
                f"{100 * other[f'plan {of_target.plan}']['noise_free'][k] / dose:.1f}"
                for k in ("d95", "d2")
            ),
            *(planned.get(of_target.plan, ""), gamma.get(of_target.plan, gamma.get(None, ""))),
            "; ".join(f"{g.structure} {g.kind} {g.miss:.1%}" for g in goals if not g.met),
            f"{max(simulation.noise_percent):.2f}",
            *(f"{water.range_error_mm:+.2f}", f"{water.box_dose_error_percent:+.1f}"),
            f"{seconds:.0f}",
        ]
        for of_target in simulation.targets
        if of_target.structure == target
    ]


def _water(shared: Path) -> None:
    files = sorted((shared / "data" / "machines").glob("*.mat"))
    machines = [built_in_machine(), *filter(None, (read_export([f]).base_data for f in files))]
    rows = [["Machine", "Peaks, mm", "Shifter, mm", "Range, mm", "Box dose, %"]]
    for machine in machines:
        for low, high, shifter in ((120, 330, 0), (0, 120, 0), (40, 120, 35)):
            mev = [energy.mev for energy in machine.energies if low < energy.peak_mm < high]
            spots = spots_of(
                machine, np.array([[0, 0, 0, energy_mev, 1, shifter, 0] for energy_mev in mev])
            )
            check = commission(find_program(), machine, spots, None, None)[1]
            errors = f"{check.range_error_mm:+.2f}", f"{check.box_dose_error_percent:+.1f}"
            rows.append([machine.name, f"{low} to {high}", str(shifter), *errors])
    print_table("Derived beam models against their machines, in water", rows)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--cases", nargs="+", choices=list(_CASES), default=list(_CASES))
    steps = ["water", "verify", "correct"]
    parser.add_argument("--steps", nargs="+", choices=steps, default=steps)
    parser.add_argument("--noise-percent", type=float, default=1.5)
    parser.add_argument("--primaries", type=float, default=2e6)
    options = parser.parse_args()
    if "water" in options.steps:
        _water(options.shared)
    rows = [list(_HEADINGS)]
    for name in options.cases:
        for step in filter("water".__ne__, options.steps):
            with tempfile.TemporaryDirectory() as work:
                rows += _rows(options, name, step, Path(work))
    if rows[1:]:
        print_table("Monte Carlo, in percent of the prescription", rows)


if __name__ == "__main__":
    main()
