"""The demo's phantom with a limit that binds: at RBE 1.1, and under McNamara's model.

python -m benchmarks.variable_rbe
"""

import tempfile
from pathlib import Path

import scipy.io

import multi_impt
from benchmarks.measuring import print_table
from multi_impt.phantom import Phantom

_CONSTANT = {
    "target": {"structure": "Target", "dose_per_fraction": 2},
    "limit": {"structure": "Core", "kind": "max", "bed": 25},
    "plan": {"gantry": [0, 120, 240]},
}


def main() -> None:
    variable = _CONSTANT | {"biology": {"rbe_model": "mcnamara"}}
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        scipy.io.savemat(patient := work / "phantom.mat", Phantom().workspace())
        runs = {"Planned at RBE 1.1": multi_impt.plan(patient, work / "constant", _CONSTANT)}
        weights = patient, work / "constant" / "result.mat"
        runs["The same under McNamara"] = multi_impt.convert(weights, work / "same", variable)
        runs["Planned under McNamara"] = multi_impt.plan(patient, work / "variable", variable)
    rows = [["", "Bound", *runs]]
    for goals in zip(*(run.goals for run in runs.values()), strict=True):
        cells = (f"{goal.reached:.4g}" + (" MISSED" if not goal.met else "") for goal in goals)
        rows.append([f"{goals[0].structure} {goals[0].quantity}", f"{goals[0].asked:.4g}", *cells])
    print_table("Phantom", rows)


if __name__ == "__main__":
    main()
