"""The head and neck with a cord limit that binds: at RBE 1.1, and under McNamara's model.

python -m benchmarks.variable_rbe
"""

import tempfile
from pathlib import Path

from benchmarks import cases
from benchmarks.measuring import print_table, run_command


def main() -> None:
    arguments = cases.options(__doc__).parse_args()
    inputs = cases.inputs(arguments.cache, arguments.shared, "head_neck_let")
    cord = 'structure = "SpinalCord"\nkind = "max"\ndose = '
    constant = cases.in_patient(arguments.shared, "head_neck").replace(cord + "45", cord + "35")
    variable = constant.replace("[biology]", '[biology]\nrbe_model = "mcnamara"')
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        runs = {"Planned at RBE 1.1": run_command("plan", inputs, constant, work / "constant")}
        weights = [*inputs, work / "constant" / "result.mat"]
        runs["The same under McNamara"] = run_command("convert", weights, variable, work / "same")
        runs["Planned under McNamara"] = run_command("plan", inputs, variable, work / "variable")
    rows = [["", "Bound", *runs]]
    for goals in zip(*(run.summary["goals"] for run in runs.values()), strict=True):
        cells = (f"{goal['reached']:.4g}" + " MISSED" * (not goal["met"]) for goal in goals)
        rows.append(
            [f"{goals[0]['structure']} {goals[0]['quantity']}", f"{goals[0]['asked']:.4g}", *cells]
        )
    rows.append(["Time, s", "", *(f"{run.seconds:.0f}" for run in runs.values())])
    rows.append(["Peak, GB", "", *(f"{run.peak_gb:.1f}" for run in runs.values())])
    print_table("Head and neck", rows)


if __name__ == "__main__":
    main()
