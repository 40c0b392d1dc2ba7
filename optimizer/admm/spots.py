"""Which spots are in play, and which are on or off."""

from functools import partial

import numpy as np

from dicom_bridge.arrays import Floats
from optimizer.admm.loop import Admm
from optimizer.admm.plan_state import PlanState
from optimizer.admm.u_step import draw, spread_evenly


def _choose(plan: PlanState, row_multiplier: Floats, count: int, fresh: float) -> None:
    usable = np.flatnonzero(plan.upper > 0)
    if len(usable) > count:
        size, weights = plan.spots.target_dose[usable], plan.weights[usable]
        slope = plan.reduced_cost(row_multiplier)[usable] / size
        wanted = max(count, int(np.count_nonzero(weights) + fresh * count))
        usable = usable[np.lexsort((slope, -weights * size))[:wanted]]
    plan.keep_columns(usable)


def choose_columns(admm: Admm, count: int) -> None:
    """Keep the spots in use, and fill up to `count` with those that would gain most by entering."""
    choose = partial(_choose, count=count, fresh=admm.settings.stages.fresh)
    list(admm.each_plan(choose, admm.goals.multipliers()))


def thin_out(admm: Admm, count: int) -> None:
    """Where more spots are in use than can stay in play, each stays with a chance in proportion to
    its dose, and makes up for those that go. Keeping the heaviest would empty shallow layers."""
    for plan in admm.plans:
        used = np.flatnonzero(plan.weights)
        doses = plan.weights[used] * plan.spots.target_dose[used]
        chances = spread_evenly(doses, (1 - admm.settings.stages.fresh) * count)
        kept = draw(chances)
        weights = np.minimum(plan.weights[used[kept]] / chances[kept], plan.upper[used[kept]])
        plan.weights[:] = 0
        plan.weights[used[kept]] = weights


def are_crowded(admm: Admm) -> bool:
    """Whether a plan uses so many of its columns that more would probably help. A smoothed
    plan uses all that it is given, so that says nothing of it."""
    return any(
        np.count_nonzero(plan.weights) > (1 - admm.settings.stages.fresh) * len(plan.columns)
        and not plan.spots.ridge.any()
        and np.count_nonzero(plan.upper) > len(plan.columns)
        for plan in admm.plans
    )


def drop_idle_columns(admm: Admm) -> bool:
    """Take the spots that are fixed off out of play, if they are enough to repay a new factor."""
    live = [plan.columns[plan.upper[plan.columns] > 0] for plan in admm.plans]
    in_play = sum(len(plan.columns) for plan in admm.plans)
    worth_it = sum(map(len, live)) < (1 - admm.settings.stages.worth_dropping) * in_play
    if worth_it:
        for plan, columns in zip(admm.plans, live, strict=True):
            plan.keep_columns(columns if columns.size else plan.columns)
    return worth_it


def decide(admm: Admm) -> bool:
    """One stage of the minimum spot. Returns whether anything was left to decide.

    Rounding all spots at once to zero or the minimum, as the paper's y-step does, makes the
    iteration cycle. So each stage fixes only the clearest cases, and the rest make up for them.
    """
    changed, stages = False, admm.settings.stages
    for plan in admm.plans:
        least = plan.spots.min_weight
        undecided = (plan.lower < least) & (plan.upper > 0)
        between = np.flatnonzero(undecided & (plan.weights > 0) & (plan.weights < least))
        on, off = undecided & (plan.weights >= least), undecided & (plan.weights == 0)
        if between.size:
            changed = True
            part = plan.weights[between] / least[between]
            count = max(stages.decided_at_least, int(stages.decided_share * len(between)))
            clearest = np.argsort(np.minimum(part, 1 - part), kind="stable")[:count]
            on[between[clearest]] = part[clearest] >= 0.5
            off[between[clearest]] = part[clearest] < 0.5
        plan.lower[on], plan.upper[off] = least[on], 0
    return changed
