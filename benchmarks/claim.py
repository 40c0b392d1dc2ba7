"""The paper's claim, that multi-IMPT equals ARC, tried on its four sites and on TG-119.

python -m benchmarks.claim [--cases NAME ...] [--robust] [--dealt] [--keep FOLDER]
"""

import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.measuring import print_table, run_command

_LIMIT = '\n[[limit]]\nstructure = "{}"\nkind = "mean"\nbed = {}\n'
_SPARE = '\n[[spare]]\nstructure = "{}"\n'
# The reference protocols of these two bind nowhere, so they gain a limit that the dealt plans feel.
_TIGHTER = {"prostate": _LIMIT.format("Rectum", 10), "lung": _LIMIT.format("Lung L", 12)}


def _protocol(shared: Path, name: str) -> str:
    """The choice of beams seeks a low organ BED, so to be fair every arm's solve must seek it."""
    if name == "head":
        text = (cases.HERE / "head.toml").read_text()
    else:
        text = cases.in_patient(shared, name) + _TIGHTER.get(name, "")
    organs = dict.fromkeys(limit["structure"] for limit in tomllib.loads(text)["limit"])
    return text + "".join(_SPARE.format(organ) for organ in organs)


def _row(row: dict[str, Any]) -> list[str]:
    cells = [f"{v:.4g}" + " MISSED" * (arm in row["missed"]) for arm, v in row["values"].items()]
    quantity = ", ".join(filter(None, [f"{row['structure']} {row['quantity']}", row["unit"]]))
    return [quantity, row["bound"], *cells]


def _organ_bed(arm: dict[str, Any]) -> float:
    """The average, over the structures with limits, of each one's mean BED."""
    organs = {g["structure"] for g in arm["goals"] if g["kind"] in ("max", "mean", "volume")}
    figures = arm["metrics"]["structures"]
    return float(np.mean([own["mean_bed"] for own in figures if own["structure"] in organs]))


def main() -> None:
    names = "prostate", "lung", "head", "head_neck", "tg119"
    parser = cases.options(__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--robust", action="store_true", help="optimise under the default errors")
    parser.add_argument("--dealt", action="store_true", help="the paper's groups of beams")
    parser.add_argument("--keep", type=Path, help="keep the comparisons in this folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        for name in arguments.cases:
            text = 'beam_choice = "optimise"\n' * (not arguments.dealt)
            text += _protocol(arguments.shared, name) + "\n[robustness]\n" * arguments.robust
            inputs = cases.inputs(arguments.cache, arguments.shared, name)
            summary = run_command(
                "compare", inputs, text, Path(arguments.keep or work, name)
            ).summary
            arms = summary["arms"].values()
            rows = [
                ["Quantity", "Bound", "Multi-IMPT", "ARC", "IMPT"],
                ["Organ BED, Gy", "", *(f"{_organ_bed(arm):.4g}" for arm in arms)],
                *map(_row, summary["table"]),
            ]
            print_table(name, rows)
            ours = summary["arms"]["multi-impt"]
            print(
                [(p["angles"], p["fractions"]) for p in ours["plans"]],
                ours["beam_choice"],
                flush=True,
            )


if __name__ == "__main__":
    main()
