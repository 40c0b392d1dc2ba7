"""From pyRadPlan to a multi-IMPT plan set: TG-119, coarsely, with two plans of four beams.

Run this where both pyRadPlan and multi-impt are installed.
"""

import pyRadPlan

import multi_impt

ct, cst = pyRadPlan.load_tg119()
pln = pyRadPlan.IonPlan(radiation_mode="protons", machine="Generic", num_of_fractions=25)
pln.prop_stf = {"gantry_angles": list(range(0, 360, 45)), "couch_angles": [0] * 8, "bixel_width": 8}
pln.prop_dose_calc = {"dose_grid": {"resolution": {"x": 5, "y": 5, "z": 5}}, "calc_let": False}
stf = pyRadPlan.generate_stf(ct, cst, pln)
dij = pyRadPlan.calc_dose_influence(ct, cst, stf, pln)

case = multi_impt.Case.from_pyradplan(ct, cst, stf, dij, pln)
protocol = {
    "target": [{"structure": "OuterTarget", "dose_per_fraction": 2}],
    "spare": [{"structure": "Core"}],
    "biology": {"rbe": 1.1},
}
result = multi_impt.optimise(case, protocol)
print(result.verdict)
result.save("out")
