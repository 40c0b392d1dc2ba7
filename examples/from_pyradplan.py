"""From pyRadPlan to a multi-IMPT plan set: TG-119, coarsely, with two plans of four beams.

Run this where pyRadPlan is installed, and then, where multi-impt is:

    multi-impt init tg119.mat > goals.toml
    multi-impt plan tg119.mat -p goals.toml -o out
"""

import pyRadPlan
import scipy.io

ct, cst = pyRadPlan.load_tg119()
pln = pyRadPlan.IonPlan(radiation_mode="protons", machine="Generic", num_of_fractions=25)
pln.prop_stf = {"gantry_angles": list(range(0, 360, 45)), "couch_angles": [0] * 8, "bixel_width": 8}
pln.prop_dose_calc = {"dose_grid": {"resolution": {"x": 5, "y": 5, "z": 5}}, "calc_let": False}
stf = pyRadPlan.generate_stf(ct, cst, pln)
dij = pyRadPlan.calc_dose_influence(ct, cst, stf, pln)

# Call to_matrad() only once on a dij: each call reorders its rows in place.
parts = {"ct": ct, "cst": cst, "pln": pln, "stf": stf, "dij": dij}
scipy.io.savemat("tg119.mat", {name: part.to_matrad() for name, part in parts.items()})
