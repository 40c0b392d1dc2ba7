"""Finishing the plans' weights, and measuring them against the problem's bounds."""

from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from optimizer.admm.loop import Admm
from optimizer.admm.plan_state import PlanState
from optimizer.admm.projections import project_spots
from optimizer.problem.demands import COVERAGE

_SCALING_STEPS = 30


@dataclass(frozen=True, eq=False)
class Candidate:
    weights: list[Floats]
    doses: Floats
    objective: float
    misses: Floats
    rank: tuple[float, ...]  # lower is better

    @property
    def worst(self) -> float:
        return float(self.misses.max(initial=0))

    @property
    def meets_goals(self) -> bool:
        return self.worst <= GOAL_TOLERANCE


def _normalise(admm: Admm, state: PlanState, number: int) -> tuple[Floats, Floats]:
    """Deliverable weights, scaled until the tightest floor is just met, so that a viewer's
    rounding never shows it short.

    Spots stay within their bounds, so dose is not proportional to the factor and it takes a few
    steps. A plan is not scaled down under a cumulative BED goal, which may need the extra dose,
    nor at all if its coverage has given way.
    """
    least, most = state.spots.min_weight, state.spots.max_weight
    weights = project_spots(state.weights, least, most)
    dose = state.dose(weights)
    grips = [grip for grip in admm.goals.grips if grip.bound.rule.statistic == "least"]
    floors = [grip for grip in grips if grip.bound.quadratic is None and not grip.conceded]
    may_fall = len(floors) == len(grips)
    if not floors or any(grip.conceded and grip.bound.standing == COVERAGE for grip in grips):
        return weights, dose
    aims = [grip.aim(admm.settings.margin / 4).ravel() for grip in floors]
    for _ in range(_SCALING_STEPS):
        reached = min(
            float(grip.bound.rule.figure(dose[grip.bound.rows])) / aim[number % len(aim)]
            for grip, aim in zip(floors, aims, strict=True)
        )
        if reached <= 0 or abs(reached - 1) < 1e-4 or (reached > 1 and not may_fall):
            break
        scaled = np.clip(weights / reached, least, most) * (weights > 0)
        if np.array_equal(scaled, weights):
            break
        weights, dose = scaled, state.dose(scaled)
    return weights, dose


def measure(admm: Admm, deliverable: bool) -> Candidate:
    """The present weights: as they are, or finished so that they could be exported."""

    def finish(state: PlanState, number: int) -> tuple[Floats, Floats]:
        if deliverable:
            return _normalise(admm, state, number)
        return state.weights.copy(), state.dose(state.weights)

    problem, finished = admm.problem, list(admm.each_plan(finish, range(len(admm.plans))))
    weights, doses = [w for w, _ in finished], np.array([dose for _, dose in finished])
    objective, misses = problem.objective(doses, weights), problem.misses(doses)
    objective += float(problem.shares @ list(map(PlanState.roughness, admm.plans, weights)))
    # First the number of goals that are missed, by standing; then by how much; then the objective
    standings = np.array([bound.standing for bound in problem.bounds])
    is_missed = misses > 0.8 * GOAL_TOLERANCE
    counts = (np.count_nonzero(is_missed[standings == own]) for own in np.unique(standings))
    rank = (*map(float, counts), float(np.maximum(misses - 1e-4, 0).sum()), objective)
    return Candidate(weights, doses, objective, misses, rank)
