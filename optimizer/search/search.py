"""Trying choices of plans: many on the coarse problem, and the best of those in full.

Choices are ranked first by the goals that they miss, in order of priority, and then by organ BED.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from dicom_bridge.plan.start import Start
from optimizer.admm.outer import Deadline, Progress
from optimizer.admm.solve import Shortfall
from optimizer.evaluation.organs import OrganBed
from optimizer.full_solve import Solved, solve_plans
from optimizer.problem.task import Task
from optimizer.search.trials import Choice, Lesson, ShortSolver, Trial, given, missed_beyond

_CLEAR_GAIN = 0.01  # of organ BED


@dataclass(frozen=True, eq=False)
class Result:
    """A full solve."""

    solved: Solved
    organ_bed: float

    @property
    def rank(self) -> tuple[Shortfall, float]:
        return self.solved.shortfall, self.organ_bed

    @property
    def meets_goals(self) -> bool:
        return not any(count for count, _ in self.solved.shortfall)


class Search:
    """Once the `deadline` has passed, no more is tried than an answer needs. Full solves may go on
    until the `final_deadline`."""

    def __init__(
        self,
        task: Task,
        pool: Executor,
        deadline: Deadline,
        final_deadline: Deadline,
        say: Progress,
    ) -> None:
        self.task, self.settings, self.deadline = task, task.settings, deadline
        # A smaller gain could be the solves' error. A loose tolerance only spares a solve the proof
        # of its gap, long after its objective has settled, and so must not blunt the search.
        self.min_gain = min(task.protocol.solver.tolerance, _CLEAR_GAIN)
        # Where the search makes up the plans, each must earn its place.
        self._plan_cost = self.min_gain if task.protocol.chooses_beams else 0.0
        self._final_deadline, self._pool, self._say = final_deadline, pool, say
        self._organ_bed = OrganBed(task.case, task.protocol)
        self._short = ShortSolver(task, pool, self._organ_bed)
        self.trials: dict[Choice, Trial] = {}  # those whose ranks can be compared
        self.tried: set[Choice] = set()
        self.results: dict[Choice, Result] = {}  # by the plans that are given

    @property
    def has_learnt(self) -> bool:
        return self._short.lesson is not None

    @property
    def is_hopeless(self) -> bool:
        """Every trial since the lesson misses a goal of that priority by far."""
        lesson, trials = self._short.lesson, self.trials.values()
        return lesson is not None and all(trial.missed[lesson.yielding] for trial in trials)

    def run(self, choice: Choice, start: Trial | None = None) -> Trial:
        if choice not in self.trials:
            cost = self._plan_cost * len(given(choice))
            self.trials[choice] = self._short.run(choice, start, self.deadline, cost)
            self.tried.add(choice)
            self._say(f"Choosing: {len(self.tried)} tried")
        return self.trials[choice]

    def _lesson_of(self, choice: Choice) -> Lesson | None:
        """If a full solve misses a goal by far, and there is time to search again. One will do."""
        if self.has_learnt or self.deadline.has_passed():
            return None
        solved = self.result(choice).solved
        far_off = np.flatnonzero([miss > self.settings.coarse_miss for _, miss in solved.shortfall])
        if not far_off.size or self.deadline.has_passed():
            return None
        return Lesson(end=solved.end, yielding=int(far_off[0]))

    def learns_from(self, choice: Choice) -> bool:
        """If so, the trials until now were misled. They are forgotten, but for this one, which is
        made anew."""
        if lesson := self._lesson_of(choice):
            self._short = ShortSolver(self.task, self._pool, self._organ_bed, lesson)
            self.trials = {}
            self.run(choice)
        return lesson is not None

    def by_use(self, trial: Trial, plan: int) -> list[int]:
        """A plan's beams. The one that gives the targets least comes first."""
        spots, weights = self.task.spots, trial.weights[plan]
        return sorted(weights, key=lambda beam: spots[beam].target_dose @ weights[beam])

    def gain(self, trial: Trial, plan: int, beam: int) -> float:
        return self._short.gain(trial, plan, beam)

    def descend(self, best: Trial, moves: Callable[[Trial], Iterator[Choice]], most: int) -> Trial:
        """Take the first move that helps, until none does, or `most` have been tried."""
        end = len(self.trials) + most
        while True:
            for choice in moves(best):
                if len(self.trials) >= end or self.deadline.has_passed():
                    return best
                trial = self.run(choice, best)
                if trial.rank < (best.rank[0], best.merit - self.min_gain / 3):
                    best = trial
                    break
            else:
                return best

    def leading(self, choices: Iterable[Choice]) -> list[Choice]:
        """Some that were tried, the best first. If all are far off, the least miss leads, as it
        would after a full solve. After a lesson, the merit tells that more surely."""
        trials = sorted((self.trials[choice] for choice in choices), key=lambda trial: trial.rank)
        if not self.has_learnt and all(trial.is_far_off for trial in trials):
            trials.sort(key=lambda trial: trial.missed)
        return [trial.choice for trial in trials]

    def is_solved(self, choice: Choice) -> bool:
        return given(choice) in self.results

    def result(self, choice: Choice) -> Result:
        plans = given(choice)
        if plans not in self.results:
            self._say(f"Solving in full: choice {len(self.results) + 1}")
            trial = self.trials.get(choice)
            start = Start(plans=trial.weights) if trial else None
            solved = solve_plans(self.task, plans, start, deadline=self._final_deadline)
            bed = self._organ_bed(self.task.course(plans, solved.weights))
            self.results[plans] = Result(solved, bed)
        return self.results[plans]

    def best_of(self, choices: Sequence[Choice]) -> Choice:
        """Of equals, the first."""
        return min(choices, key=lambda choice: self.result(choice).rank)

    def _nearest(self, choices: Sequence[Choice], failed: Choice) -> Choice:
        """To meeting the first goal that `failed` misses in full, and the goals before that one."""
        counts = [count for count, _ in self.result(failed).solved.shortfall]
        end = np.flatnonzero(counts)[0] + 1
        return min(
            choices, key=lambda choice: sum(missed_beyond(self.trials[choice].misses, 0)[:end])
        )

    def best_in_full(
        self,
        ranked: Sequence[Choice],
        finalists: int | None = None,
        reserves: Sequence[Choice] = (),
    ) -> Choice:
        """The finalists are solved, and as many again while they all miss a goal. The last is not
        the next in rank, for that ranking has then been misled by what it takes for a miss. It may
        be one of the `reserves`. If meeting the goals is hopeless, the leader will do."""

        def rank(choice: Choice) -> tuple[Shortfall, float]:
            shortfall, bed = self.result(choice).rank
            return shortfall, bed * (1 + self._plan_cost * len(given(choice)))

        if self.is_hopeless:
            return min([ranked[0], *filter(self.is_solved, ranked)], key=rank)
        count, (best, *left) = finalists or self.settings.finalists, ranked
        for solved in range(1, 2 * count):
            is_met = self.result(best).meets_goals
            if (is_met and (solved >= count or not left)) or self.deadline.has_passed():
                break
            if left and solved < 2 * count - 1:
                best = min(best, left.pop(0), key=rank)
            elif last := [*left, *reserves]:
                return min(best, self._nearest(last, best), key=rank)
        return best
