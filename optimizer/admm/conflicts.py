"""Goals that cannot all be met: which must be violated, by how much, and because of what."""

from collections.abc import Iterable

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
        still = min(goal.margin * (1 + goal.miss), max(goal.miss, goal.margin) / 20)
        is_steady = len(recent) > _STEADY_ROUNDS and np.ptp(recent) < still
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
        causes += [other.constraint.goal] * bool(goal.miss <= enough)
        admm.restore(state)
    return tuple(causes)


def first_violated(goals: Iterable[GoalCopy]) -> GoalCopy | None:
    """Of those that take slack, the most important. Of one priority, the nearest to being met goes
    first, so that a hopeless goal spoils no other."""
    violated = (goal for goal in goals if goal.slack and goal.miss > goal.aim + goal.margin)
    return min(violated, key=lambda goal: (goal.constraint.priority, goal.miss), default=None)


def resolve(loop: OuterLoop, goal: GoalCopy) -> tuple[int, ...] | None:
    """With the objective and all lesser goals off, minimise a goal's violation. From then on it is
    firm, at what it reached. Returns the causes if it must be violated."""
    admm, priority, causes = loop.admm, goal.constraint.priority, None
    lesser = [
        own
        for own in admm.goals
        if own is not goal and (own.constraint.priority, bool(own.slack)) >= (priority, True)
    ]
    lesser = [own for own in lesser if not own.is_firm or own.constraint.priority > priority]
    for own in admm.goals:
        own.is_firm = own not in lesser
        own.weight = own.is_firm * _FIRM * own.usual_weight
    admm.has_objective, goal.weight = False, admm.settings.slack_weight
    _minimise_violation(loop, goal, goal.aim + goal.margin)
    if goal.miss > GOAL_TOLERANCE and not loop.deadline.has_passed():
        causes = _causes(loop, goal)
        # At the least violation itself one jagged plan is left, and no room for the lesser goals.
        room = goal.margin * (1 + goal.miss)
        goal.aim = goal.miss + float(np.clip(goal.miss / 5, 2 * room, 6 * room))
    else:
        goal.aim = max(goal.aim, min(goal.miss, GOAL_TOLERANCE / 2 - goal.margin))
    admm.has_objective = True
    for own in admm.goals:
        own.weight = own.usual_weight * (_FIRM if own.is_firm else 1)
    return causes
