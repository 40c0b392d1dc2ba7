"""Finishing a plan's weights, and measuring them against the problem's goals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.biology import cumulative_bed
from dicom_bridge.ranks import GOAL_TOLERANCE, coverage_value, limit_value
from optimizer.admm import Admm
from optimizer.plan_state import PlanState
from optimizer.problem import PlanMatrix, Problem
from optimizer.projections import project_spots

_SCALING_STEPS = 30


@dataclass(frozen=True, eq=False)
class Candidate:
    weights: list[Floats]
    doses: Floats
    objective: float
    misses: Floats

    @property
    def worst(self) -> float:
        return float(self.misses.max(initial=0))

    @property
    def meets_goals(self) -> bool:
        return self.worst <= GOAL_TOLERANCE

    @property
    def rank(self) -> tuple[float, ...]:
        """Lower is better: the targets' goals first, then the limits, then the objective."""
        beyond = np.maximum(self.misses - 0.8 * GOAL_TOLERANCE, 0)
        in_all = np.maximum(self.misses - 1e-4, 0).sum()
        return beyond[0], int(np.count_nonzero(beyond)), in_all, self.objective


def normalise(
    problem: Problem,
    plan: PlanMatrix,
    weights: Floats,
    dose_of: Callable[[Floats], Floats],
    aim: float,
) -> tuple[Floats, Floats]:
    """Deliverable weights, scaled until the least-covered target has `aim` of its prescription.

    Spots stay within their bounds, so dose is not proportional to the factor and it takes a few
    steps. A plan is not scaled down under a cumulative BED goal, which may need the extra dose.
    """
    weights = project_spots(weights, plan.min_weight, plan.max_weight)
    dose = dose_of(weights)
    may_fall = all(target.min_bed is None for target in problem.targets)
    for _ in range(_SCALING_STEPS if problem.targets else 0):
        reached = min(coverage_value(dose[t.rows], t.coverage) / t.dose for t in problem.targets)
        if reached <= 0 or abs(reached / aim - 1) < 1e-4 or (reached > aim and not may_fall):
            break
        scaled = np.clip(weights * (aim / reached), plan.min_weight, plan.max_weight) * (
            weights > 0
        )
        if np.array_equal(scaled, weights):
            break
        weights, dose = scaled, dose_of(scaled)
    return weights, dose


def misses(problem: Problem, doses: Floats) -> Floats:
    """By what share each goal is missed; negative if it is met with room.

    In order: the worst of the goals on single fractions, each target's BED, each limit.
    """
    found = [-np.inf]
    for target in problem.targets:
        covered = min(coverage_value(dose[target.rows], target.coverage) for dose in doses)
        hottest = doses[:, target.max_rows].max(initial=0)
        found[0] = max(found[0], 1 - covered / target.dose, hottest / target.max_dose - 1)
        if target.min_bed is not None:
            bed = cumulative_bed(doses[:, target.rows], problem.counts, target.quadratic)
            found.append(1 - coverage_value(bed, target.coverage) / target.min_bed)
    for limit in problem.limits:
        bed = cumulative_bed(doses[:, limit.rows], problem.counts, limit.quadratic)
        found.append(limit_value(bed, limit.kind, limit.volume) / limit.bed - 1)
    return np.array(found)


def measure(admm: Admm, margin: float, deliverable: bool) -> Candidate:
    """The present weights: as they are, or finished so that they could be exported."""
    problem = admm.problem

    def finish(state: PlanState) -> tuple[Floats, Floats]:
        if deliverable:
            # Just above the prescription, so that a viewer's rounding never shows it short.
            return normalise(problem, state.plan, state.weights, state.dose, 1 + margin / 4)
        return state.weights.copy(), state.dose(state.weights)

    finished = list(admm.each_plan(finish, admm.plans))
    weights, doses = [w for w, _ in finished], np.array([dose for _, dose in finished])
    return Candidate(weights, doses, problem.objective(doses, weights), misses(problem, doses))
