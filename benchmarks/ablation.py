"""What each of the optimiser's settings is for: generated cases, planned with it taken out.

    python -m benchmarks.ablation [--only NAME ...] [--first SEED] [--count N]

A removal is noticed if a case goes wrong, or if a figure gets worse by more than its threshold, as
a geometric mean over the cases that change. It needs no reference data.
"""

import argparse
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from statistics import mean
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import generated
from benchmarks.generated import Generated
from benchmarks.measuring import print_table
from dicom_bridge.plan.solving import BeamChoice
from optimizer.evaluation.organs import OrganBed
from optimizer.settings import Settings

_PLAIN, _HARD, _SEARCH = ("tight",), ("impossible", "tight"), ("chosen",)
_THINNED, _COMBINED = ("thinned",), ("combined",)
_TIMED = "fine and chosen"  # no other figure shows the work of a search's short solves
# Each setting's value with no effect, or with the least that the solver runs with, and its cases
REMOVALS: dict[str, tuple[float, tuple[str, ...]]] = {
    "band": (0.0, _PLAIN),
    "band_weight": (0.0, _PLAIN),
    "fall_off_per_mm": (1e3, _PLAIN),
    "shell_level": (1.0, _PLAIN),
    "shell_weight": (0.0, _PLAIN),
    "tissue_cost": (0.0, _PLAIN),
    "organ_cost": (0.0, _PLAIN),
    "spare_cost": (0.0, ("spared",)),
    "ridge": (1e-9, _PLAIN),
    "points": (1_000_000, ("fine",)),
    "most_points": (1_000_000, ("fine",)),
    "sparse_share": (1.0, _PLAIN),
    "added_spacing_mm": (0.1, _PLAIN),
    "margin": (0.0, _HARD),
    "slack_weight": (1e6, _HARD),
    "hard_factor": (1.0, _HARD),
    "conflict_room": (0.0, _HARD),
    "plan_agreement": (0.0, _PLAIN),
    "rho": (1.0, _PLAIN),
    "rho_factor": (1.0, _HARD),
    "slow_progress": (0.0, _HARD),
    "spot_cc": (1.0, _PLAIN),
    "inner_iterations": (1, _PLAIN),
    "memory": (1, _PLAIN),
    "max_rounds": (1_000_000, _HARD),
    "stall_rounds": (1, _HARD),
    "stall_share": (1.0, _HARD),
    "rounding_stages": (1, _HARD),
    "small_change": (0.0, ("restarted",)),
    "kept_layers": (0.0, _THINNED),
    "layer_rounds": (0, _THINNED),
    "layer_weight": (0.0, _THINNED),
    "layer_factor": (1.0, _THINNED),
    "layer_offset": (1e3, _THINNED),
    "coarse_points": (Settings.points, (_TIMED,)),
    "coarse_rounds": (1, _SEARCH),
    "coarse_miss": (0.0, _SEARCH),
    "kept_beams": (0.0, _SEARCH),
    "max_trials": (0, _SEARCH),
    "finalists": (1, _SEARCH),
}
# The same for the constants that belong to one step of the solver, by their place in `optimizer`
CONSTANTS: dict[str, tuple[float, tuple[str, ...]]] = {
    "admm.preconditioner._LEAST_WEIGHT": (1e3, _PLAIN),
    "admm.preconditioner._LEAST_STIFFNESS": (1e-12, _PLAIN),
    "admm.preconditioner._NEWEST_SHARE": (0.0, _PLAIN),
    "problem.formulation._FEW_POINTS": (0, _PLAIN),
    "problem.formulation._MOST_GROWTH": (2, ("fine",)),
    "problem.formulation._WORST_SCENARIOS": (1, _COMBINED),
    "problem.formulation._STRAGGLERS": (0.0, _COMBINED),
}
# By what share each figure must get worse, and which way that is
_THRESHOLDS = {
    "conformity": -0.01,
    "target D98": -0.005,
    "target D2": 0.005,
    "organ BED": 0.02,
    "integral dose": 0.02,
    "plans": 0.1,
    "choices tried": 0.15,
    "iterations": 0.15,
    "rows": 0.15,
    "processor time": 0.15,
}
_TIME_LIMIT_S = 120  # for a solve that would never end


@dataclass(frozen=True)
class Run:
    is_right: bool
    figures: dict[str, float]


@cache
def _tight(seed: int, voxel_mm: float = generated.VOXEL_MM) -> Generated:
    return generated.generate(seed, voxel_mm=voxel_mm)


def _with_fewer_layers(case: Generated) -> Generated:
    """It may use 60% of the layers that it would, and has the lenient limits."""
    deliveries = generated.plan(case.case, case.lenient, Settings()).delivery
    budget = {"max_layers": int(0.6 * max(delivery.energy_layers for delivery in deliveries))}
    return replace(case, tables=case.lenient | {"delivery": case.lenient["delivery"] | budget})


