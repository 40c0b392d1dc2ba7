"""A stored verdict beside today's."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dicom_bridge.plan.planset import Goal
from dicom_bridge.plan.ranks import GOAL_TOLERANCE


def differences(
    summary: Mapping[str, Any], goals: Sequence[Goal], figures: str = "Today's figures"
) -> Iterator[str]:
    """A notice, if a goal that both have differs in its verdict or by more than its tolerance."""
    stored = {(g["structure"], g["quantity"], round(g["asked"], 6)): g for g in summary["goals"]}
    changes = []
    for goal in goals:
        then = stored.get((goal.structure, goal.quantity, round(goal.asked, 6)))
        if then and (
            then["met"] != goal.met
            or abs(then["reached"] - goal.reached) > GOAL_TOLERANCE * goal.asked
        ):
            changes.append(
                f"{goal.structure} {goal.quantity} is {goal.reached:.4g} {goal.unit} "
                f"({'met' if goal.met else 'MISSED'}), not {then['reached']:.4g} "
                f"({'met' if then['met'] else 'missed'})"
            )
    if changes:
        yield (
            f"{figures} differ from those that multi-impt {summary['version']} stored with "
            f"these weights: {'; '.join(changes)}."
        )
