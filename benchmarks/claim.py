"""What alternating gains against one plan and against ARC, with 1, 2 and 4 beams a day.

    python -m benchmarks.claim [--cases NAME ...] [--robust] [--keep FOLDER]

The phantom and TG-119 need only a clone. The others need the reference data.
"""

import argparse
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import scipy.io

import multi_impt
from benchmarks import cases
from benchmarks.measuring import print_table
from dicom_bridge.plan.curve import AWAY_MM
from exporters.comparison import curve_rows
from multi_impt.phantom import Phantom

_HOT_PERCENT = 50  # of the course dose, as a limit away from the targets
_PHANTOM = """
fractions = 30
target = [{ structure = "Target", dose_per_fraction = 2 }]
spare = [{ structure = "Core" }]
delivery.min_spot_protons = 5e6
"""


def _case(arguments: argparse.Namespace, name: str, work: Path) -> tuple[list[Path], str]:
    """Patients with no matrix, for the built-in machine."""
    if name == "phantom":
        scipy.io.savemat(work / "phantom.mat", Phantom().workspace())
        return [work / "phantom.mat"], _PHANTOM
    if name == "tg119":
        return [cases.tg119(arguments.cache) / "patient.mat"], cases.TG119_PROTOCOL
    shared = cases.shared(arguments)
    if name == "prostate":
        patient = shared / "data" / "matrad" / "prostate" / "patient.mat"
        return [patient], cases.in_patient(shared, "prostate_spare")
    return [shared / "data" / "patients" / f"{name}.mat"], cases.in_patient(shared, name)


def _protocol(text: str, body: str, is_robust: bool) -> dict[str, Any]:
    """Beams are chosen for a low organ BED, so every arm spares every organ. Mean BED alone cannot
    favour alternating, so the tissue away from the targets gets a maximum, as in a clinic."""
    tables = tomllib.loads(text)
    limits, targets = tables.get("limit", []), tables["target"]
    organs = dict.fromkeys(table["structure"] for table in (*limits, *tables.get("spare", [])))
    dose = tables["fractions"] * max(target["dose_per_fraction"] for target in targets)
    away = {"structure": "Away", "kind": "max", "dose": dose * _HOT_PERCENT / 100, "robust": False}
    return tables | {
        "plan": None,
        "beam_choice": "optimise",
        "beams": {"gantry": range(0, 360, 30), "spot_spacing_mm": 6},
        "structure": [
            {"name": "Near", "union": [t["structure"] for t in targets], "margin_mm": AWAY_MM},
            {"name": "Away", "union": body, "subtract": "Near"},
        ],
        "limit": [*limits, away],
        "spare": [{"structure": organ} for organ in organs],
        "robustness": {} if is_robust else None,
    }


def main() -> None:
    names = "phantom", "tg119", "prostate", "lung", "head_neck"
    parser = cases.options(__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=["phantom"])
    parser.add_argument("--robust", action="store_true", help="optimise under the default errors")
    parser.add_argument("--keep", type=Path, help="keep the comparisons in this folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        for name in arguments.cases:
            inputs, text = _case(arguments, name, Path(work))
            body = multi_impt.load(inputs).anatomy.body_outlines[0].name
            protocol, out = _protocol(text, body, arguments.robust), arguments.keep or work
            arms = multi_impt.compare(inputs, Path(out, name), protocol, curve=True, force=True)
            print_table(name, curve_rows(arms.curve))


if __name__ == "__main__":
    main()
