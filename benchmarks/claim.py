"""The paper's claim, that multi-IMPT equals ARC, tried on three cases.

python -m benchmarks.claim [--keep FOLDER]
"""

import tempfile
from pathlib import Path
from typing import Any

from benchmarks import cases
from benchmarks.measuring import print_table, run_command

_SHARES = ("%", "")  # differences of these units are given as they are, the others in percent


def _row(row: dict[str, Any]) -> list[str]:
    values = row["values"]
    cells = [f"{value:.4g}" + " MISSED" * (arm in row["missed"]) for arm, value in values.items()]
    ours, arc = values["multi-impt"], values["arc"]
    is_plain = row["unit"] in _SHARES and row["structure"] != "Per fraction"
    difference = f"{ours - arc:+.3f}" if is_plain or not arc else f"{ours / arc - 1:+.0%}"
    quantity = ", ".join(filter(None, [f"{row['structure']} {row['quantity']}", row["unit"]]))
    return [quantity, row["bound"], *cells, difference]


def main() -> None:
    parser = cases.options(__doc__)
    parser.add_argument("--keep", type=Path, help="keep the comparisons in this folder")
    arguments = parser.parse_args()
    data, protocols = arguments.shared / "data", arguments.shared / "protocols"
    dicom = data / "dicom" / "head_phantom"
    studies = {
        "prostate": ([data / "matrad" / "prostate"], protocols / "prostate.toml"),
        "tg119": ([cases.tg119(arguments.cache)], protocols / "tg119.toml"),
        "head": ([cases.head(arguments.cache, dicom), dicom], cases.HERE / "head.toml"),
    }
    with tempfile.TemporaryDirectory() as work:
        for name, (inputs, protocol) in studies.items():
            run = run_command("compare", inputs, protocol, Path(arguments.keep or work, name))
            headings = ["Quantity", "Bound", "Multi-IMPT", "ARC", "IMPT", "Multi-IMPT against ARC"]
            print_table(
                f"{name}, {run.seconds:.0f} s", [headings, *map(_row, run.summary["table"])]
            )


if __name__ == "__main__":
    main()
