"""Full-size TG-119: our six plans beside pyRadPlan's one.

    python -m benchmarks.speed

Run nothing else meanwhile. The first run builds the cases, which need 17 GB of disk.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import scipy.io

from benchmarks import cases
from benchmarks.measuring import Measured, print_table, run_command

_PHASES = ("read", "setup", "iterations", "export", "report")
_ARC = f"\n[[plan]]\ngantry = {list(range(0, 360, 15))}\n"
_LUNG = """
[[limit]]
structure = "Lung"
kind = "mean"
bed = 25.2

[[limit]]
structure = "Lung"
kind = "volume"
volume = 30
bed = 15.6
"""


def _longer_course(protocol: str) -> str:
    """Four times the fractions and the bounds, so that the solver meets the same problem."""
    lines = [line.split(" = ") for line in protocol.splitlines()]
    return "\n".join(
        f"{p[0]} = {4 * int(p[1])}" if p[0] in ("fractions", "bed") else " = ".join(p)
        for p in lines
    )


def time_ours(cache: Path, protocol: Path, work: Path) -> dict[str, Measured]:
    folder, text = cases.tg119(cache), protocol.read_text()
    patient, plans = folder / "patient.mat", cases.plan_files(cache)
    variants = {
        "Six v7 files": ([folder], text),
        "Six compressed v7 files": ([patient, cases.tg119_compressed(cache)], text),
        "One compressed v7.3 file": ([patient, cases.tg119_v73(cache)], text),
        "120 fractions": ([folder], _longer_course(text)),
        "One ARC plan": ([folder], text + _ARC),
        "Large organ": ([cases.tg119_large_organ(cache), *plans], text + _LUNG),
    }
    measured = {}
    for number, (name, (inputs, own)) in enumerate(variants.items()):
        for path in (
            file for given in inputs for file in (given, *given.glob("*")) if file.is_file()
        ):
            path.read_bytes()  # into the page cache: pyRadPlan's matrix is in memory already
        (work / "protocol.toml").write_text(own)
        measured[name] = run_command(
            "plan", inputs, work / "protocol.toml", work / f"ours-{number}"
        )
    return measured


def judge_pyradplan(cache: Path, protocol: Path, work: Path) -> Measured:
    """Its weights under our protocol, scaled to cover the target as ours do."""
    inputs = [cases.tg119(cache) / "patient.mat", cases.plan_files(cache)[0], work / "weights.mat"]
    coverage = run_command("convert", inputs, protocol, work / "theirs").summary["goals"][0]
    weights = scipy.io.loadmat(inputs[-1])["w"] * coverage["asked"] / coverage["reached"]
    scipy.io.savemat(inputs[-1], {"w": weights})
    return run_command("convert", inputs, protocol, work / "theirs")


def _conformity(run: Measured) -> str:
    return f"{run.summary['metrics']['targets'][0]['conformity_index']:.3f}"


def print_ours(ours: dict[str, Measured]) -> None:
    rows = [["Case", "Whole, s", *_PHASES, "Peak, GB", "Rows", "Non-zeros kept", "CI", "Goals"]]
    for name, run in ours.items():
        solver = run.summary["solver"]
        rows.append(
            [
                name,
                *(f"{s:.1f}" for s in (run.seconds, *(run.summary["seconds"][p] for p in _PHASES))),
                f"{run.peak_gb:.1f}",
                f"{solver['rows']:,}",
                f"{solver['non_zeros'] / 1e6:.0f} M",
                _conformity(run),
                "met" if run.summary["goals_met"] else "MISSED",
            ]
        )
    print_table("multi-impt plan", rows)


def print_side_by_side(ours: Measured, theirs: Measured, timing: dict[str, float]) -> None:
    rows = [
        ["", "Asked", "multi-impt, six plans", "pyRadPlan, one plan"],
        ["Time, s", "", f"{ours.seconds:.1f}", f"{timing['seconds']:.1f}"],
        [
            "Time to within 1% of its final objective, s",
            "",
            "",
            f"{timing['seconds_to_1_percent']:.1f}",
        ],
        ["Iterations", "", str(ours.summary["solver"]["iterations"]), str(timing["iterations"])],
        ["Conformity index", "", _conformity(ours), _conformity(theirs)],
    ]
    for a, b in zip(ours.summary["goals"], theirs.summary["goals"], strict=True):
        cells = (f"{goal['reached']:.4g}" + " MISSED" * (not goal["met"]) for goal in (a, b))
        rows.append(
            [
                f"{a['structure']} {a['quantity']}, {a['unit']}",
                f"{a['relation']} {a['asked']:g}",
                *cells,
            ]
        )
    print_table(f"Side by side: the ratio of times is {ours.seconds / timing['seconds']:.2f}", rows)


def main() -> None:
    parser = cases.options(__doc__)
    parser.add_argument("--ours-only", action="store_true", help="leave out pyRadPlan's solve")
    arguments = parser.parse_args()
    cache, protocol = arguments.cache, arguments.shared / "protocols" / "tg119.toml"
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        ours = time_ours(cache, protocol, work)
        print_ours(ours)
        if not arguments.ours_only:
            cases.run_pyradplan(cache, "pyradplan_solve.py", work)
            timing = json.loads((work / "timing.json").read_text())
            print_side_by_side(ours["Six v7 files"], judge_pyradplan(cache, protocol, work), timing)
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "multi_impt", "--help"], check=True, capture_output=True
        )
        print(
            f"\n--help: {time.perf_counter() - started:.2f} s\n\nThe independent check:", flush=True
        )
        checker = arguments.shared / "tools" / "check_planset.py"
        subprocess.run(
            [sys.executable, checker, work / "ours-0", protocol, cases.tg119(cache)], check=True
        )


if __name__ == "__main__":
    main()
