"""The budget of energy layers: which layers each plan keeps, and how many the goals would need.

A layer's *use* is its share of its plan's dose to the targets. The penalty

    weight * sum over layers of log(use + offset)

falls fastest as a little-used layer empties, so it gathers the dose in few layers. Each round
minimises its tangent, which is a reweighted L1 norm. The layers of least use are closed in steps,
and the weight follows what it takes to empty them first.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from optimizer.admm.loop import Admm
from optimizer.admm.outer import OuterLoop
from optimizer.admm.state import SolverState

_STAGE = "Choosing layers"


def _use_per_weight(admm: Admm) -> Floats:
    """What each spot's weight adds to its layer's use."""
    target_dose, plan = admm.problem.spots.target_dose, admm.problem.plan_of_spot
    return target_dose / np.bincount(plan, target_dose * admm.state.weights).clip(1e-12)[plan]


def _open_counts(admm: Admm) -> Indices:
    """Of each plan."""
    return np.bincount(admm.problem.plan_of_layer, admm.open_layers).astype(int)


def _close_all_but(admm: Admm, counts: Indices, ranking: Indices) -> None:
    """Each plan keeps so many of its layers, the first in the ranking."""
    problem, is_kept = admm.problem, np.zeros(len(ranking), bool)
    ranking = ranking[admm.open_layers[ranking]]
    for plan, count in enumerate(counts):
        is_kept[ranking[problem.plan_of_layer[ranking] == plan][:count]] = True
    upper = np.where(is_kept[problem.layer_of_spot], admm.state.upper, 0)
    admm.move_to(replace(admm.state, upper=upper))


def thin_layers(loop: OuterLoop) -> list[SolverState]:
    """Close layers until each plan keeps the budget. Returns the state before each step."""
    admm, settings, steps = loop.admm, loop.admm.settings, list[SolverState]()
    if admm.keeps_layer_budget:
        return steps
    problem, budget = admm.problem, admm.problem.max_layers or 0
    layer, plan_of_layer = problem.layer_of_spot, problem.plan_of_layer
    loop.run(_STAGE, lambda: len(loop.history) >= settings.stall_rounds)
    offset, ranking = settings.layer_offset / budget, np.arange(len(plan_of_layer))
    weights = settings.layer_weight * admm.state.objective * problem.shares / budget

    def use() -> Floats:
        return np.bincount(layer, _use_per_weight(admm) * admm.state.weights).astype(float)

    while not admm.keeps_layer_budget:
        steps.append(admm.state)
        counts = _open_counts(admm)
        for _ in range(0 if loop.deadline.has_passed() else settings.layer_rounds):
            slopes = (weights * (counts > budget))[plan_of_layer] / (use() + offset)
            loop.round(_STAGE, extra_cost=slopes[layer] * _use_per_weight(admm))
        kept = 0 if loop.deadline.has_passed() else settings.kept_layers
        uses, was_open = use(), admm.open_layers
        ranking = ranking[np.argsort(-uses[ranking], kind="stable")]  # the last to empty leads
        next_counts = np.minimum(kept * counts, np.bincount(plan_of_layer, uses > 0)).astype(int)
        _close_all_but(admm, np.maximum(next_counts, budget), ranking)
        is_in_use = was_open & ~admm.open_layers & (uses > offset)
        was_too_weak = np.bincount(plan_of_layer, is_in_use) > 0
        weights = weights * np.where(was_too_weak, settings.layer_factor, 1)
        if loop.is_check_due:
            loop.correct()
    return steps


def _missed_from(loop: OuterLoop, state: SolverState) -> int:
    """How many goals stay missed with the layers of that state, when only the goals count."""
    admm, first_round = loop.admm, len(loop.history)
    admm.move_to(replace(state, has_objective=False))

    def has_settled() -> bool:
        is_early = len(loop.history) - first_round < admm.settings.stall_rounds
        return loop.is_nearly_feasible and not is_early

    loop.run("Counting the layers that the goals need", has_settled)
    return sum(goal.miss > GOAL_TOLERANCE for goal in admm.goals)


def layers_needed(loop: OuterLoop, steps: Sequence[SolverState]) -> int | None:
    """For a finished solve: about the least budget that misses no more goals than all the layers
    do. None if the budget is not why goals are missed. It bisects the `steps` of `thin_layers`."""
    admm, final = loop.admm, loop.admm.state
    missed = sum(goal.miss > GOAL_TOLERANCE for goal in admm.goals)
    if not (missed and steps) or loop.deadline.has_passed():
        return None
    enough, too_few, needed = 0, len(steps), None
    if (least_missed := _missed_from(loop, steps[0])) < missed:
        while too_few - enough > 1 and not loop.deadline.has_passed():
            middle = (enough + too_few) // 2
            if _missed_from(loop, steps[middle]) <= least_missed:
                enough = middle
            else:
                too_few = middle
        admm.move_to(steps[enough])
        needed = int(_open_counts(admm).max())
    admm.move_to(final)
    loop.correct()
    return needed
