"""Trying choices of plans: many roughly on a sketch, and the best of those in full.

Choices are ranked first by how far they miss the goals, and then by organ BED.
"""

import typing
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from dicom_bridge.arrays import Floats
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.protocol import PlanSpec
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from optimizer.admm.candidate import measure
from optimizer.admm.goals import Goals
from optimizer.admm.loop import Admm
from optimizer.admm.solve import Progress, Solution
from optimizer.problem.problem import Problem, SpotTerms
from optimizer.settings import Settings

Choice = tuple[PlanSpec, ...]  # a plan with no fractions is not given

_AT_ONCE = 2  # fixed, so that the choice does not depend on the machine's cores


class Rough(typing.Protocol):
    """A `Sketch`."""

    @property
    def entries(self) -> int: ...

    def spots_of(self, beam: int) -> SpotTerms: ...

    def problem(self, plans: Sequence[PlanSpec]) -> Problem: ...


@dataclass(frozen=True, eq=False)
class Trial:
    """A rough solve. The lists have an entry for each plan that is given."""

    choice: Choice
    merit: float  # lower is better; a difference of 0.01 is a percent of organ BED
    objective: float
    plan_beds: Floats
    weights: list[dict[int, Floats]]  # by beam
    goals: Goals
    scale: float


def given(choice: Choice) -> list[PlanSpec]:
    return [plan for plan in choice if plan.fractions]


def score(solution: Solution) -> tuple[float, float]:
    """How far the goals are missed in all, and the organ BED."""
    return float(solution.misses[solution.misses > GOAL_TOLERANCE].sum()), solution.organ_bed


class Search:
    """`solve` takes the plans, and whether it may use all the cores."""

    def __init__(
        self,
        rough: Rough,
        solve: Callable[[list[PlanSpec], bool], Solution],
        settings: Settings,
        say: Progress,
    ) -> None:
        self.rough, self._solve, self.settings, self._say = rough, solve, settings, say
        self.is_small = rough.entries < settings.search.small_entries
        self.trials: dict[Choice, Trial] = {}
        self.solutions: dict[Choice, Solution] = {}
        self._spent = 0

    def _warm(self, admm: Admm, plans: list[PlanSpec], start: Trial) -> None:
        """Each plan starts from the one with which it shares most beams."""
        like = [
            int(np.argmax([len(own.keys() & plan.beams) for own in start.weights]))
            for plan in plans
        ]
        admm.start_from(start.goals, start.scale, like)
        for state, plan, number in zip(admm.plans, plans, like, strict=True):
            known = start.weights[number]
            parts = (known.get(beam, 0 * self.rough.spots_of(beam).cost) for beam in plan.beams)
            state.weights[state.columns] = np.concatenate(list(parts))[state.columns]

    def _try(self, choice: Choice, start: Trial | None) -> Trial:
        plans, search = given(choice), self.settings.search
        problem = self.rough.problem(plans)
        admm = Admm(problem, self.settings, None)
        if start:
            self._warm(admm, plans, start)
        admm.factorise(settled=False)
        for left in reversed(range(search.rounds if start else 2 * search.rounds)):
            admm.iterate(self.settings.stages.round)
            admm.choose_active_sets(with_floors=left <= search.rounds // 2)
        found = measure(admm, deliverable=True)
        beds = problem.organ_beds(found.doses, found.weights)
        missed = np.maximum(found.misses - search.rough_miss, 0).sum()
        merit = float(np.log(max(float(problem.counts @ beds), 1e-6)) + search.miss_price * missed)
        by_beam = []
        for plan, weights in zip(plans, found.weights, strict=True):
            ends = np.cumsum([len(self.rough.spots_of(beam).cost) for beam in plan.beams])
            by_beam.append(dict(zip(plan.beams, np.split(weights, ends[:-1]), strict=True)))
        return Trial(choice, merit, found.objective, beds, by_beam, admm.goals, admm.scale)

    def run(self, choices: Iterable[Choice], start: Trial | None = None) -> list[Trial]:
        choices = list(choices)
        new = [choice for choice in dict.fromkeys(choices) if choice not in self.trials]
        with threadpool_limits(1):
            self.trials.update(
                zip(new, thread_map(lambda own: self._try(own, start), new), strict=True)
            )
        self._spent += sum(len(given(choice)) for choice in new)
        self._say(f"Choosing: {len(self.trials)} tried")
        return [self.trials[choice] for choice in choices]

    def descend(
        self, best: Trial, moves: Callable[[Trial], Iterator[Choice]], budget: int
    ) -> Trial:
        """Take the first move that helps, until none does, or `budget` plans have been solved."""
        search = self.settings.search
        end = self._spent + budget * (search.small_factor if self.is_small else 1)
        while True:
            untried = (choice for choice in moves(best) if choice not in self.trials)
            while self._spent < end and (batch := list(islice(untried, _AT_ONCE))):
                found = min(self.run(batch, best), key=lambda trial: trial.merit)
                if found.merit < best.merit - search.gain:
                    best = found
                    break
            else:
                return best

    def leading(self, trials: Iterable[Trial], most: int) -> list[Choice]:
        """The best of them that have a chance to win, if solved in full."""
        search, ranked = self.settings.search, sorted(trials, key=lambda trial: trial.merit)
        ranked = ranked[: most * (search.small_factor if self.is_small else 1)]
        return [own.choice for own in ranked if own.merit <= ranked[0].merit + search.uncertain]

    def best_of(self, choices: Sequence[Choice]) -> Choice:
        """Solved in full: single plans side by side, sets one after another."""
        new = [choice for choice in dict.fromkeys(choices) if choice not in self.solutions]
        singles = [choice for choice in new if len(given(choice)) == 1]
        if new:
            self._say(f"Solving in full: {len(self.solutions) + len(new)} choices")
        with threadpool_limits(1):
            solved = thread_map(lambda own: self._solve(given(own), False), singles)
        self.solutions.update(zip(singles, solved, strict=True))
        for choice in new:
            if choice not in singles:
                self.solutions[choice] = self._solve(given(choice), True)
        return min(choices, key=lambda choice: score(self.solutions[choice]))
