"""Goals that cannot all be met: which must be violated, by how much, and because of what."""

import numpy as np

from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from optimizer.admm.copies import GoalCopy
from optimizer.admm.outer import OuterLoop

_STAGE = "Resolving a conflict"
_FIRM = 100.0  # the factor on the penalty weight of a goal that is known to be within reach
_STEADY_ROUNDS = 3
_NAMED = 3


def _minimise_violation(loop: OuterLoop, goal: GoalCopy, enough: float) -> None:
    """Until it is no more than `enough`, or stops falling."""
    misses: dict[int, float] = {}  # by round

    def is_done() -> bool:
        misses[len(loop.history)] = goal.miss
        recent = list(misses.values())[-_STEADY_ROUNDS - 1 :]
        is_steady = len(recent) > _STEADY_ROUNDS and np.ptp(recent) < goal.margin * (1 + goal.miss)
        return loop.is_feasible and (goal.miss <= enough or is_steady)

    loop.run(_STAGE, is_done)


def _causes(loop: OuterLoop, goal: GoalCopy) -> tuple[int, ...]:
    """The goals without which its violation is less. Only one with multipliers can be such."""
    admm, least = loop.admm, goal.miss
    others = [own for own in admm.goals if own is not goal and own.multipliers.any()]
    others.sort(key=lambda own: -own.multipliers.sum() * own.constraint.level)
    enough, causes, state = least - 2 * GOAL_TOLERANCE * (1 + least), [], admm.save()
    for other in others[:_NAMED]:
        other.weight = 0.0
        _minimise_violation(loop, goal, enough)
        causes += [other.constraint.goal] * (goal.miss <= enough)
        admm.restore(state)
    return tuple(causes)


def resolve(loop: OuterLoop, at_odds: dict[int, tuple[int, ...]]) -> None:
    """With the objective off, take the goals in order of priority. Minimise each one's violation
    while holding those before it, and aim at what it reaches. Those that stay violated are entered
    in `at_odds`, with their causes.

    Of one priority, the nearest to being met go first, so that a hopeless goal spoils no other.
    """
    admm, settings = loop.admm, loop.admm.settings
    admm.has_objective = False
    ordered = sorted(admm.goals, key=lambda own: (own.constraint.priority, own.slack and own.miss))
    for goal in ordered:
        goal.weight = 0.0
    for goal in ordered:
        if goal.miss > goal.aim + goal.margin and not loop.deadline.has_passed():
            goal.weight = settings.slack_weight
            _minimise_violation(loop, goal, goal.aim + goal.margin)
            if goal.miss > GOAL_TOLERANCE and not loop.deadline.has_passed():
                at_odds[goal.constraint.goal] = _causes(loop, goal)
                goal.aim = goal.miss + goal.margin * (1 + goal.miss)
            else:
                goal.aim = max(goal.aim, min(goal.miss, GOAL_TOLERANCE / 2 - goal.margin))
        goal.weight = _FIRM * goal.usual_weight
    admm.has_objective = True
