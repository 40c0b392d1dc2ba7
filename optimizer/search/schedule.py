"""Choosing how often each plan is given.

Organ BED under fixed weights is linear in the counts, but the weights that a limit allows depend
on the counts. So each schedule gets its own solve.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import permutations, takewhile

import numpy as np

from dicom_bridge.plan.protocol import PlanSpec, even_shares
from dicom_bridge.plan.solving import ScheduleChoice
from optimizer.search.search import Search
from optimizer.search.trials import Choice, Trial, given


def _counts(choice: Choice) -> tuple[int, ...]:
    return tuple(plan.fractions for plan in choice)


def _shared(choice: Choice, counts: Sequence[int]) -> Choice:
    return tuple(PlanSpec(plan.beams, int(n)) for plan, n in zip(choice, counts, strict=True))


def evenly(choice: Choice, chosen: Sequence[int]) -> Choice:
    counts = np.zeros(len(choice), int)
    counts[sorted(chosen)] = even_shares(sum(_counts(choice)), len(chosen))
    return _shared(choice, counts.tolist())


def _transfers(ranked: Sequence[int], most: int, step: int, trial: Trial) -> Iterator[Choice]:
    """From the worst plan to the best first."""
    pairs = sorted(permutations(range(len(ranked)), 2), key=lambda pair: pair[1] - pair[0])
    for giver, taker in pairs:
        counts = list(_counts(trial.choice))
        amount = min(step, counts[ranked[giver]])
        counts[ranked[giver]] -= amount
        counts[ranked[taker]] += amount
        if amount and np.count_nonzero(counts) <= most:
            yield _shared(trial.choice, counts)


def share_freely(
    search: Search, start: Trial, ranked: Sequence[int], most_plans: int, most_trials: int
) -> Trial:
    """Move fractions from plan to plan, in halving steps. `ranked` has the likeliest plan first."""
    each = sum(_counts(start.choice)) // len(given(start.choice))
    steps = [max(1, each >> k) for k in range(max(1, each.bit_length()))]
    for step in steps:
        moves = partial(_transfers, ranked, most_plans, step)
        start = search.descend(start, moves, -(-most_trials // len(steps)))
    return start


def _explore(search: Search, even: Choice, shares_are_free: bool, most: int) -> None:
    """Short solves of schedules with at most so many plans."""
    plans, trials = range(len(even)), search.settings.max_trials // 2
    first = search.run(even)
    in_time = takewhile(lambda plan: not plan or not search.deadline.has_passed(), plans)
    alone = [search.run(evenly(even, [plan]), first) for plan in in_time]
    ranked = [*sorted(plans[: len(alone)], key=lambda plan: alone[plan].rank), *plans[len(alone) :]]

    def swaps(trial: Trial) -> Iterator[Choice]:
        used = [plan for plan in ranked if trial.choice[plan].fractions]
        for entering in (plan for plan in ranked if plan not in used):
            yield from (
                evenly(even, [*set(used) - {leaving}, entering]) for leaving in reversed(used)
            )

    start = search.descend(search.run(evenly(even, ranked[:most]), first), swaps, trials)
    for trial in dict.fromkeys([start, alone[ranked[0]]]) if shares_are_free else ():
        share_freely(search, trial, ranked, most, trials)


def choose_schedule(
    search: Search, even: Choice, shares_are_free: bool, max_plans: int | None
) -> tuple[Choice, ScheduleChoice]:
    """`even` has all the plans, with even shares."""
    most = min(max_plans or len(even), len(even), sum(_counts(even)))

    def is_allowed(choice: Choice) -> bool:
        return len(given(choice)) <= most if shares_are_free else len(given(choice)) == most

    def leading() -> list[Choice]:
        _explore(search, even, shares_are_free, most)
        return search.leading(filter(is_allowed, search.trials))

    ranked = leading()
    best = search.best_in_full(leading() if search.learns_from(ranked[0]) else ranked)
    best = search.best_of([*filter(is_allowed, [even]), best])
    return best, ScheduleChoice(
        counts=_counts(best),
        organ_bed=search.result(best).organ_bed,
        even_counts=_counts(even),
        even_organ_bed=search.result(even).organ_bed,
        even_meets_goals=search.result(even).meets_goals,
        schedules_tried=len(search.tried),
    )
