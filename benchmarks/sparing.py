"""How far the prostate's rectum and bladder are spared, by another dose engine.

    python -m benchmarks.sparing

It needs the reference data.
"""

import tempfile
import tomllib
from pathlib import Path

import numpy as np

import multi_impt
from benchmarks import cases
from benchmarks.measuring import print_table
from benchmarks.patients import NOMINAL_ONLY, recompute
from exporters.tables import angles

_ORGANS = "Rectum", "Bladder"


def main() -> None:
    arguments = cases.options(__doc__).parse_args()
    shared, python = cases.shared(arguments), cases.pyradplan(arguments.cache)
    data = shared / "data"
    case = multi_impt.load(
        [data / "matrad" / "prostate", data / "machines" / "protons_Generic.mat"]
    )
    spare, pairs = (
        tomllib.loads(cases.in_patient(shared, f"prostate_{n}")) for n in ("spare", "pairs")
    )
    protocols = {"Four beams": spare, "24 beams": spare | {"plan": {"gantry": range(0, 360, 15)}}}
    rows = [["Plans", "Organ BED, Gy", "D95, %", "Max, %", "Conformity", "Goals", "Angles"]]
    for name, protocol in (protocols | {"Chosen pairs": pairs}).items():
        result = multi_impt.optimise(case, protocol)
        with tempfile.TemporaryDirectory() as work:
            result.save(out := Path(work, "out"))
            recomputed = recompute(python, shared, out, "PTV", *_ORGANS, *NOMINAL_ONLY)["nominal"]
        dose = result.protocol.targets[0].dose_per_fraction
        rows.append(
            [
                name,
                f"{np.mean([recomputed[f'{organ} mean BED'] for organ in _ORGANS]):.2f}",
                *(
                    f"{100 * recomputed[f'{key}_of_worst_plan'] / dose:.1f}"
                    for key in ("d95", "max")
                ),
                f"{recomputed['conformity']:.3f}",
                "met" if result.goals_met else "MISSED",
                " / ".join(angles(result, plan) for plan in result.plans)[:60],
            ]
        )
        print_table("Recomputed", rows)


if __name__ == "__main__":
    main()
