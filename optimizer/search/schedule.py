"""Choosing how often each plan is given.

Organ BED under fixed weights is linear in the counts, but the weights that a limit allows depend
on the counts. So the linear figure only orders the moves, and each schedule gets its own solve.
"""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from dicom_bridge.plan.protocol import PlanSpec, even_shares
from dicom_bridge.plan.solving import ScheduleChoice
from optimizer.search.search import Choice, Search, Trial, given, score


def _counts(choice: Choice) -> tuple[int, ...]:
    return tuple(plan.fractions for plan in choice)


def _shared(choice: Choice, counts: Sequence[int]) -> Choice:
    return tuple(PlanSpec(plan.beams, int(n)) for plan, n in zip(choice, counts, strict=True))


def evenly(choice: Choice, chosen: Sequence[int]) -> Choice:
    counts = np.zeros(len(choice), int)
    counts[sorted(chosen)] = even_shares(sum(_counts(choice)), len(chosen))
    return _shared(choice, counts.tolist())


def _in_order(search: Search, choices: set[Choice]) -> Iterator[Choice]:
    """The most promising first, by each plan's organ BED when it was last solved."""
    beds: dict[tuple[int, ...], float] = {}
    for trial in search.trials.values():
        beds.update(zip((p.beams for p in given(trial.choice)), trial.plan_beds, strict=True))
    return iter(
        sorted(
            choices,
            key=lambda own: (sum(p.fractions * beds.get(p.beams, 0) for p in own), _counts(own)),
        )
    )


def share_freely(search: Search, start: Trial, most: int, budget: int) -> Trial:
    """Move fractions from plan to plan, in halving steps."""
    fractions = sum(_counts(start.choice))
    steps = [fractions >> k for k in range(1, fractions.bit_length())]
    for step in steps:

        def transfers(trial: Trial, step: int = step) -> Iterator[Choice]:
            found = set()
            for giver, taker in permutations(range(len(trial.choice)), 2):
                counts = list(_counts(trial.choice))
                amount = min(step, counts[giver])
                counts[giver] -= amount
                counts[taker] += amount
                if amount and np.count_nonzero(counts) <= most:
                    found.add(_shared(trial.choice, counts))
            return _in_order(search, found)

        start = search.descend(start, transfers, budget // len(steps))
    return start


def choose_schedule(
    search: Search, even: Choice, shares_are_free: bool, max_plans: int | None
) -> tuple[Choice, ScheduleChoice]:
    """`even` has all the plans, with even shares."""
    plans, budget = range(len(even)), search.settings.search.plan_solves
    most = min(max_plans or len(even), len(even), sum(_counts(even)))
    (first,) = search.run([even])
    alone = search.run((evenly(even, [plan]) for plan in plans), first)
    ranked = sorted(plans, key=lambda plan: alone[plan].merit)

    def swaps(trial: Trial) -> Iterator[Choice]:
        used = set(np.flatnonzero(_counts(trial.choice)).tolist())
        others = set(plans) - used
        return _in_order(search, {evenly(even, [*used - {a}, b]) for a in used for b in others})

    start = search.descend(search.run([evenly(even, ranked[:most])], first)[0], swaps, budget // 2)
    if shares_are_free:
        for trial in sorted(
            {start, alone[ranked[0]]}, key=lambda own: (own.merit, _counts(own.choice))
        ):
            share_freely(search, trial, most, budget // 2)

    def is_allowed(choice: Choice) -> bool:
        return len(given(choice)) <= most if shares_are_free else len(given(choice)) == most

    finalists = search.leading(
        (t for t in search.trials.values() if is_allowed(t.choice)),
        search.settings.search.finalists,
    )
    # A lone plan need not share its uncovered points, and a rough solve misses what that gains.
    best = search.best_of([*filter(is_allowed, [even, alone[ranked[0]].choice]), *finalists])
    search.best_of([even])
    even_missed, even_bed = score(search.solutions[even])
    bed, tried = search.solutions[best].organ_bed, len(search.trials)
    return best, ScheduleChoice(_counts(best), bed, _counts(even), even_bed, not even_missed, tried)
