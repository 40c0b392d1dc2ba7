"""The moves of the local search for beams, in the order in which they are worth trying."""

from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from optimizer.search.search import Search
from optimizer.search.trials import Choice, Trial, given

Beams = tuple[int, ...]


def beams_of(choice: Choice) -> frozenset[Beams]:
    """Whatever the plans' order and shares."""
    return frozenset(plan.beams for plan in given(choice))


class _Exchange(NamedTuple):
    """Of one of a plan's beams for another. If the old plan stays too, the set gains a plan."""

    plan: Beams
    leaving: int
    entering: int
    adds_plan: bool = False


class Exchanges:
    """`beams` are in order round the patient. `choice_of` makes a choice from each plan's beams,
    or gives None if that is not allowed."""

    def __init__(
        self,
        search: Search,
        beams: Sequence[int],
        choice_of: Callable[[Sequence[Beams]], Choice | None],
        most_plans: int,
    ) -> None:
        self._search, self._beams = search, beams
        self._choice_of, self._most_plans = choice_of, most_plans
        self._losses: dict[_Exchange, float] = {}  # in merit, of those that failed

    def _is_step(self, exchange: _Exchange) -> bool:
        """To a neighbouring angle."""
        apart = abs(self._beams.index(exchange.leaving) - self._beams.index(exchange.entering))
        return apart in (1, len(self._beams) - 1)

    def _expected_loss(self, exchange: _Exchange) -> float:
        """What it lost before. For a distant beam, the least that it has lost anywhere."""
        if exchange in self._losses or self._is_step(exchange):
            return self._losses.get(exchange, 0.0)
        known = (
            loss for tried, loss in self._losses.items() if tried.entering == exchange.entering
        )
        return min(known, default=0.0)

    def _in_turns(self, trial: Trial) -> list[_Exchange]:
        """A neighbouring beam, a distant one and an added plan, the most promising beam first."""
        plans = [plan.beams for plan in given(trial.choice)]
        free = [
            (k, beam)
            for k, its_beams in enumerate(plans)
            for beam in self._beams
            if beam not in its_beams
        ]
        free.sort(key=lambda pair: -self._search.gain(trial, *pair))
        used = [self._search.by_use(trial, k) for k in range(len(plans))]
        every = [_Exchange(plans[k], leaving, beam) for k, beam in free for leaving in used[k]]
        steps, distant = filter(self._is_step, every), [e for e in every if not self._is_step(e)]
        added = [
            exchange._replace(adds_plan=True)
            for exchange in distant
            if len(plans) < self._most_plans
        ]
        return [
            exchange for turn in zip_longest(steps, distant, added) for exchange in turn if exchange
        ]

    def __call__(self, trial: Trial) -> Iterator[Choice]:
        """For `Search.descend`, which asks for the next only if the last has failed. Plans are
        added last, unless a goal is far off."""
        plans = [plan.beams for plan in given(trial.choice)]
        left, can_wait = self._in_turns(trial), not trial.is_far_off
        tried: dict[frozenset[Beams], Choice] = {}
        while left:
            exchange = min(left, key=lambda e: (e.adds_plan and can_wait, self._expected_loss(e)))
            left.remove(exchange)
            k, new = (
                plans.index(exchange.plan),
                (*set(exchange.plan) - {exchange.leaving}, exchange.entering),
            )
            choice = self._choice_of([*plans[: k + exchange.adds_plan], new, *plans[k + 1 :]])
            if choice:  # with one beam in a plan, many moves add the same plan
                choice = tried.setdefault(beams_of(choice), choice)
                yield choice
                self._losses[exchange] = max(self._search.trials[choice].merit - trial.merit, 0)
