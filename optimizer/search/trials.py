"""Short solves on few points, by which the search ranks its choices.

Where goals conflict, they do so at the surfaces of structures, which a thin sample hides: the
solver slips the dose between its points. A full solve finds the places that decide, and is then a
`Lesson` for the short ones.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.goals.limits import LimitGoal
from dicom_bridge.plan.protocol import PlanSpec
from dicom_bridge.plan.start import BeamWeights, Start
from optimizer.admm.loop import Admm
from optimizer.admm.outer import Deadline
from optimizer.admm.solve import shortfall
from optimizer.evaluation.organs import OrganBed
from optimizer.problem.formulation import Formulation
from optimizer.problem.task import Task
from optimizer.starting import of_local_goals, resumed, start_from

Choice = tuple[PlanSpec, ...]  # a plan with no fractions is not given
Misses = Sequence[tuple[int, float]]  # each goal's priority, and the share by which it is missed


def given(choice: Choice) -> Choice:
    return tuple(plan for plan in choice if plan.fractions)


def missed_beyond(misses: Misses, allowed: float) -> tuple[float, ...]:
    """For each priority in turn, by how much in all beyond what is `allowed` each goal."""
    priorities, beyond = (
        [priority for priority, _ in misses],
        [miss - allowed for _, miss in misses],
    )
    return tuple(total for _, total in shortfall(priorities, beyond))


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    choice: Choice
    misses: Misses
    missed: tuple[float, ...]  # for each priority in turn, beyond what a short solve may leave
    merit: float  # lower is better; a difference of 0.01 is a percent of organ BED
    has_binding_limit: bool
    end: Start
    row_gradient: Floats  # for each plan that is given
    yielding: int = -1  # the place in `missed` from which misses count in the merit alone

    @property
    def weights(self) -> tuple[BeamWeights, ...]:
        return self.end.plans

    @property
    def rank(self) -> tuple[tuple[float, ...], float]:
        """Misses are summed and not counted, so that each step towards meeting a goal gains. Those
        of the last priority always yield: no goal can lose by that, and a full solve may yet meet
        them."""
        return self.missed[: self.yielding], self.merit

    @property
    def is_far_off(self) -> bool:
        """A goal is missed by more than a short solve usually leaves."""
        return any(self.missed)


@dataclass(frozen=True, eq=False, kw_only=True)
class Lesson:
    """A full solve that missed a goal by far."""

    end: Start
    yielding: int  # the place of that goal's priority among all


class ShortSolver:
    def __init__(
        self, task: Task, pool: Executor, organ_bed: OrganBed, lesson: Lesson | None = None
    ) -> None:
        self._task, self._pool, self._organ_bed, self.lesson = task, pool, organ_bed, lesson
        self._coarse = Formulation(task, task.settings.coarse_points)
        self._first = of_local_goals(self._coarse, lesson.end) if lesson else None

    def _cost_of_feasibility(self, admm: Admm) -> float:
        """As a share of the objective. In a conflict it is many times that, so all choices need the
        same objective to be measured by, or the one with the worst would seem best."""
        finish = self.lesson.end.finish if self.lesson else None
        return admm.penalties / (finish or admm.state).objective

    def run(self, choice: Choice, start: Trial | None, deadline: Deadline, cost: float) -> Trial:
        """`cost` is added to its merit."""
        plans, settings = given(choice), self._task.settings
        problem, state = resumed(self._coarse, plans, start.end if start else self._first)
        admm = Admm(problem, settings, self._pool, state)
        for _ in range(settings.coarse_rounds * (1 if start else 2)):
            admm.round(deadline.has_passed)
            if deadline.has_passed():
                break
        end = start_from(self._coarse, plans, admm.state)
        bed = self._organ_bed(self._task.course(plans, end.plans, is_coarse=True))
        misses = [(goal.priority, goal.miss) for goal in admm.goals]
        missed = missed_beyond(misses, settings.coarse_miss)
        merit = np.log(max(bed, 1e-6)) + self._cost_of_feasibility(admm) + sum(missed)
        limits = (goal for goal in admm.goals if isinstance(goal.constraint.goal, LimitGoal))
        return Trial(
            choice=choice,
            misses=misses,
            missed=missed,
            merit=float(merit) + cost,
            has_binding_limit=any(limit.state.multipliers.any() for limit in limits),
            end=end,
            row_gradient=admm.row_gradient.astype(np.float32),
            yielding=self.lesson.yielding if self.lesson else -1,
        )

    def gain(self, trial: Trial, plan: int, beam: int) -> float:
        """How much a beam promises to lower the objective if it joins a plan: the squares of its
        spots' negative reduced costs."""
        spots, share = self._task.spots[beam], given(trial.choice)[plan].fractions
        slopes = self._coarse.maps([beam])[0].transposed(trial.row_gradient[plan])
        reduced = spots.cost + slopes * self._task.protocol.fractions / share
        return float(np.sum((reduced.clip(None, 0) / spots.scale)[spots.max_weight > 0] ** 2))
