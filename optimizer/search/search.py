"""Trying choices of plans: many on the coarse problem, and the best of those in full.

Choices are ranked first by the goals that they miss, in order of priority, and then by organ BED.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.goals.limits import LimitGoal
from dicom_bridge.plan.protocol import PlanSpec
from dicom_bridge.plan.start import BeamWeights, Start
from optimizer.admm.loop import Admm
from optimizer.admm.outer import Deadline, Progress
from optimizer.admm.solve import Shortfall, shortfall
from optimizer.evaluation.organs import OrganBed
from optimizer.full_solve import Solved, solve_plans
from optimizer.problem.formulation import Formulation
from optimizer.problem.task import Task
from optimizer.starting import resumed, start_from

Choice = tuple[PlanSpec, ...]  # a plan with no fractions is not given
Misses = Sequence[tuple[int, float]]  # each goal's priority, and the share by which it is missed

_CLEAR_GAIN = 0.01  # of organ BED


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """A short solve on few points."""

    choice: Choice
    misses: Misses
    missed: tuple[float, ...]  # for each priority in turn, beyond what a short solve may leave
    merit: float  # lower is better; a difference of 0.01 is a percent of organ BED
    has_binding_limit: bool
    end: Start
    row_gradient: Floats  # for each plan that is given

    @property
    def weights(self) -> tuple[BeamWeights, ...]:
        return self.end.plans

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


def given(choice: Choice) -> list[PlanSpec]:
    return [plan for plan in choice if plan.fractions]


def _missed(misses: Misses, allowed: float) -> tuple[float, ...]:
    """For each priority in turn, by how much in all beyond what is `allowed` each goal."""
    priorities, beyond = (
        [priority for priority, _ in misses],
        [miss - allowed for _, miss in misses],
    )
    return tuple(total for _, total in shortfall(priorities, beyond))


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
        self._coarse = Formulation(task, task.settings.coarse_points)
        self._organ_bed = OrganBed(task.case, task.protocol)
        self.trials: dict[Choice, Trial] = {}
        self.results: dict[Choice, Result] = {}

    def run(self, choice: Choice, start: Trial | None = None) -> Trial:
        if choice in self.trials:
            return self.trials[choice]
        plans, settings = given(choice), self.settings
        problem, state = resumed(self._coarse, plans, start.end if start else None)
        admm = Admm(problem, settings, self._pool, state)
        for _ in range(settings.coarse_rounds * (1 if start else 2)):
            admm.round(self.deadline.has_passed)
            if self.deadline.has_passed():
                break
        end = start_from(self._coarse, plans, admm.state)
        bed = self._organ_bed(self.task.course(plans, end.plans, is_coarse=True))
        misses = [(goal.priority, goal.miss) for goal in admm.goals]
        missed = _missed(misses, settings.coarse_miss)
        merit = np.log(max(bed, 1e-6)) + admm.cost_of_feasibility + sum(missed)
        limits = (goal for goal in admm.goals if isinstance(goal.constraint.goal, LimitGoal))
        self.trials[choice] = Trial(
            choice=choice,
            misses=misses,
            missed=missed,
            merit=float(merit) + self._plan_cost * len(plans),
            has_binding_limit=any(limit.state.multipliers.any() for limit in limits),
            end=end,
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
            plans, trial = given(choice), self.trials.get(choice)
            start = Start(plans=trial.weights) if trial else None
            solved = solve_plans(self.task, plans, start, deadline=self._final_deadline)
            bed = self._organ_bed(self.task.course(plans, solved.weights))
            self.results[choice] = Result(solved, bed)
        return self.results[choice]

    def best_of(self, choices: Sequence[Choice]) -> Choice:
        """Of equals, the first."""
        return min(choices, key=lambda choice: self.result(choice).rank)

    def _nearest(self, choices: Sequence[Choice], failed: Choice) -> Choice:
        """To meeting the first goal that `failed` misses in full, and the goals before that one."""
        counts = [count for count, _ in self.result(failed).solved.shortfall]
        end = np.flatnonzero(counts)[0] + 1
        return min(choices, key=lambda choice: sum(_missed(self.trials[choice].misses, 0)[:end]))

    def best_in_full(self, ranked: Sequence[Choice], finalists: int | None = None) -> Choice:
        """The finalists are solved, and as many again while they all miss a goal. The last is not
        the next in rank, for that ranking has then been misled by what it takes for a miss."""

        def rank(choice: Choice) -> tuple[Shortfall, float]:
            shortfall, bed = self.result(choice).rank
            return shortfall, bed * (1 + self._plan_cost * len(given(choice)))

        count, (best, *left) = finalists or self.settings.finalists, ranked
        for solved in range(1, min(2 * count, len(ranked))):
            is_met = self.result(best).meets_goals
            if (is_met and solved >= count) or self.deadline.has_passed():
                break
            choice = self._nearest(left, best) if solved == 2 * count - 1 else left[0]
            left.remove(choice)
            best = min(best, choice, key=rank)
        return best
