"""The outer loop: rounds of the ADMM, between which the goals are checked in full."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from dicom_bridge.plan.solving import Checkpoint
from optimizer.admm.loop import Admm
from optimizer.admm.state import GoalState, SolverState, Standing
from optimizer.problem.problem import Problem

Progress = Callable[[str], None]
GoalCheck = Callable[[Floats, list[Mask]], tuple[Problem, Floats]]  # see `Formulation.checked`


@dataclass(frozen=True)
class Deadline:
    at: float = np.inf  # on the monotonic clock

    @staticmethod
    def after(seconds: float | None) -> "Deadline":
        return Deadline(time.monotonic() + (np.inf if seconds is None else seconds))

    @property
    def seconds_left(self) -> float:
        return self.at - time.monotonic()

    def has_passed(self) -> bool:
        return time.monotonic() > self.at

    def part(self, share: float) -> "Deadline":
        """The moment at which that share of the time that is left will have passed."""
        now = time.monotonic()
        return Deadline(min(self.at, now + share * (self.at - now)))


@dataclass(eq=False, kw_only=True)
class OuterLoop:
    admm: Admm
    tolerance: float
    deadline: Deadline
    say: Progress
    check: GoalCheck | None
    is_check_slow: bool = False  # it reads a matrix, which the rounds do not
    history: list[Checkpoint] = field(default_factory=list)
    best_that_met_goals: SolverState | None = None  # of the deliverable states that were checked
    has_run_late: bool = False  # some stage was cut short
    checked_in: int = 0  # the round after which the goals were last checked
    _checked: Floats | None = None  # the weights that they were checked with
    _was_surprised: bool = False  # the last check found a goal to be clearly worse than it seemed

    def round(self, stage: str, is_overtime: bool = False, extra_cost: Floats | float = 0) -> None:
        """In overtime only feasibility is sought, so any gap will do."""
        tolerance = np.inf if is_overtime else self.tolerance
        self.admm.round(self.deadline.has_passed, tolerance, extra_cost)
        self.record(stage)

    def record(self, stage: str) -> None:
        """Note where the solver stands, and say so."""
        admm = self.admm
        state, worst = admm.state, max([0.0, *(goal.miss for goal in admm.goals)])
        self.history.append(
            Checkpoint(
                iteration=admm.iterations,
                objective=state.objective if state.has_objective else self.history[-1].objective,
                primal_residual=admm.primal_residual,
                dual_residual=admm.dual_residual,
                worst_miss=worst,
            )
        )
        gap = f", convex problem's gap {state.gap:.1%}" if state.gap < 1 else ""
        self.say(f"{stage}: iteration {admm.iterations}, worst goal missed by {worst:.1%}{gap}")

    def correct(self) -> None:
        """Measure every goal as the verdict will, and correct the problem by that."""
        weights = self.admm.state.weights
        is_checked = self._checked is not None and np.array_equal(self._checked, weights)
        if self.check and not is_checked:
            before = [goal.miss for goal in self.admm.goals]
            held = [goal.is_held for goal in self.admm.goals]
            if not self.history:  # a start's bias is not yet known, but its active points are
                held = [goal.is_held | (goal.state.multipliers > 0) for goal in self.admm.goals]
            self.admm.adopt(*self.check(weights, held))
            self._checked, self.checked_in = weights, len(self.history)
            self._was_surprised = any(
                goal.miss > max(miss, goal.state.aim) + 2 * goal.margin * (1 + max(miss, 0))
                for goal, miss in zip(self.admm.goals, before, strict=True)
            )
            self._remember_if_best()

    def _remember_if_best(self) -> None:
        admm, best = self.admm, self.best_that_met_goals
        is_deliverable = admm.keeps_layer_budget and not admm.open_spots.any()
        is_better = admm.state.has_objective and (not best or admm.state.objective < best.objective)
        if is_deliverable and is_better and all(g.miss <= GOAL_TOLERANCE for g in admm.goals):
            self.best_that_met_goals = admm.state

    @property
    def is_check_due(self) -> bool:
        """Checks become rarer as the weights settle, but less so while they still find something.
        One costs as much as several rounds, and a slow one twice that."""
        least = self.admm.settings.stall_rounds * (2 if self.is_check_slow else 1)
        growth = 1 / 5 if self._was_surprised else 1 / 2
        return len(self.history) - self.checked_in >= max(least, growth * self.checked_in)

    def _is_within(self, margins: float) -> bool:
        goals = (goal for goal in self.admm.goals if goal.state.penalty_weight)
        return all(goal.residual <= margins * goal.margin + 1e-4 for goal in goals)

    @property
    def is_feasible(self) -> bool:
        """Each goal is met, but for its slack."""
        return self._is_within(1)

    @property
    def is_nearly_feasible(self) -> bool:
        return self._is_within(2)

    @property
    def _is_near_enough(self) -> bool:
        """Rounding will move the goals, so until then they need only be about met."""
        return self.is_nearly_feasible if self.admm.open_spots.any() else self.is_feasible

    def has_converged(self) -> bool:
        return self._is_near_enough and self.admm.state.gap <= self.tolerance

    def _widen_conflicts(self) -> None:
        """A goal's least violation is an estimate, and a solve that drags on shows it to be too
        low. The goal gets more room, or those that come before it would pay for that."""

        def widened(goal: Standing) -> GoalState:
            aim = goal.state.aim
            is_tight = aim > GOAL_TOLERANCE and goal.state.multipliers.any()
            return replace(goal.state, aim=aim + is_tight * 2 * goal.margin * (1 + aim))

        if any(goal.state.aim > GOAL_TOLERANCE for goal in self.admm.goals):
            self.admm.change_goals(map(widened, self.admm.goals))

    def run(
        self, stage: str, is_done: Callable[[], bool], gives_up: Callable[[], bool] = lambda: False
    ) -> bool:
        """Rounds until `is_done` holds after a check. Returns whether it came to that. `gives_up`
        needs no check. When the rounds run out, as many again are granted to end on a feasible
        point. To seek only that costs some of the objective, so it is left to the second half of
        those."""
        most = self.admm.settings.max_rounds
        for number in range(2 * most):
            if number >= most and self._is_near_enough:
                self.correct()
                if self._is_near_enough:
                    break
            if number in (most // 2, most, 3 * most // 2):
                self._widen_conflicts()
            self.round(stage, is_overtime=number >= 1.5 * most)
            if self.deadline.has_passed():
                self.has_run_late = True
                break
            if gives_up():
                break
            if self.is_check_due or is_done():
                self.correct()
                if is_done():
                    return True
        return False
