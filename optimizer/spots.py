"""Which spots are in play, and which are on or off."""

import numpy as np

from optimizer.admm import Admm

# Each stage decides this share of the spots that lie between zero and their minimum.
_DECIDED_SHARE = 0.4
_DECIDED_AT_LEAST = 3


def choose_columns(admm: Admm, count: int) -> None:
    """Keep the spots in use, and fill up to `count` with those that would gain most by entering."""
    for plan, multiplier in zip(admm.plans, admm.row_multipliers(), strict=True):
        usable = np.flatnonzero(plan.upper > 0)
        if len(usable) > count:
            size = plan.target_dose[usable]
            weights = plan.weights[usable]
            slope = plan.reduced_cost(multiplier)[usable] / size
            order = np.lexsort((slope, -weights * size))
            used = np.count_nonzero(weights)
            usable = usable[order[: max(count, int(1.4 * used))]]
        plan.keep_columns(usable)


def are_crowded(admm: Admm) -> bool:
    """Whether a plan uses so many of its columns that more would probably help."""
    return any(
        np.count_nonzero(plan.weights) > 0.85 * len(plan.columns)
        and np.count_nonzero(plan.upper) > len(plan.columns)
        for plan in admm.plans
    )


def drop_idle_columns(admm: Admm) -> bool:
    """Take the spots that are fixed off out of play, if they are enough to repay a new factor."""
    live = [plan.columns[plan.upper[plan.columns] > 0] for plan in admm.plans]
    worth_it = sum(map(len, live)) < 0.7 * sum(len(plan.columns) for plan in admm.plans)
    if worth_it:
        for plan, columns in zip(admm.plans, live, strict=True):
            plan.keep_columns(columns if columns.size else plan.columns)
    return worth_it


def decide(admm: Admm) -> bool:
    """One stage of the minimum spot. Returns whether anything was left to decide.

    Rounding all spots at once to zero or the minimum, as the paper's y-step does, makes the
    iteration cycle. So each stage fixes only the clearest cases, and the rest make up for them.
    """
    changed = False
    for plan in admm.plans:
        least = plan.plan.min_weight
        undecided = (plan.lower < least) & (plan.upper > 0)
        between = np.flatnonzero(undecided & (plan.weights > 0) & (plan.weights < least))
        on, off = undecided & (plan.weights >= least), undecided & (plan.weights == 0)
        if between.size:
            changed = True
            part = plan.weights[between] / least[between]
            count = max(_DECIDED_AT_LEAST, int(_DECIDED_SHARE * len(between)))
            clearest = np.argsort(np.minimum(part, 1 - part), kind="stable")[:count]
            on[between[clearest]] = part[clearest] >= 0.5
            off[between[clearest]] = part[clearest] < 0.5
        plan.lower[on], plan.upper[off] = least[on], 0
    return changed