def _with_combined_errors(case: Generated) -> Generated:
    """It has the lenient limits."""
    return replace(case, tables=case.lenient | {"robustness": {"scenarios": "combined"}})


def _cases(suite: str, seeds: range) -> list[Generated]:
    """The slower suites have fewer."""
    count, fine_mm = len(seeds), generated.FINE_VOXEL_MM
    few = map(_tight, seeds[: count // 3])
    searched = (seed for seed in seeds if len(_tight(seed).tables["plan"]) > 1)
    few_searched = islice(searched, count // 8)
    suites: dict[str, Iterable[Generated]] = {
        "tight": map(_tight, seeds),
        "restarted": (case.with_looser_limit() for case in few),
        "fine": (_tight(seed, fine_mm) for seed in seeds[: count // 4]),
        "impossible": (case.with_impossible_limit() for case in few),
        "spared": (replace(case, tables=case.lenient) for case in few),
        "thinned": map(_with_fewer_layers, few),
        "combined": map(_with_combined_errors, few),
        "chosen": (_tight(seed).with_beams_to_choose() for seed in searched),
        _TIMED: (_tight(seed, fine_mm).with_beams_to_choose() for seed in few_searched),
    }
    return list(suites[suite])


def _run(case: Generated, settings: Settings, suite: str) -> Run:
    started = time.process_time()
    result = generated.plan(
        case.case, case.tables | {"solver": {"time_limit_s": _TIME_LIMIT_S}}, settings, case.start
    )
    choice = result.schedule_choice
    names = [target.structure for target in result.protocol.targets]
    targets = [figures for figures in result.structures if figures.structure in names]
    assert result.solver is not None
    figures: dict[str, float] = {
        "conformity": mean([target.conformity_index for target in result.targets]),
        "target D98": mean([target.d98_dose for target in targets]),
        "target D2": mean([target.d2_dose for target in targets]),
        "organ BED": OrganBed(result.case, result.protocol)(result.course),
        "integral dose": result.integral_dose_gy_l,
        "plans": len(result.plans),
        "choices tried": choice.choices_tried if isinstance(choice, BeamChoice) else 1,
        "iterations": result.solver.iterations,
        "rows": result.solver.rows,
        "processor time": time.process_time() - started if suite == _TIMED else 1,
    }
    return Run(generated.is_right(result, suite == "impossible"), figures)


def _noticed(usual: list[Run], without: list[Run]) -> list[str]:
    pairs = list(zip(usual, without, strict=True))
    wrong = sum(a.is_right and not b.is_right for a, b in pairs)
    changes = [f"{wrong} of {len(pairs)} go wrong"] if wrong else []
    changed = [(a, b) for a, b in pairs if a.figures != b.figures]
    for name, threshold in _THRESHOLDS.items() if changed else ():
        ratios = [(b.figures[name] + 1e-9) / (a.figures[name] + 1e-9) for a, b in changed]
        if (change := np.exp(np.mean(np.log(ratios))) - 1) / threshold > 1:
            changes.append(f"{name} {change:+.{int(abs(change) < 0.1)}%}")
    return changes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    removals = REMOVALS | CONSTANTS
    parser.add_argument("--only", nargs="+", choices=removals, default=list(removals))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=32)
    arguments = parser.parse_args()
    seeds, usual = range(arguments.first, arguments.first + arguments.count), dict[str, list[Run]]()

    def runs(suite: str, settings: Settings) -> list[Run]:
        return [_run(case, settings, suite) for case in _cases(suite, seeds)]

    def runs_without(suite: str, name: str, value: Any) -> list[Run]:
        if name in REMOVALS:
            return runs(suite, replace(Settings(), **{name: value}))
        with patch(f"optimizer.{name}", value):
            return runs(suite, Settings())

    rows = [["Setting", "Without it", "What is noticed"]]
    for name in arguments.only:
        (value, among), findings = removals[name], []
        for suite in among:
            usual[suite] = usual.get(suite) or runs(suite, Settings())
            noticed = _noticed(usual[suite], runs_without(suite, name, value))
            findings += [f"{suite}: {', '.join(noticed)}"] if noticed else []
            if findings:
                break
        rows.append([name, f"{value:g}", "; ".join(findings) or "NOTHING"])
        print(" | ".join(rows[-1]), flush=True)
    right = (
        f"{name} {sum(r.is_right for r in runs)} of {len(runs)}" for name, runs in usual.items()
    )
    print_table(f"With all the settings, these are right: {', '.join(right)}", rows)


if __name__ == "__main__":
    main()
