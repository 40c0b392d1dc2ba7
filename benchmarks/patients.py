"""Our figures beside those of another dose engine, at the CT's voxels and in every scenario.

    python -m benchmarks.patients [--cases NAME ...] [--routes patient halo export] [--dealt]

It needs the reference data. `benchmarks.engine` is its form for a fresh clone. Nothing is timed.
"""

import json
import shutil
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import multi_impt
from benchmarks import cases
from benchmarks.measuring import print_table
from dicom_bridge.anatomy.points import Points
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.ranks import coverage_value

_HEADINGS = "Case", "Input", "Goals missed", "True D95", "Worst", "D95", "D2", "Max"
# One plan for each, since the other engine takes minutes for every few beams
_BEAMS = {"prostate": [45, 90, 270, 315], "lung": [105, 165, 180, 330], "head_neck": [60, 180, 300]}
_COUCHES = {"[0, 215]": "[0, 30]", "[90, 310]": "[0, 270]"}  # of the oblique export's plans
NOMINAL_ONLY = "--shift", "0", "--range", "0"


def recompute(python: Path, shared: Path, out: Path, *arguments: str) -> Any:
    """By scenario. The arguments are the target, any organs, and the tool's options."""
    command = [python, shared / "tools" / "recompute.py", out, *arguments]
    done = subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def linear_d95(out: Path, target: str) -> float:
    """Of the course dose in Gy, from plastimatch's histogram."""
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        ignored = shutil.ignore_patterns("RP_*", "RD_plan*", "RD_bed*", "RD_eqd2*")
        shutil.copytree(out / "dicom", work / "dicom", ignore=ignored)
        for arguments in (
            "convert --input dicom --output-ss-img s.nrrd --output-ss-list s "
            "--output-dose-img d.nrrd",
            "dvh --input-ss-img s.nrrd --input-ss-list s --input-dose d.nrrd --output-csv h "
            "--num-bins 4000 --bin-width 0.025",
        ):
            subprocess.run(
                ["plastimatch", *arguments.split()], cwd=work, check=True, capture_output=True
            )
        headings, *rows = (line.split(",") for line in (work / "h").read_text().splitlines())
    table = np.array(rows, float)
    return float(table[table[:, headings.index(target)] >= 0.95, 0].max())


def _their_name(scenario: Scenario) -> str:
    if scenario == NOMINAL:
        return "nominal"
    if scenario.range_percent:
        return f"stopping power {'+' if scenario.range_percent > 0 else '-'}"
    return f"patient {'+' if sum(scenario.shift_mm) > 0 else '-'}{str(scenario)[0]}"


def differences(result: PlanSet, recomputed: Any) -> np.ndarray:
    """Ours less theirs, in percent of the prescription: D95, D2 and maximum in each scenario.
    Both are taken at the CT's voxel centres."""
    target, rows = result.protocol.targets[0], []
    anatomy = result.case.anatomy
    grid = anatomy.ct.grid if anatomy.ct else result.case.dose_grid
    points = Points(grid, np.flatnonzero(anatomy.find(target.structure)[0].mask(grid)))
    for scenario in result.computed.model.scenarios:
        if theirs := recomputed.get(_their_name(scenario)):
            doses = result.course.doses(points, scenario)
            d95, d2 = (
                [coverage_value(plan_dose, percent) for plan_dose in doses] for percent in (95, 2)
            )
            expected = [theirs[f"{key}_of_worst_plan"] for key in ("d95", "d2", "max")]
            rows.append(np.subtract([min(d95), max(d2), doses.max()], expected))
    return 100 * np.array(rows) / target.dose_per_fraction


def _cells(result: PlanSet, recomputed: Any) -> list[str]:
    dose, errors = result.protocol.targets[0].dose_per_fraction, differences(result, recomputed)
    d95 = [100 * figures["d95_of_worst_plan"] / dose for figures in recomputed.values()]
    return [
        "; ".join(f"{g.structure} {g.kind} {g.miss:.1%}" for g in result.goals if not g.met),
        f"{100 * recomputed['nominal']['d95_of_worst_plan'] / dose:.1f}",
        (f"{min(d95):.1f}" if len(d95) > 1 else ""),
        *(f"{max(column, key=abs):+.1f}" for column in errors.T),
    ]


def _patient(shared: Path, name: str, work: Path) -> Path:
    if name == "oblique":
        content = scipy.io.loadmat(shared / "data" / "matrad" / "oblique.mat")
        scipy.io.savemat(work / "patient.mat", {key: content[key] for key in ("ct", "cst")})
        return work / "patient.mat"
    patient_file = "matrad/prostate/patient.mat" if name == "prostate" else f"patients/{name}.mat"
    return shared / "data" / patient_file


def _rows(arguments: Namespace, name: str, route: str, work: Path) -> Iterator[list[str]]:
    """Plans are robust, but for those with the halo."""
    cache, shared = arguments.cache, cases.shared(arguments)
    machine, out = shared / "data" / "machines" / "protons_Generic.mat", work / f"{name}-{route}"
    text = cases.in_patient(shared, name) + ("\n[robustness]\n" if route != "halo" else "")
    text += (
        f"\n[[plan]]\ngantry = {_BEAMS[name]}\n" if name in _BEAMS and not arguments.dealt else ""
    )
    if route == "export":
        inputs = cases.inputs(cache, shared, name)
    else:
        inputs = [_patient(shared, name, work), machine]
        text += '\n[dose]\nlateral = "single"\n' if route == "patient" else ""
        for gantry, couch in _COUCHES.items():
            text = text.replace(gantry, f"{gantry}\ncouch = {couch}")
    out.with_suffix(".toml").write_text(text)
    result = multi_impt.plan(inputs, out, out.with_suffix(".toml"), force=True)
    target = result.protocol.targets[0].structure
    options = ("--halo", *NOMINAL_ONLY) if route == "halo" else ()
    recomputed = recompute(cases.pyradplan(cache), shared, out, target, *options)
    yield [name, route, *_cells(result, recomputed)]
    if route == "export":
        again = multi_impt.convert(
            [*inputs, machine, out / "result.mat"], work / "again", force=True
        )
        yield [name, "export and machine", *_cells(again, recomputed)]


def main() -> None:
    names, routes = ("oblique", *_BEAMS), ("patient", "halo", "export")
    parser = cases.options(__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--routes", nargs="+", choices=routes, default=routes)
    parser.add_argument("--dealt", action="store_true", help="all the beams, in plans of four")
    arguments, rows = parser.parse_args(), [list(_HEADINGS)]
    with tempfile.TemporaryDirectory() as work:
        for name in arguments.cases:
            for route in arguments.routes:
                rows += _rows(arguments, name, route, Path(work))
                print_table("Percent of the prescription; the largest of ours less theirs", rows)


if __name__ == "__main__":
    main()
