"""Full-size TG-119: our six plans beside pyRadPlan's one. It needs only a clone.

    python -m benchmarks.speed [--only NAME ...] [--runs N] [--ours-only]

Run nothing else meanwhile. The first run builds the cases, which need up to 17 GB of disk.
"""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import scipy.io

from benchmarks import cases
from benchmarks.measuring import Measured, print_table, run_command

_PHASES = ("read", "setup", "iterations", "judge", "export", "report")
_CHOOSING = 'beam_choice = "optimise"\n'


def _variants(cache: Path) -> dict[str, tuple[Callable[[], list[Path]], str]]:
    """Each one's inputs, which are built when they are first asked for, and its protocol."""
    folder, text = cases.tg119(cache), cases.TG119_PROTOCOL
    patient, robust = folder / "patient.mat", text + "\n[robustness]\n"
    # Under errors, the core's maximum conflicts with the target's coverage unless it is eased.
    eased = robust.replace("bed = 45", "bed = 100")
    protocols = {
        "": text,
        "-robust": robust,
        "-chosen": _CHOOSING + robust,
        "-eased": eased,
        "-eased-chosen": _CHOOSING + eased,
    }
    routes = {
        "patient": lambda: [patient, cases.generic_machine(cache)],
        "export": lambda: [folder],
    }
    return {
        **{
            route + kind: (routes[route], protocol)
            for route in routes
            for kind, protocol in protocols.items()
        },
        "compressed": (lambda: [patient, cases.tg119_compressed(cache)], text),
        "v7.3": (lambda: [patient, cases.tg119_v73(cache)], text),
    }


def time_ours(cache: Path, work: Path, only: list[str] | None, runs: int) -> dict[str, Measured]:
    """The run of median time."""
    measured = {}
    for number, (name, (build, protocol)) in enumerate(_variants(cache).items()):
        if not only or name in only:
            inputs = build()
            for path in (file for given in inputs for file in (given, *given.glob("*"))):
                if path.is_file():
                    path.read_bytes()  # into the page cache: pyRadPlan's matrix is in memory
            timed_runs = [
                run_command("plan", inputs, protocol, work / f"ours-{number}") for _ in range(runs)
            ]
            measured[name] = sorted(timed_runs, key=lambda run: run.seconds)[runs // 2]
            print_ours(measured)
    return measured


def judge_pyradplan(cache: Path, protocol: str, work: Path) -> Measured:
    """Its weights under our protocol, scaled to cover the target as ours do."""
    inputs = [cases.tg119(cache) / "patient.mat", cases.plan_files(cache)[0], work / "weights.mat"]
    coverage = run_command("convert", inputs, protocol, work / "theirs").summary["goals"][0]
    weights = scipy.io.loadmat(inputs[-1])["w"] * coverage["asked"] / coverage["reached"]
    scipy.io.savemat(inputs[-1], {"w": weights})
    return run_command("convert", inputs, protocol, work / "theirs")


def _conformity(run: Measured) -> str:
    return f"{run.summary['metrics']['targets'][0]['conformity_index']:.3f}"


def print_ours(ours: dict[str, Measured]) -> None:
    rows = [["Case", "Whole, s", *_PHASES, "Peak, GB", "Iterations", "Gap", "CI", "Goals"]]
    for name, run in ours.items():
        solver = run.summary["solver"]
        rows.append(
            [
                name,
                *(f"{s:.1f}" for s in (run.seconds, *(run.summary["seconds"][p] for p in _PHASES))),
                f"{run.peak_gb:.1f}",
                str(solver["iterations"]),
                "" if solver["gap"] is None else f"{solver['gap']:.1%}",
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
        cells = (
            f"{goal['reached']:.4g}" + (" MISSED" if not goal["met"] else "") for goal in (a, b)
        )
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
    parser.add_argument("--only", nargs="+", help="these variants")
    parser.add_argument("--runs", type=int, default=3, help="of each of ours")
    parser.add_argument("--ours-only", action="store_true", help="leave out pyRadPlan's solve")
    parser.add_argument("--keep", type=Path, help="keep the sets in this folder")
    arguments = parser.parse_args()
    cache, protocol = arguments.cache, cases.TG119_PROTOCOL
    with tempfile.TemporaryDirectory() as name:
        work = Path(arguments.keep or name)
        ours = time_ours(cache, work, arguments.only, arguments.runs)
        if not arguments.ours_only:
            cases.run_pyradplan(cache, "pyradplan_solve.py", work)
            timing = json.loads((work / "timing.json").read_text())
            print_side_by_side(
                next(iter(ours.values())), judge_pyradplan(cache, protocol, work), timing
            )


if __name__ == "__main__":
    main()
