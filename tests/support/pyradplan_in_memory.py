"""Run in pyRadPlan's environment. Prints what `Case.from_pyradplan` makes of a small TG-119."""

import json

import numpy as np
import pyRadPlan
import SimpleITK

import multi_impt

ct, cst = pyRadPlan.load_tg119()
pln = pyRadPlan.IonPlan(radiation_mode="protons", machine="Generic", num_of_fractions=10)
pln.prop_stf = {"gantry_angles": [40], "couch_angles": [0], "bixel_width": 12}
pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", 8)}, "calc_let": False}
stf = pyRadPlan.generate_stf(ct, cst, pln)
dij = pyRadPlan.calc_dose_influence(ct, cst, stf, pln)

cases = [multi_impt.Case.from_pyradplan(ct, cst, stf, dij) for _ in range(2)]
weights = np.random.default_rng(0).random(dij.total_num_of_bixels)
theirs = (dij.physical_dose.flat[0] @ weights).reshape(cases[0].dose_grid.shape)
alone, aimed = (multi_impt.Case.from_pyradplan(ct, cst, *more) for more in ((), (stf,)))
target = next(voi for voi in cst.vois if voi.name == "OuterTarget")
figures = {
    "errors": [
        np.abs(case.influence.dose(weights) - theirs).max() / theirs.max() for case in cases
    ],
    "same_ct": np.abs(alone.anatomy.ct.hu - SimpleITK.GetArrayFromImage(ct.cube_hu)).max() <= 0.5,
    "same_target": np.array_equal(
        alone.anatomy.find("OuterTarget")[0].mask(alone.ct_grid),
        SimpleITK.GetArrayFromImage(target.mask),
    ),
    "machines": [alone.base_data.name, aimed.base_data.name],
    "angles": aimed.given_angles,
    "plans": len(
        multi_impt.optimise(cases[0], {"fractions": 10, "solver": {"time_limit_s": 1}}).plans
    ),
}
print(json.dumps(figures, default=lambda number: number.item()))
