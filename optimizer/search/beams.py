"""Choosing each plan's beams, how many plans there are, and their shares.

All beams start in one plan, and those that it uses least are dropped in steps. Exchanges of one
beam for another then improve that plan. While no limit binds, organ BED is linear in the shares, so
the best single plan cannot be beaten; where one does, further plans are tried beside it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np

from dicom_bridge.plan.protocol import PlanSpec
from dicom_bridge.plan.solving import BeamChoice
from optimizer.search.schedule import evenly, share_freely
from optimizer.search.search import Choice, Search, Trial, given, score

Beams = tuple[int, ...]


class _BeamSearch:
    def __init__(
        self,
        search: Search,
        beams: Sequence[int],
        most: int,
        fractions: int,
        covers: Callable[[Beams], bool],
    ) -> None:
        self.search, self.settings = search, search.settings.search
        self.beams, self.most, self.fractions, self.covers = beams, most, fractions, covers

    def ordered(self, beams: Sequence[int]) -> Beams:
        return tuple(beam for beam in self.beams if beam in beams)

    def single(self, beams: Sequence[int]) -> Choice:
        return (PlanSpec(self.ordered(beams), self.fractions),)

    def is_allowed(self, choice: Choice) -> bool:
        return all(len(plan.beams) <= self.most and self.covers(plan.beams) for plan in choice)

    def thin_out(self, beams: Sequence[int], start: Trial | None = None) -> Trial:
        """Drop the beams that give the target least, until few enough are left."""
        while True:
            (start,) = self.search.run([self.single(beams)], start)
            if len(beams) <= self.most:
                return start
            spots_of, weights = self.search.rough.spots_of, start.weights[0]
            wanted = max(self.most, int(self.settings.kept_share * len(beams)))
            left = sorted(beams, key=lambda beam: spots_of(beam).target_dose @ weights[beam])
            for beam in list(left):  # but never one without which the target is out of reach
                rest = [other for other in left if other != beam]
                left = rest if len(left) > wanted and self.covers(tuple(rest)) else left
            beams = left[-max(wanted, min(len(left), len(beams) - 1)) :]

    def harm(self) -> dict[int, float]:
        """Each beam's organ BED for a unit of target dose, over all the trials that used it."""
        sums = {beam: np.zeros(2) for beam in self.beams}
        for trial in self.search.trials.values():
            for beam, weights in (item for own in trial.weights for item in own.items()):
                spots = self.search.rough.spots_of(beam)
                sums[beam] += spots.organ_cost @ weights, spots.target_dose @ weights
        return {beam: bed / dose if dose else np.inf for beam, (bed, dose) in sums.items()}

    def exchanges(self, trial: Trial) -> Iterator[Choice]:
        """In turn: what the beams' harm speaks for, and a step to a neighbouring angle."""
        own, harm = trial.choice[0].beams, self.harm()
        others = [beam for beam in self.beams if beam not in own]

        def apart(pair: tuple[int, int]) -> int:
            steps = abs(self.beams.index(pair[0]) - self.beams.index(pair[1]))
            return min(steps, len(self.beams) - steps)

        pairs = sorted(
            ((a, b) for a in own for b in others),
            key=lambda p: min(harm[p[1]], 1e9) - min(harm[p[0]], 1e9),
        )
        both = zip(pairs, sorted(pairs, key=apart), strict=True)
        moves = [[*set(own) - {leaving}, entering] for two in both for leaving, entering in two]
        return filter(self.is_allowed, dict.fromkeys(map(self.single, moves)))

    def explore(self) -> Trial:
        """Try single plans, and return the best. Few beams allow every choice to be tried."""
        best, sizes = self.thin_out(self.beams), range(1, self.most + 1)
        if sum(math.comb(len(self.beams), size) for size in sizes) <= self.settings.plan_solves:
            choices = (self.single(own) for size in sizes for own in combinations(self.beams, size))
            tried = self.search.run(filter(self.is_allowed, choices), best)
            return min(tried, key=lambda trial: trial.merit, default=best)
        best = self.search.descend(best, self.exchanges, self.settings.plan_solves)
        own = best.choice[0].beams
        fewer = (self.single(rest) for rest in combinations(own, len(own) - 1) if rest)
        self.search.run(filter(self.is_allowed, fewer), best)
        return best

    def best_single(self) -> Choice | None:
        """The sketch flatters few beams, which find it harder to give an even dose between its
        points. So plans of the full size are solved first, and easier ones if those miss a goal."""
        search, count = self.search, self.settings.finalists
        singles = [
            t for t in search.trials.values() if len(t.choice) == 1 and self.is_allowed(t.choice)
        ]
        if not singles:
            return None
        size = max(len(trial.choice[0].beams) for trial in singles)
        full = [trial for trial in singles if len(trial.choice[0].beams) == size]
        best = search.best_of(search.leading(full, count))
        if score(search.solutions[best])[0]:
            left = [trial for trial in full if trial.choice not in search.solutions]
            left.sort(key=lambda trial: trial.merit + self.settings.ease * np.log(trial.objective))
            best = search.best_of([best, *(trial.choice for trial in left[:count])])
        for _ in range(len(singles) // count if search.is_small else 1):
            is_missed = score(search.solutions[best])[0] > 0
            slack = self.settings.uncertain if search.is_small else 0
            to_beat = np.inf if is_missed and search.is_small else search.trials[best].merit + slack
            left = [t for t in singles if t.choice not in search.solutions and t.merit < to_beat]
            left.sort(key=lambda trial: trial.merit)
            best = search.best_of([best, *(trial.choice for trial in left[:count])])
        return best

    def partners(self, best: Trial) -> list[Beams]:
        """The best plan of the beams that are not used yet, and good plans unlike these."""
        used = {beam for plan in best.choice for beam in plan.beams}
        rest = [beam for beam in self.beams if beam not in used]
        fresh = [self.thin_out(rest).choice] if rest and self.covers(tuple(rest)) else []
        singles = (t for t in self.search.trials.values() if len(t.choice) == 1)
        ranked = [trial.choice for trial in sorted(singles, key=lambda trial: trial.merit)]
        unlike = [own for own in ranked if 2 * len(used & set(own[0].beams)) <= len(own[0].beams)]
        found = [own[0].beams for own in (*fresh, *unlike) if self.is_allowed(own)]
        return list(dict.fromkeys(found))[
            : 4 * (self.settings.small_factor if self.search.is_small else 1)
        ]

    def add_plans(self, best: Trial, most_plans: int) -> None:
        while len(best.choice) < most_plans and best.goals.has_binding_limit:
            plans = range(len(best.choice) + 1)
            wider = [evenly((*best.choice, PlanSpec(own, 0)), plans) for own in self.partners(best)]
            if not wider:
                return
            found = min(self.search.run(wider, best), key=lambda trial: trial.merit)
            found = share_freely(self.search, found, most_plans, self.settings.plan_solves // 3)
            if found.merit > best.merit - self.settings.further_plan_gain:
                return
            best = found


def choose_beams(
    search: Search,
    beams: Sequence[int],
    dealt: Choice,
    beams_per_plan: int,
    max_plans: int | None,
    covers: Callable[[Beams], bool],
) -> tuple[Choice, Choice, BeamChoice] | None:
    """The best choice and the best single plan, or None if no plan reaches the targets.

    `beams` are in order round the patient. The `dealt` plans are the yardstick, and win if nothing
    beats them. `covers` says whether some beams reach the targets.
    """
    fractions, settings = sum(plan.fractions for plan in dealt), search.settings.search
    own = _BeamSearch(search, beams, beams_per_plan, fractions, covers)
    most_plans = min(max_plans or fractions, fractions)
    own.add_plans(own.explore(), most_plans)
    if (single := own.best_single()) is None:
        return None
    is_missed = score(search.solutions[single])[0] > 0
    to_beat = search.trials[single].merit + (settings.uncertain if is_missed else 0)
    several = [t for t in search.trials.values() if len(given(t.choice)) > 1 and t.merit < to_beat]
    sets = search.leading(several, 1)
    yardsticks = [dealt] if all(covers(plan.beams) for plan in dealt) else []
    fair = [choice for choice in yardsticks if own.is_allowed(choice) and len(choice) <= most_plans]
    search.best_of([single, *sets, *yardsticks])
    missed, bed = score(search.solutions[single])
    worth_it = missed, bed * (1 - settings.further_plan_gain)
    sets = [choice for choice in sets if score(search.solutions[choice]) < worth_it]
    best = search.best_of([single, *sets, *fair])

    def figures(choice: Choice) -> tuple[float, bool]:
        missed, bed = score(search.solutions[choice])
        return bed, not missed

    dealt_bed, dealt_meets = figures(dealt) if yardsticks else (None, False)
    about = len(given(best)), figures(best)[0], *figures(single), len(dealt), dealt_bed, dealt_meets
    return best, single, BeamChoice(*about, len(search.trials))
