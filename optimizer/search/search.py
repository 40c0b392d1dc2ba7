"""Trying choices of plans: many on the coarse problem, and the best of those in full.

Choices are ranked first by the goals that they miss, in order of priority, and then by organ BED.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.plan.protocol import PlanSpec
from optimizer.admm.copies import GoalCopy
from optimizer.admm.loop import Admm, even_weights
from optimizer.admm.outer import Deadline, Progress
from optimizer.admm.solve import Shortfall, Solution, shortfall
from optimizer.evaluation.organs import OrganBed
from optimizer.problem.formulation import Formulation
from optimizer.problem.problem import Problem
from optimizer.problem.task import Task

Choice = tuple[PlanSpec, ...]  # a plan with no fractions is not given

# A coarse solve leaves goals missed by up to this share. Only what is beyond it counts as a miss.
_COARSE_MISS = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """A coarse solve. The lists have an entry for each plan that is given."""

    choice: Choice
    missed: tuple[float, ...]  # for each priority in turn
    merit: float  # lower is better; a difference of 0.01 is a percent of organ BED
    weights: list[dict[int, Floats]]  # by beam
    goals: list[GoalCopy]
    row_gradient: Floats

    @property
    def rank(self) -> tuple[tuple[float, ...], float]:
        """Misses are summed and not counted, so that each step towards meeting a goal gains. Those
        of the last priority count in the merit alone: no goal can lose by that, and a full solve
        may yet meet them."""
        return self.missed[:-1], self.merit

    @property
    def is_far_off(self) -> bool:
        """A goal is missed by more than a short solve usually leaves."""
        return any(self.missed)

    @property
    def has_binding_limit(self) -> bool:
        return any(g.constraint.quadratic is not None and g.multipliers.any() for g in self.goals)


@dataclass(frozen=True, eq=False)
class Result:
    """A full solve."""

    solution: Solution
    organ_bed: float

    @property
    def rank(self) -> tuple[Shortfall, float]:
        return self.solution.shortfall, self.organ_bed

    @property
    def meets_goals(self) -> bool:
        return not any(count for count, _ in self.solution.shortfall)


def given(choice: Choice) -> list[PlanSpec]:
    return [plan for plan in choice if plan.fractions]


def _missed(goals: Sequence[GoalCopy], allowed: float) -> tuple[float, ...]:
    """For each priority in turn, by how much in all beyond what is `allowed` each goal."""
    priorities = [goal.constraint.priority for goal in goals]
    return tuple(own for _, own in shortfall(priorities, [goal.miss - allowed for goal in goals]))


class Search:
    """`solve` is in full. Once the `deadline` has passed, no more is tried than an answer needs."""

    def __init__(
        self,
        task: Task,
        solve: Callable[[list[PlanSpec]], Solution],
        pool: Executor,
        deadline: Deadline,
        say: Progress,
    ) -> None:
        self.task, self.settings, self.deadline = task, task.settings, deadline
        self.min_gain = task.protocol.solver.tolerance  # a smaller gain could be the solves' error
        # Where the search makes up the plans, each must earn its place.
        self._plan_cost = self.min_gain * (task.protocol.beam_choice == "optimise")
        self._solve, self._pool, self._say = solve, pool, say
        self._coarse = Formulation(task, task.settings.coarse_points)
        self._organ_bed = OrganBed(task.case, task.protocol)
        self.trials: dict[Choice, Trial] = {}
        self.results: dict[Choice, Result] = {}

    def _warm(self, problem: Problem, plans: list[PlanSpec], start: Trial) -> Admm:
        """Each plan starts from the one with which it shares most beams."""
        shared = [[len(own.keys() & plan.beams) for own in start.weights] for plan in plans]
        like, weights = np.argmax(shared, axis=1), even_weights(problem)
        beams = (beam for plan in plans for beam in plan.beams)
        for terms, span, beam in zip(problem.beams, problem.spans, beams, strict=True):
            known = (
                own[beam]
                for own in (start.weights[like[terms.plan]], *start.weights)
                if beam in own
            )
            weights[span] = next(known, weights[span])
        plan, dose = problem.plan_of_spot, problem.spots.target_dose
        wanted = np.bincount(plan, dose * even_weights(problem) * (problem.spots.max_weight > 0))
        weights *= (wanted / np.maximum(np.bincount(plan, dose * weights), 1e-9))[plan]
        admm = Admm(problem, self.settings, self._pool, weights)
        for goal, earlier in zip(admm.goals, start.goals, strict=True):
            goal.start_from(earlier)
        return admm

    def run(self, choice: Choice, start: Trial | None = None) -> Trial:
        if choice in self.trials:
            return self.trials[choice]
        plans, settings = given(choice), self.settings
        problem = self._coarse.problem(plans)
        admm = self._warm(problem, plans, start) if start else Admm(problem, settings, self._pool)
        rounds = settings.coarse_rounds * (1 if start else 2)
        for _ in range(1 if self.deadline.has_passed() else rounds):
            admm.round(lambda: False)
        bed = self._organ_bed(self.task.course(plans, admm.weights, is_coarse=True))
        missed = _missed(admm.goals, _COARSE_MISS)
        merit = np.log(max(bed, 1e-6)) + admm.unpaid_share + sum(missed)
        spans = iter(problem.spans)
        self.trials[choice] = Trial(
            choice=choice,
            missed=missed,
            merit=float(merit) + self._plan_cost * len(plans),
            weights=[{beam: admm.weights[next(spans)] for beam in plan.beams} for plan in plans],
            goals=admm.goals,
            row_gradient=admm.row_gradient.astype(np.float32),
        )
        self._say(f"Choosing: {len(self.trials)} tried")
        return self.trials[choice]

    def by_use(self, trial: Trial, plan: int) -> list[int]:
        """A plan's beams. The one that gives the targets least comes first."""
        spots, weights = self.task.spots, trial.weights[plan]
        return sorted(weights, key=lambda beam: spots[beam].target_dose @ weights[beam])

    def gain(self, trial: Trial, plan: int, beam: int) -> float:
        """How much a beam promises to lower the objective if it joins a plan: the squares of its
        spots' negative reduced costs."""
        spots, share = self.task.spots[beam], given(trial.choice)[plan].fractions
        slopes = self._coarse.maps([beam])[0].transposed(trial.row_gradient[plan])
        reduced = spots.cost + slopes * self.task.protocol.fractions / share
        return float(np.sum((reduced.clip(None, 0) / spots.scale)[spots.max_weight > 0] ** 2))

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
        would after a full solve."""
        trials = sorted((self.trials[choice] for choice in choices), key=lambda trial: trial.rank)
        if all(trial.is_far_off for trial in trials):
            trials.sort(key=lambda trial: trial.missed)
        return [trial.choice for trial in trials]

    def result(self, choice: Choice) -> Result:
        if choice not in self.results:
            self._say(f"Solving in full: choice {len(self.results) + 1}")
            plans, solution = given(choice), self._solve(given(choice))
            bed = self._organ_bed(self.task.course(plans, solution.weights))
            self.results[choice] = Result(solution, bed)
        return self.results[choice]

    def best_of(self, choices: Sequence[Choice]) -> Choice:
        """Of equals, the first."""
        return min(choices, key=lambda choice: self.result(choice).rank)

    def _nearest(self, choices: Sequence[Choice], failed: Choice) -> Choice:
        """To meeting the first goal that `failed` misses in full, and the goals before that one."""
        counts = [count for count, _ in self.result(failed).solution.shortfall]
        end = np.flatnonzero(counts)[0] + 1
        return min(choices, key=lambda choice: sum(_missed(self.trials[choice].goals, 0)[:end]))

    def best_in_full(self, ranked: Sequence[Choice]) -> Choice:
        """The finalists are solved, and as many again while they all miss a goal. The last is not
        the next in rank, for that ranking has then been misled by what it takes for a miss."""

        def rank(choice: Choice) -> tuple[Shortfall, float]:
            shortfall, bed = self.result(choice).rank
            return shortfall, bed * (1 + self._plan_cost * len(given(choice)))

        count, (best, *left) = self.settings.finalists, ranked
        for solved in range(1, min(2 * count, len(ranked))):
            is_met = self.result(best).meets_goals
            if (is_met and solved >= count) or self.deadline.has_passed():
                break
            choice = self._nearest(left, best) if solved == 2 * count - 1 else left[0]
            left.remove(choice)
            best = min(best, choice, key=rank)
        return best
