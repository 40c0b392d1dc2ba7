"""Four cases, planned with the defaults and judged by another dose engine at the CT's voxels.

    python -m benchmarks.patients [--cases NAME ...] [--plans nominal robust] [--errors]

Nominal plans are recomputed without errors, unless --errors is given. Nothing here is timed.
"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.measuring import print_table, run_command

_HEADINGS = (
    *("Case", "Plans", "Goals missed", "D95", "Target max", "Max outside", "Conformity"),
    *("Limits: max", "Limits: mean", "Linear D95", "Worst D95: ours", "Worst D95", "Worst max"),
)


def recompute(python: Path, shared: Path, out: Path, summary: Any, errors: bool) -> Any:
    """By scenario. Organs whose limits are far from binding are left out: each costs time."""
    goals = summary["goals"]
    near = (g for g in goals if g["kind"] in ("max", "mean") and g["reached"] > g["asked"] / 2)
    command = [python, shared / "tools" / "recompute.py", out, goals[0]["structure"]]
    command += [*dict.fromkeys(goal["structure"] for goal in near), "--alpha-beta"]
    command += [summary["biology"]["alpha_beta"], *(() if errors else ("--shift", 0, "--range", 0))]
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


def _row(summary: Any, found: Any, linear_gy: float) -> list[str]:
    goals, nominal = summary["goals"], found["nominal"]

    def percent(gy: float) -> str:
        return f"{100 * gy / goals[0]['asked']:.1f}"

    def of_bound(kind: str) -> str:
        """The highest figure of that kind, in percent of its bound."""
        own = ((f"{g['structure']} {kind} BED", g["asked"]) for g in goals if g["kind"] == kind)
        shares = [100 * nominal[key] / bound for key, bound in own if key in nominal]
        return f"{max(shares):.1f}" if shares else ""

    worst = [
        percent(min(own["d95_of_worst_plan"] for own in found.values())),
        percent(max(own["max_of_worst_plan"] for own in found.values())),
    ]
    return [
        "; ".join(
            f"{g['structure']} {g['kind']} {g['reached']:.1f}" for g in goals if not g["met"]
        ),
        *(percent(nominal[f"{key}_of_worst_plan"]) for key in ("d95", "max", "max_outside")),
        f"{nominal['conformity']:.2f}",
        *map(of_bound, ("max", "mean")),
        percent(linear_gy / summary["fractions"]),
        f"{summary['robustness']['targets'][0]['d95_percent']:.1f}",
        *(worst if len(found) > 1 else ("", "")),
    ]


def main() -> None:
    names = "oblique", "prostate", "lung", "head_neck"
    parser = cases.options(__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--plans", nargs="+", choices=("nominal", "robust"), default=["nominal"])
    parser.add_argument("--errors", action="store_true")
    parser.add_argument("--keep", type=Path, help="keep the sets in this folder")
    arguments = parser.parse_args()
    shared, cache, rows = arguments.shared, arguments.cache, [list(_HEADINGS)]
    with tempfile.TemporaryDirectory() as work:
        for kind in arguments.plans:
            for name in arguments.cases:
                text = cases.in_patient(shared, name) + "\n[robustness]\n" * (kind == "robust")
                out = Path(arguments.keep or work, f"{name}-{kind}")
                summary = run_command("plan", cases.inputs(cache, shared, name), text, out).summary
                errors = arguments.errors or kind == "robust"
                found = recompute(cases.pyradplan(cache), shared, out, summary, errors)
                linear_gy = linear_d95(out, summary["goals"][0]["structure"])
                rows.append([name, kind, *_row(summary, found, linear_gy)])
                print_table("Percent of the prescription, for the worst plan of each set", rows)


if __name__ == "__main__":
    main()
