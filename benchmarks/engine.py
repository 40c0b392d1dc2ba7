"""Our pencil beam alone beside pyRadPlan's matrix, for a plan of TG-119. It needs only a clone.

python -m benchmarks.engine
"""

from dataclasses import replace

import numpy as np

import multi_impt
from benchmarks import cases
from benchmarks.measuring import print_table
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.plan.ranks import coverage_value


def main() -> None:
    cache = cases.options(__doc__).parse_args().cache
    inputs = cases.tg119(cache) / "patient.mat", cases.plan_files(cache)[0]
    case = multi_impt.load([*inputs, cases.generic_machine(cache)])
    result = multi_impt.optimise(case, cases.TG119_PROTOCOL)
    exact, points = result.computed, case.points("OuterTarget", "dose_grid")
    percents = {"pyRadPlan's matrix": 50 * exact.doses(points)[0]}
    for name, variant in ("Machine file", case), ("Fitted", replace(case, base_data=None)):
        model = DoseModel(variant, None)
        course = ComputedCourse(model, exact.biology, exact.weights, [1], with_residual=False)
        percents[name] = 50 * course.doses(points)[0]
    rows = [["Dose", "D95", "D2", "Max", "RMS difference"]]
    for name, dose in percents.items():
        error = np.sqrt(np.mean((dose - percents["pyRadPlan's matrix"]) ** 2))
        figures = coverage_value(dose, 95), coverage_value(dose, 2), dose.max(), error
        rows.append([name, *(f"{figure:.1f}" for figure in figures)])
    print_table("The target, in percent of the prescription", rows)


if __name__ == "__main__":
    main()
