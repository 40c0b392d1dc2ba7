"""Compute TG-119 at 24 angles with pyRadPlan's pencil beam. Runs in pyRadPlan's environment.

    python pyradplan_build.py FOLDER

FOLDER gets patient.mat with `ct` and `cst`, and a file for each of the paper's six four-beam plans.
"""

import sys
from pathlib import Path

import pyRadPlan
import scipy.io

PLANS = 6
SPOT_SPACING_MM = 5
GRID_MM = 3


def four_beam_plan(number: int) -> pyRadPlan.IonPlan:
    pln = pyRadPlan.IonPlan(radiation_mode="protons", machine="Generic", num_of_fractions=30)
    pln.prop_stf = {
        "gantry_angles": [15 * number + 90 * k for k in range(4)],
        "couch_angles": [0] * 4,
        "bixel_width": SPOT_SPACING_MM,
    }
    pln.prop_dose_calc = {
        "dose_grid": {"resolution": dict.fromkeys("xyz", GRID_MM)},
        "calc_let": False,
    }
    return pln


def main(folder: str) -> None:
    out = Path(folder)
    out.mkdir(parents=True, exist_ok=True)
    ct, cst = pyRadPlan.load_tg119()
    scipy.io.savemat(out / "patient.mat", {"ct": ct.to_matrad(), "cst": cst.to_matrad()})
    for number in range(PLANS):
        pln = four_beam_plan(number)
        stf = pyRadPlan.generate_stf(ct, cst, pln)
        dij = pyRadPlan.calc_dose_influence(ct, cst, stf, pln)
        content = {"pln": pln.to_matrad(), "stf": stf.to_matrad(), "dij": dij.to_matrad()}
        scipy.io.savemat(out / f"plan_{number + 1}.mat", content)
        print(f"plan {number + 1}: {dij.total_num_of_bixels} spots", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
