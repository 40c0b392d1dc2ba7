"""Goals that cannot all be met: which must be violated, by how much, and because of what.

A goal is named by its place among the problem's constraints.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from optimizer.admm.loop import Admm
from optimizer.admm.outer import OuterLoop
from optimizer.admm.state import GoalState, Standing, usual_penalty_weight
from optimizer.settings import Settings

_STAGE = "Resolving a conflict"
_MOST_CAUSES = 3  # that a message names
_EASING = 0.1  # a goal is a cause if it helps to ease its bound by this share


def _room(standing: Standing, settings: Settings) -> float:
    """By how much a goal may exceed its least violation. At that violation itself one jagged plan
    is left, and no room for the lesser goals."""
    miss = max(standing.miss, 0)
    margin = standing.margin * (1 + miss)
    return min(margin + settings.stall_share * miss, settings.conflict_room * margin)


def is_near_miss(miss: float, margin: float, settings: Settings) -> bool:
    """A goal that is so nearly met gets less than the full room, if it is violated at all."""
    return settings.stall_share * miss < settings.conflict_room * margin


def _minimise_violation(loop: OuterLoop, goal: int, unproven: Sequence[int]) -> None:
    """Until the goal is met, or its violation is known to within half of its room. That takes a
    check whose findings have not moved it. It also ends if an `unproven` goal takes slack."""
    admm, settings = loop.admm, loop.admm.settings
    misses: dict[int, float] = {}  # by round

    def is_met() -> bool:
        standing = admm.goals[goal]
        return loop.is_nearly_feasible and standing.miss <= standing.state.aim + standing.margin

    def gives_up() -> bool:
        standing, rounds = admm.goals[goal], settings.stall_rounds
        misses[len(loop.history)] = standing.miss
        if first_violated(admm, unproven) is not None:
            return True
        if len(misses) < rounds or (loop.check and loop.checked_in not in misses):
            return False
        recent = [*list(misses.values())[-rounds:], misses.get(loop.checked_in, standing.miss)]
        # A small violation may yet vanish, so it must stand still beside its own size too.
        still = min(_room(standing, settings) / 2, settings.stall_share * standing.miss)
        return loop.is_nearly_feasible and np.ptp(recent) < still

    loop.run(_STAGE, is_met, gives_up)


def _most_easings(admm: Admm, goal: int) -> Floats:
    """For each goal, how far its bound must be eased before this one's least violation can fall by
    the verdict's tolerance. The multipliers give the slope of that fall, which is convex."""
    violated = admm.goals[goal]
    enough = GOAL_TOLERANCE * violated.constraint.level_for(violated.miss)
    multipliers = np.array([other.state.multipliers.sum() for other in admm.goals])
    slopes = multipliers / violated.state.penalty_weight
    slopes[goal] = 0
    return np.divide(enough, slopes, np.full(len(slopes), np.inf), where=slopes > 0)


def _causes(admm: Admm, easings: Floats) -> tuple[int, ...]:
    """The verdict's numbers of the goals that hold up a violation, the strongest first."""
    shares = easings / [other.aimed_level for other in admm.goals]
    strongest = np.argsort(shares, kind="stable")[:_MOST_CAUSES]
    return tuple(admm.goals[k].constraint.number for k in strongest if shares[k] < _EASING)


def _note_conflict(admm: Admm, goal: int, easings: Floats) -> None:
    pairs = zip(admm.state.goals, easings.tolist(), strict=True)
    states = [replace(state, most_easing=min(state.most_easing, most)) for state, most in pairs]
    states[goal] = replace(states[goal], causes=_causes(admm, easings))
    admm.change_goals(states)


def first_violated(admm: Admm, among: Iterable[int]) -> int | None:
    """Of those that take slack, the most important. Of one priority, the nearest to being met goes
    first, so that a hopeless goal spoils no other."""
    goals = admm.goals
    violated = (
        k
        for k in among
        if goals[k].state.slack and goals[k].miss > goals[k].state.aim + goals[k].margin
    )
    return min(violated, key=lambda k: (goals[k].priority, goals[k].miss), default=None)


def _holds_against(admm: Admm, other: int, goal: int) -> bool:
    """Whether another goal is kept while this one's violation is minimised."""
    standing, priority = admm.goals[other], admm.goals[goal].priority
    if other == goal or standing.priority < priority:
        return True
    return standing.priority == priority and (standing.state.is_hard or not standing.state.slack)


def resolve(loop: OuterLoop, goal: int, unresolved: Sequence[int]) -> int:
    """With the objective and all lesser goals off, minimise a goal's violation. From then on it is
    a hard constraint, at what it reached. If an `unresolved` goal that it must keep turns out to be
    in conflict itself, that one is resolved instead. Returns the one that was."""
    admm, settings = loop.admm, loop.admm.settings
    is_hard = np.array([_holds_against(admm, k, goal) for k in range(len(admm.goals))])
    usual = np.array([usual_penalty_weight(each.constraint, settings) for each in admm.goals])
    aims, rhos = ([getattr(state, name) for state in admm.state.goals] for name in ("aim", "rho"))

    def weigh(weights: Floats, has_objective: bool) -> None:
        """Each rho goes back to what suited the objective."""
        states = (
            replace(
                state, is_hard=bool(is_hard[k]), penalty_weight=weights[k], aim=aims[k], rho=rhos[k]
            )
            for k, state in enumerate(admm.state.goals)
        )
        admm.change_goals(states, has_objective)

    # The weights of least violation are jagged, and far from the optimum. So the solve goes on from
    # where it was.
    before = admm.state
    while_minimising = np.where(is_hard, settings.hard_factor * usual, 0)
    while_minimising[goal] = settings.slack_weight
    weigh(while_minimising, has_objective=False)
    others = [k for k in unresolved if k != goal]
    unproven = [k for k in others if is_hard[k]]
    _minimise_violation(loop, goal, unproven)
    if (earlier := first_violated(admm, unproven)) is not None and not loop.deadline.has_passed():
        admm.move_to(before)
        return resolve(loop, earlier, others)
    easings = None
    if (miss := admm.goals[goal].miss) > GOAL_TOLERANCE:
        # If time ran out, no conflict is shown. But the goal is not known to be feasible either,
        # and must not be held to its bound at the cost of those that come before it.
        aims[goal] = miss + _room(admm.goals[goal], settings)
        easings = None if loop.deadline.has_passed() else _most_easings(admm, goal)
    else:
        aims[goal] = max(aims[goal], min(miss, GOAL_TOLERANCE / 2 - admm.goals[goal].margin))
    admm.move_to(before)
    weigh(np.where(is_hard, settings.hard_factor * usual, usual), has_objective=True)
    if easings is not None:
        _note_conflict(admm, goal, easings)
    return goal


def forget(admm: Admm) -> None:
    """Every goal aims at its own bound again, and those that were violated are no longer hard."""

    def unresolved(goal: Standing) -> GoalState:
        state = replace(goal.state, aim=-goal.margin, causes=None, most_easing=np.inf)
        if goal.state.causes is None:
            return state
        weight = usual_penalty_weight(goal.constraint, admm.settings)
        return replace(state, is_hard=False, penalty_weight=weight)

    admm.change_goals(map(unresolved, admm.goals))
