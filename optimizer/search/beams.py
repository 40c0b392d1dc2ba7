"""Choosing each plan's beams, how many plans there are, and their shares.

All beams start in one plan, and those that it uses least are dropped in steps, which ranks them.
While fractions are even and no limit binds, organ BED is linear in the shares, so the best single
plan cannot be beaten. Otherwise the best beams are also dealt into two plans, three and so on.
Exchanges then improve the single plan, and the best set. If a full solve misses a goal by far, all
this is done once more, with what that solve has shown.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations, takewhile

from dicom_bridge.plan.protocol import PlanSpec, even_shares
from dicom_bridge.plan.solving import BeamChoice
from optimizer.search.exchanges import Beams, Exchanges, beams_of
from optimizer.search.schedule import share_freely
from optimizer.search.search import Search
from optimizer.search.trials import Choice, Trial, given


class _BeamSearch:
    def __init__(
        self, search: Search, beams: Sequence[int], covers: Callable[[Beams], bool]
    ) -> None:
        self.search, self.settings, self.beams, self.covers = search, search.settings, beams, covers
        protocol = search.task.protocol
        self.most = protocol.beams_per_plan
        self.most_plans = min(protocol.max_plans or protocol.fractions, protocol.fractions)

    def ordered(self, beams: Sequence[int]) -> Beams:
        return tuple(beam for beam in self.beams if beam in beams)

    def evenly(self, *plans: Sequence[int]) -> Choice:
        counts = even_shares(self.search.task.protocol.fractions, len(plans))
        return tuple(map(PlanSpec, map(self.ordered, plans), counts))

    def is_allowed(self, choice: Choice) -> bool:
        is_distinct = len({plan.beams for plan in choice}) == len(choice)
        return (
            is_distinct
            and len(given(choice)) <= self.most_plans
            and all(len(p.beams) <= self.most and self.covers(p.beams) for p in choice)
        )

    def suffices(self, choice: Choice) -> bool:
        """A short solve cannot tell a goal that is out of reach from one that is slow to meet."""
        return self.is_allowed(choice) and self.search.result(choice).meets_goals

    def learns_from(self, choice: Choice) -> bool:
        return self.is_allowed(choice) and self.search.learns_from(choice)

    def leading(self) -> list[Choice]:
        """The allowed choices. Each set of beams counts once, with its best shares."""
        by_beams = dict[frozenset[Beams], Choice]()
        for choice in self.search.leading(filter(self.is_allowed, self.search.trials)):
            by_beams.setdefault(beams_of(choice), choice)
        return list(by_beams.values())

    def other_shares(self, sets: list[Choice]) -> list[Choice]:
        """Where a goal is only just missed, a fraction more or less may meet it."""
        beams = set(map(beams_of, sets))
        return [c for c in self.search.trials if c not in sets and beams_of(c) in beams]

    def affordable(self) -> Sequence[int]:
        """All the beams; or under a time limit, as many as the elimination can get through in half
        of the search's time, evenly spread. One short solve shows what a beam costs."""
        deadline, beams = self.search.deadline, self.beams
        if math.isinf(left_s := deadline.seconds_left) or len(beams) <= self.most:
            return beams

        def spread(count: int) -> list[int]:
            return [beams[k * len(beams) // count] for k in range(count)]

        self.search.run(self.evenly(spread(self.most)))
        beam_s = (
            max(left_s - deadline.seconds_left, 1e-6) / self.most / (1 - self.settings.kept_beams)
        )
        count = max(self.most, min(int(deadline.seconds_left / 2 / beam_s), len(beams)))
        return spread(count) if self.covers(tuple(spread(count))) else beams

    def eliminate(self) -> tuple[list[int], list[Trial]]:
        """All the beams, the best first; and the trial of each step. No beam is dropped while the
        targets are out of reach without it and another could go."""
        first = self.affordable()
        trials = [self.search.run(self.evenly(first))]
        dropped = [beam for beam in self.beams if beam not in first]
        while len(left := self.search.by_use(trials[-1], 0)) > self.most:
            kept = 0 if self.search.deadline.has_passed() else self.settings.kept_beams
            wanted, before = max(self.most, int(kept * len(left))), len(left)
            for beam in list(left):
                if len(left) > wanted and self.covers(tuple(set(left) - {beam})):
                    dropped.append(left.pop(left.index(beam)))
            dropped += [left.pop(0)] if len(left) == before else []
            trials.append(self.search.run(self.evenly(left), trials[-1]))
        return (dropped + left)[::-1], trials

    def exchanges(self, most_plans: int) -> Exchanges:
        def choice_of(plans: Sequence[Beams]) -> Choice | None:
            return choice if self.is_allowed(choice := self.evenly(*plans)) else None

        return Exchanges(self.search, self.beams, choice_of, most_plans)

    def best_single(self, start: Trial) -> Trial:
        """Few beams allow every choice to be tried."""
        sizes, most_trials = range(1, self.most + 1), self.settings.max_trials
        if sum(math.comb(len(self.beams), size) for size in sizes) > most_trials:
            return self.search.descend(start, self.exchanges(1), most_trials)
        choices = (self.evenly(beams) for size in sizes for beams in combinations(self.beams, size))
        in_time = takewhile(lambda _: not self.search.deadline.has_passed(), choices)
        trials = [self.search.run(choice, start) for choice in filter(self.is_allowed, in_time)]
        return min(trials, key=lambda trial: trial.rank, default=start)

    def first_set(self, ranked: list[int], steps: list[Trial], single: Trial) -> Trial | None:
        """The best beams, dealt. Plans are added until two more have gained nothing."""
        sets, best = list[Trial](), single
        for count in range(2, min(self.most_plans, len(ranked)) + 1):
            if count > len(best.choice) + 2 or self.search.deadline.has_passed():
                break
            beams = self.ordered(ranked[: count * self.most])
            choice = self.evenly(*(beams[first::count] for first in range(count)))
            large_enough = (step for step in reversed(steps) if len(step.weights[0]) >= len(beams))
            start = next(large_enough, steps[0])
            if self.is_allowed(choice):
                sets.append(self.search.run(choice, start))
                best = min(best, sets[-1], key=lambda trial: trial.rank)
            if len(beams) == len(ranked):
                break
        return min(sets, key=lambda trial: trial.rank, default=None)

    def explore(self) -> bool:
        """All the short solves. Returns False if it broke off, because the search has learnt that
        they were misled."""
        search, most_trials = self.search, self.settings.max_trials
        ranked, steps = self.eliminate()
        if steps[-1].is_far_off and self.learns_from(steps[-1].choice):
            return False
        single, is_uneven = self.best_single(steps[-1]), bool(search.task.protocol.fraction_spread)
        may_gain = single.has_binding_limit or is_uneven
        if may_gain and (best := self.first_set(ranked, steps, single)):
            exchanges = self.exchanges(self.most_plans)
            best = search.descend(best, exchanges, most_trials // 4)
            # Uneven plans make up for each other, so that one beam or one fraction matters little.
            # Nor is a long search of use to a goal that all the beams together miss by far.
            if is_uneven or search.is_hopeless:
                search.descend(best, exchanges, most_trials // 4)
            elif best.rank >= single.rank and self.learns_from(single.choice):
                return False
            elif best.rank < single.rank or not self.suffices(single.choice):
                best = search.descend(best, exchanges, 3 * most_trials)
                share_freely(
                    search, best, range(len(best.choice)), self.most_plans, most_trials // 2
                )
        return not any(map(self.learns_from, self.leading()[:1]))


def choose_beams(
    search: Search, beams: Sequence[int], covers: Callable[[Beams], bool]
) -> tuple[Choice, Choice, BeamChoice] | None:
    """The best choice and the best single plan, or None if no plan reaches the targets.

    `beams` are in order round the patient, and `covers` says whether some reach the targets. The
    dealt plans are the yardstick, and win if they are allowed and nothing beats them.
    """
    protocol = search.task.protocol
    beam_search = _BeamSearch(search, beams, covers)
    if not beam_search.explore():
        beam_search.explore()
    dealt = given(protocol.plans)
    may_win = beam_search.is_allowed(dealt)
    is_worth_solving = all(covers(plan.beams) for plan in dealt)
    if is_worth_solving and search.has_learnt:  # a conflict among so many plans is slow to solve
        is_worth_solving = not search.run(dealt).is_far_off
    leading = beam_search.leading()
    if not (singles := search.leading(c for c in leading if len(given(c)) == 1)):
        return None
    sets = search.leading(c for c in leading if len(given(c)) > 1)
    # The leading uneven sets differ by less than a short solve can tell, so one will do. Under a
    # budget of layers, which those solves leave out, it is tried even if a single plan leads.
    is_uneven = bool(sets and protocol.fraction_spread)
    several, reserves = None, beam_search.other_shares(sets)
    if leading[0] in sets or (is_uneven and protocol.delivery.max_layers):
        several = search.best_in_full(sets, 1 if is_uneven else None, reserves)
    is_settled = several is not None and search.result(several).meets_goals
    best = single = search.best_in_full(singles[:1] if is_settled else singles)
    if sets and not (several or search.result(single).meets_goals or search.is_hopeless):
        several = search.best_in_full(sets, reserves=reserves)
    shortfall, bed = search.result(single).rank
    if several and search.result(several).rank < (shortfall, bed * (1 - search.min_gain)):
        best = several
    # Choosing the layers of a mere yardstick would take longer than the search did.
    is_worth_solving &= may_win or not protocol.delivery.max_layers
    is_solved = search.is_solved(dealt) or (is_worth_solving and not search.deadline.has_passed())
    if is_solved and may_win:
        best = search.best_of([best, dealt])
    about = BeamChoice(
        plans=len(given(best)),
        organ_bed=search.result(best).organ_bed,
        single_organ_bed=search.result(single).organ_bed,
        single_meets_goals=search.result(single).meets_goals,
        dealt_plans=len(dealt),
        dealt_organ_bed=search.result(dealt).organ_bed if is_solved else None,
        dealt_meets_goals=is_solved and search.result(dealt).meets_goals,
        choices_tried=len(search.tried),
        max_plans=protocol.max_plans,
    )
    return best, single, about
