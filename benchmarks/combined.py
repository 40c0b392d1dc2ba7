"""Plans for combined errors: what they cost, and their voxel-wise minimum in another dose engine.

    python -m benchmarks.combined --keep FOLDER [--cases NAME ...] [--recompute]

Each case is planned for separate errors, and for combined ones with 100 simulated courses. With
--recompute, pyRadPlan computes the 28 scenarios of the sets that FOLDER holds, which takes much
longer. It needs the reference data.
"""

import json
from pathlib import Path

from benchmarks import cases
from benchmarks.measuring import print_table, run_command
from benchmarks.patients import recompute
from benchmarks.viewed import OPEN_KBP

# The other engine has single Gaussians, and no range shifter.
_LIKE_PYRADPLAN = '\n[dose]\nlateral = "single"\n[beams]\nrange_shifter_mm = 0\n'
_SEPARATE = "[robustness]\n"
_COMBINED = '[robustness]\nscenarios = "combined"\ncourses = 100\n'


def _case(shared: Path, name: str) -> tuple[list[Path], str]:
    data = shared / "data"
    if name == "lung":
        patient, text = data / "patients" / "lung.mat", cases.in_patient(shared, name)
        gantry = [105, 165, 180, 330]
    else:
        patient, gantry = data / "open_kbp" / f"{name}.mat", [60, 180, 300]
        text = patient.with_suffix(".toml").read_text()
    text += f"\n[[plan]]\ngantry = {gantry}\n{_LIKE_PYRADPLAN}"
    return [patient, data / "machines" / "protons_Generic.mat"], text


def _planned(shared: Path, name: str, folder: Path) -> list[str]:
    inputs, text = _case(shared, name)
    separate = run_command("plan", inputs, text + _SEPARATE, folder / f"{name}-separate")
    combined = run_command("plan", inputs, text + _COMBINED, folder / name)
    summary, courses_s = combined.summary, combined.summary["seconds"]["courses"]
    seconds = separate.processor_s, combined.processor_s - courses_s, courses_s
    missed = (
        "; ".join(f"{g['structure']} {g['kind']}" for g in run.summary["goals"] if not g["met"])
        for run in (separate, combined)
    )
    d98 = f"{summary['courses']['targets'][0]['d98_percent']:.1f}"
    return [*(f"{s:.0f}" for s in seconds), f"{combined.peak_gb:.1f}", d98, *missed]


def _recomputed(python: Path, shared: Path, out: Path) -> list[str]:
    """Of the first target."""
    goals = json.loads((out / "summary.json").read_text())["goals"]
    coverage, ours = (
        next(goal for goal in goals if goal["kind"] == kind)
        for kind in ("coverage", "voxelwise_min_dose")
    )
    theirs = recompute(python, shared, out, ours["structure"], "--combined")
    percent = 100 * theirs["voxel-wise minimum"]["d98_of_course"] / coverage["asked"]
    return [f"{ours['reached']:.1f}", f"{percent:.1f}"]


def main() -> None:
    parser = cases.options(__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="the folder of the sets")
    parser.add_argument("--cases", nargs="+", choices=["lung", *OPEN_KBP], default=["lung", "pt_5"])
    parser.add_argument("--recompute", action="store_true")
    arguments = parser.parse_args()
    shared = cases.shared(arguments)
    times = "Separate, processor s", "Combined", "100 courses"
    rows = [["Case", *times, "Peak, GB", "D98 of courses", "Missed, separate", "Missed, combined"]]
    if arguments.recompute:
        rows = [["Case", "D98 of the voxel-wise minimum", "In pyRadPlan"]]
    for name in arguments.cases:
        if arguments.recompute:
            python = cases.pyradplan(arguments.cache)
            rows.append([name, *_recomputed(python, shared, arguments.keep / name)])
        else:
            rows.append([name, *_planned(shared, name, arguments.keep)])
        print(" | ".join(rows[-1]), flush=True)
    print_table("All cases", rows)


if __name__ == "__main__":
    main()
