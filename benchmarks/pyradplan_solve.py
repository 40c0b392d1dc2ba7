"""Time pyRadPlan's IPOPT on TG-119's first four-beam plan. Runs in pyRadPlan's environment.

    python pyradplan_solve.py FOLDER

Writes weights.mat and timing.json. pyRadPlan has penalties on dose, not limits on BED, so each
limit becomes the physical course dose that has that BED in 30 equal fractions.
"""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np
import pyRadPlan
import scipy.io
from pyRadPlan.optimization import objectives
from pyRadPlan.optimization.problems import get_problem_from_pln
from pyradplan_build import four_beam_plan

FRACTIONS, RBE, ALPHA_BETA = 30, 1.1, 2.0
PRESCRIPTION = FRACTIONS * 2.0 / RBE


class TimedHistory(list[tuple[float, float]]):
    def append(self, objective: float) -> None:  # type: ignore[override]
        super().append((time.perf_counter(), objective))


def dose_for(bed: float) -> float:
    half = FRACTIONS * ALPHA_BETA / 2
    return (math.sqrt(half**2 + 2 * half * bed) - half) / RBE


def main(folder: str) -> None:
    ct, cst = pyRadPlan.load_tg119()
    pln = four_beam_plan(0)
    stf = pyRadPlan.generate_stf(ct, cst, pln)
    dij = pyRadPlan.calc_dose_influence(ct, cst, stf, pln)
    goals = {
        "OuterTarget": [
            objectives.SquaredDeviation(priority=1000, d_ref=PRESCRIPTION),
            objectives.MinDVH(priority=1000, d=PRESCRIPTION, v_min=95),
            objectives.SquaredOverdosing(priority=1000, d_max=1.1 * PRESCRIPTION),
        ],
        "Core": [
            objectives.SquaredOverdosing(priority=300, d_max=dose_for(45)),
            objectives.MaxDVH(priority=300, d=dose_for(30), v_max=10),
            objectives.MeanDose(priority=300, d_ref=dose_for(15), f_diff="quadratic"),
        ],
    }
    for voi in cst.vois:  # the body keeps pyRadPlan's own conformity penalty
        voi.objectives = goals.get(voi.name, voi.objectives)
    problem = get_problem_from_pln(pln)
    problem.obj_history = history = TimedHistory()
    started = time.perf_counter()
    weights, info = problem.solve(ct, cst, stf, dij)
    seconds = time.perf_counter() - started
    near = next(when for when, value in history if value <= 1.01 * info["objective"])
    timing = {
        "seconds": seconds,
        "seconds_to_1_percent": near - started,
        "iterations": info["num_iter"],
        "status": info["status"],
        "non_zeros": int(dij.physical_dose.flat[0].nnz),
    }
    scipy.io.savemat(Path(folder, "weights.mat"), {"w": np.maximum(weights, 0)})
    Path(folder, "timing.json").write_text(json.dumps(timing))


if __name__ == "__main__":
    main(*sys.argv[1:])
