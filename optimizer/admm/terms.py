"""The z-step: each term keeps its own copy of the dose in its rows, and a multiplier.

Dose is in units of the highest prescription here.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from optimizer.problem.problem import Bound, Problem
from optimizer.settings import Settings


class Variable(NamedTuple):
    """An array that one iteration hands to the next, and its factor in the ADMM's own norm."""

    values: Floats
    factor: Floats


@dataclass(eq=False)
class Grip:
    """How the solver holds one bound."""

    bound: Bound
    firmness: float  # the lower gives way
    budget: float  # the most force that it may exert
    urgency: float = 1.0  # a factor on its penalty
    raises: int = 0  # of its budget
    force: float = 0.0
    conceded: float = 0.0  # how far it has given way, in dose

    def aim(self, margin: float) -> Floats:
        """The level that the rows are held to, as a column."""
        bound = self.bound
        inwards = (bound.allowance + margin) * (1 if bound.rule.statistic == "least" else -1)
        return (bound.rule.level * (1 + inwards) / bound.bias)[:, None]


class Term(ABC):
    def __init__(
        self, problem: Problem, settings: Settings, rows: Indices, grips: Sequence[Grip]
    ) -> None:
        self.settings, self.rows, self.grips = settings, rows, grips
        self.shares, self.unit = problem.shares, problem.dose_unit
        self.penalty = np.ones(len(rows))
        self.copy: Floats = np.zeros((len(problem.plans), len(rows)))
        self.multiplier: Floats = np.zeros_like(self.copy)
        self._part: slice | Indices = as_slice(rows)

    @abstractmethod
    def project(self, dose: Floats, penalty: Floats) -> Floats:
        """The proximal step."""

    @abstractmethod
    def choose_active_set(self, dose: Floats) -> None:
        """The convex relaxation: fix which points a dose-volume goal binds."""

    @abstractmethod
    def choose_penalty(self, settled: bool) -> None:
        """Set `penalty`; once `settled`, from which points are near their bounds."""

    def relax(self, scale: float) -> None:
        """Choose the active set by where the dose would go if this term let it."""
        wish = self.multiplier / (scale * self.penalty)
        self.choose_active_set(self.copy + wish / (1 + np.abs(wish) / self.settings.swap_within))

    def add_wish(self, total: Floats, scale: float) -> None:
        """This term's pull on the u-step: penalty times the dose it wants."""
        total[:, self._part] += self.penalty * self.copy - self.multiplier / scale

    def update(self, dose: Floats, scale: float) -> tuple[float, float]:
        """The z-step and the dual step. Returns the squared primal and dual residuals."""
        penalty, before = scale * self.penalty, self.copy
        relaxed = before + self.settings.relaxation * (dose[:, self._part] - before)
        self.copy = self.project(relaxed + self.multiplier / penalty, penalty)
        violation = relaxed - self.copy
        self.multiplier += penalty * violation
        primal, dual = (
            float(self.shares @ np.square(difference) @ self.penalty)
            for difference in (violation, before - self.copy)
        )
        return primal, dual

    def multiplier_size(self) -> float:
        return float(self.shares @ np.square(self.multiplier) @ (1 / self.penalty))

    def variables(self, scale: float) -> list[Variable]:
        plans, rows = np.sqrt(self.shares)[:, None], np.sqrt(self.penalty)
        return [
            Variable(self.copy, plans * rows),
            Variable(self.multiplier, plans / (rows * scale)),
        ]

    def carry_on(self, earlier: "Term", plans: Indices, doses: Floats | None, scale: float) -> None:
        """Start where a like term stopped. `plans` says whose state each plan takes, and `doses`
        are for the rows that the earlier term lacked."""
        _, own, theirs = np.intersect1d(self.rows, earlier.rows, return_indices=True)
        if doses is not None:
            self.copy = doses[:, self.rows]
        self.copy[:, own] = earlier.copy[plans][:, theirs]
        self.multiplier[:, own] = earlier.multiplier[plans][:, theirs]
        self.penalty[own] = earlier.penalty[theirs]
        self.relax(scale)


def as_slice(rows: Indices) -> slice | Indices:
    """NumPy reads a run of rows without copying it."""
    is_run = rows.size and (np.diff(rows) == 1).all()
    return slice(rows[0], rows[-1] + 1) if is_run else rows
