"""The outer loop: rounds of the ADMM, between which the problem is corrected."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.plan.solving import Checkpoint
from optimizer.admm.loop import Admm
from optimizer.problem.problem import Problem

Progress = Callable[[str], None]
Correction = Callable[[Floats], tuple[Problem, Floats]]  # see `Formulation.corrected`

_FIRST_CORRECTION = 4  # rounds; one also comes whenever a stage seems to be done


@dataclass(frozen=True)
class Deadline:
    at: float = np.inf  # on the monotonic clock

    @staticmethod
    def after(seconds: float | None) -> "Deadline":
        return Deadline(time.monotonic() + (np.inf if seconds is None else seconds))

    def has_passed(self) -> bool:
        return time.monotonic() > self.at


@dataclass(eq=False, kw_only=True)
class OuterLoop:
    admm: Admm
    tolerance: float
    deadline: Deadline
    say: Progress
    correction: Correction | None
    history: list[Checkpoint] = field(default_factory=list)
    _corrected: Floats | None = None  # the weights that the problem was last corrected for
    _corrected_in: int = 0

    def round(self, stage: str) -> None:
        admm = self.admm
        admm.round(self.deadline.has_passed, self.tolerance)
        worst = max([0.0, *(goal.miss for goal in admm.goals)])
        self.history.append(
            Checkpoint(
                iteration=admm.iterations,
                objective=admm.objective if admm.has_objective else self.history[-1].objective,
                primal_residual=admm.primal_residual,
                dual_residual=admm.dual_residual,
                worst_miss=worst,
            )
        )
        gap = f", gap {admm.gap:.1%}" if admm.gap < 1 else ""
        self.say(f"{stage}: iteration {admm.iterations}, worst goal missed by {worst:.1%}{gap}")

    def correct(self) -> None:
        """Check every goal at all its points, with the whole dose model."""
        if self.correction and self._corrected is not self.admm.weights:
            self.admm.adopt(*self.correction(self.admm.weights))
            self._corrected, self._corrected_in = self.admm.weights, len(self.history)

    @property
    def _is_due(self) -> bool:
        """Corrections become rarer as the weights settle. One costs as much as several rounds."""
        return len(self.history) >= max(_FIRST_CORRECTION, 2 * self._corrected_in)

    @property
    def is_feasible(self) -> bool:
        """Each goal is met, but for its slack."""
        return self.admm.primal_residual <= self.admm.settings.margin + 1e-4

    def has_converged(self) -> bool:
        """Rounding will move the goals, so until then they need only be about met."""
        admm = self.admm
        is_near = bool(admm.open_spots.any()) and admm.primal_residual <= 2 * admm.settings.margin
        return (self.is_feasible or is_near) and admm.gap <= self.tolerance

    def run(self, stage: str, is_done: Callable[[], bool]) -> bool:
        """Rounds until `is_done` holds after a correction. Returns whether it came to that.
        When the rounds run out, some more are granted to end on a feasible point."""
        most = self.admm.settings.max_rounds
        for number in range(most + most // 4):
            if number >= most and self.is_feasible:
                self.correct()
                if self.is_feasible:
                    break
            self.round(stage)
            if self.deadline.has_passed():
                break
            if self._is_due or is_done():
                self.correct()
                if is_done():
                    return True
        return False
