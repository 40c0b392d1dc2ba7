"""Our figures beside those that another program finds in the exported RT Dose and contours.

    python -m benchmarks.viewed [--cases NAME ...] [--parotids] [--restart] [--keep FOLDER]

With --parotids, both parotids get a mean limit of 10 Gy at priority 2, which conflicts with the
targets. With --restart, the spinal cord's limit is lowered by 5%, and a run with --start is timed
against one without, and so is `optimise` on a case that stays loaded. It needs the reference data.
"""

import json
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import multi_impt
from benchmarks import cases
from benchmarks.measuring import print_table, run_command

OPEN_KBP = [f"pt_{number}" for number in (1, 2, 3, 4, 5, 6, 7, 9)]
_RUNS = 3  # of each command that is timed
_PAROTIDS = "LeftParotid", "RightParotid"
_CORD = 'structure = "SpinalCord"\nkind = "max"\ndose = {}\n'
_LUNG = """
fractions = 30
target = [{ structure = "CTV-1", dose_per_fraction = 2 }]
limit = [{ structure = "Spinal cord", kind = "max", course_dose = 45 }]
spare = [{ structure = "Heart" }, { structure = "Esophagus" }]
plan = [{ gantry = [180, 225, 270] }]
"""

Summary = dict[str, Any]


def _case(shared: Path, name: str) -> tuple[list[Path], str]:
    data = shared / "data"
    if name == "lung":
        return [data / "dicom" / "lung"], _LUNG
    if name == "prostate":
        return [data / "matrad" / "prostate"], cases.in_patient(shared, "prostate")
    text = (data / "open_kbp" / f"{name}.toml").read_text()
    return [data / "open_kbp" / f"{name}.mat"], text + "[[plan]]\ngantry = [60, 180, 300]\n"


def _spared(text: str) -> list[str]:
    return [table["structure"] for table in tomllib.loads(text).get("spare", [])]


def _mean_limit(name: str) -> str:
    return f'[[limit]]\nstructure = "{name}"\nkind = "mean"\ndose = 10\npriority = 2\n'


def _agreement(shared: Path, out: Path, summary: Summary) -> list[str]:
    """The largest of ours less theirs: in targets as percent of their prescription, else in Gy."""
    command = [sys.executable, str(shared / "tools" / "as_viewed.py"), str(out)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    viewed = json.loads(printed.splitlines()[-1])
    prescribed = {
        goal["structure"]: goal["asked"] * summary["fractions"]
        for goal in summary["goals"]
        if goal["kind"] == "coverage"
    }
    in_targets = (
        [100 * np.subtract(*viewed[name][key]) / dose for name, dose in prescribed.items()]
        for key in ("d95_dose", "d2_dose", "max_dose")
    )
    means = [np.subtract(*viewed[name]["mean_dose"]) for name in viewed if name not in prescribed]
    return [f"{max(differences, key=abs):+.2f}" for differences in (*in_targets, means)]


def _organ_bed(summary: Summary, names: list[str]) -> float:
    structures = summary["metrics"]["structures"]
    return float(np.mean([row["mean_bed"] for row in structures if row["structure"] in names]))


def _ratio_in_one_process(inputs: list[Path], text: str, changed: str) -> float:
    case = multi_impt.load(inputs)
    first, seconds = multi_impt.optimise(case, text), []
    for start in None, first:
        before = time.process_time()
        multi_impt.optimise(case, changed, start=start)
        seconds.append(time.process_time() - before)
    return seconds[1] / seconds[0]


def _restart(inputs: list[Path], text: str, out: Path) -> list[str]:
    changed = text.replace(_CORD.format(45), _CORD.format(0.95 * 45))
    if changed == text:
        sys.exit(f"The protocol of {out.name} has no limit of 45 Gy on the spinal cord.")
    run_command("plan", inputs, text, out)
    again, runs = out.with_name(f"{out.name}-again"), []
    for options in [(), ("--start", str(out))] * _RUNS:
        run = run_command("plan", inputs, changed, again, options)
        runs.append((run.processor_s, _organ_bed(run.summary, _spared(text))))
    (cold_s, cold_bed), (warm_s, warm_bed) = np.median(np.reshape(runs, (_RUNS, 2, 2)), axis=0)
    ratios = f"{warm_s / cold_s:.2f}", f"{warm_bed / cold_bed - 1:+.2%}"
    in_process = _ratio_in_one_process(inputs, text, changed)
    return [f"{cold_s:.1f}", f"{warm_s:.1f}", *ratios, f"{in_process:.2f}"]


def _planned(shared: Path, inputs: list[Path], text: str, out: Path) -> list[str]:
    summary = run_command("plan", inputs, text, out).summary
    near_min = min(goal["reached"] for goal in summary["goals"] if goal["kind"] == "near_min_dose")
    missed = [f"{goal['structure']} {goal['kind']}" for goal in summary["goals"] if not goal["met"]]
    return [*_agreement(shared, out, summary), f"{near_min:.1f}", "; ".join(missed)]


def main() -> None:
    parser = cases.options(__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*OPEN_KBP, "lung", "prostate"])
    parser.add_argument("--parotids", action="store_true")
    parser.add_argument("--restart", action="store_true")
    parser.add_argument("--keep", type=Path, help="keep the sets in this folder")
    arguments = parser.parse_args()
    shared, has_parotids = cases.shared(arguments), arguments.parotids or arguments.restart
    rows = [["Case", "D95", "D2", "Maximum", "Organ mean, Gy", "Near-min", "Goals missed"]]
    if arguments.restart:
        rows = [["Case", "Cold, processor s", "With --start", "Ratio", "Organ BED", "With start="]]
    with tempfile.TemporaryDirectory() as work:
        for name in arguments.cases or OPEN_KBP + ([] if has_parotids else ["lung", "prostate"]):
            (inputs, text), out = _case(shared, name), Path(arguments.keep or work, name)
            for parotid in _spared(text) if arguments.parotids else ():
                text += _mean_limit(parotid) if parotid in _PAROTIDS else ""
            if arguments.restart:
                rows.append([name, *_restart(inputs, text, out)])
            else:
                rows.append([name, *_planned(shared, inputs, text, out)])
            print(" | ".join(rows[-1]), flush=True)
    print_table("All cases", rows)


if __name__ == "__main__":
    main()
