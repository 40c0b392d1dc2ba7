"""The z-step: each goal keeps its own copy of the dose in its voxels, and a multiplier.

Dose is in units of the highest prescription here, so the constants hold for any fraction size.
"""

from abc import ABC, abstractmethod

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.ranks import covered_count, exempt_count
from optimizer import projections
from optimizer.problem import LimitGoal, Problem, TargetGoal

RELAXATION = 1.6

# ADMM penalties, against a weight of 1 on a target voxel's squared error. A voxel whose bound is
# in play needs a stiff one; elsewhere that would only hold the dose where it is.
_STIFF = 40.0
_TARGET = 10.0
_MEDIUM = 4.0
_SLACK = 1.0
_NEAR = 0.85  # from this share of its bound, a voxel's bound is in play

# Plans leave the same voxels uncovered: if each chose its own, the summed dose would be short in
# all of those, and the course would not cover the target as each plan does. A plan has its own say
# only where it stands this far from the others, as in a voxel that its beams hardly reach.
_OWN_SAY_FROM = 0.5

# The most force, per target voxel, that a goal may exert before it gives way. Coverage never
# does; the target maximum outlasts the limits.
_LIMIT_BUDGET = 1.0
_MAXIMUM_BUDGET = 8.0


class Term(ABC):
    def __init__(self, problem: Problem, rows: Indices) -> None:
        self.rows = rows
        self.shares = problem.shares
        self.target_size = float(problem.pull.sum())
        self.penalty = np.ones(len(rows))
        self.copy: Floats = np.zeros((len(problem.plans), len(rows)))
        self.multiplier: Floats = np.zeros_like(self.copy)
        self.conceded = 0.0
        self.urgency = 1.0

    @abstractmethod
    def project(self, dose: Floats, penalty: Floats) -> Floats:
        """The proximal step."""

    @abstractmethod
    def choose_active_set(self, dose: Floats) -> None:
        """The convex relaxation: fix which voxels a dose-volume goal binds."""

    @abstractmethod
    def choose_penalty(self, settled: bool) -> None:
        """Set `penalty`; once `settled`, from which voxels are near their bounds."""

    def pressure(self, scale: float) -> Floats:
        """Where the dose would go if this goal let it."""
        return self.copy + self.multiplier / (scale * self.penalty)

    def wish(self, scale: float) -> Floats:
        """This term's pull on the u-step: penalty times the dose it wants."""
        return self.penalty * self.copy - self.multiplier / scale

    def update(self, dose: Floats, scale: float) -> tuple[float, float]:
        """The z-step and the dual step. Returns the squared primal and dual residuals."""
        penalty = scale * self.penalty
        dose = dose[:, self.rows]
        point = self.copy + RELAXATION * (dose - self.copy) + self.multiplier / penalty
        before, self.copy = self.copy, self.project(point, penalty)
        violation = point - self.copy - self.multiplier / penalty
        self.multiplier = self.multiplier + penalty * violation
        primal, dual = (
            float(self.shares @ np.square(difference) @ self.penalty)
            for difference in (violation, before - self.copy)
        )
        return primal, dual


class FractionDose(Term):
    """The objective's squares, with each target's coverage and maximum in every fraction."""

    def __init__(self, problem: Problem, margin: float) -> None:
        super().__init__(problem, np.arange(len(problem.aim)))
        self.unit, self.targets = problem.dose_unit, problem.targets
        self.squares = problem.pull, problem.aim / self.unit, problem.push, problem.cap / self.unit
        self.own_say_from = _OWN_SAY_FROM
        self.floor = np.full(self.copy.shape, -np.inf)
        self.ceiling = np.full(len(self.rows), np.inf)
        for target in problem.targets:
            room = max(target.max_dose * (1 - margin), (target.dose + target.max_dose) / 2)
            np.minimum.at(self.ceiling, target.max_rows, room / self.unit)
        self.copy[:] = np.where(problem.pull > 0, problem.aim, 0.8 * problem.cap) / self.unit

    def project(self, dose: Floats, penalty: Floats) -> Floats:
        free = projections.prox_dose(dose, penalty, *self.squares)
        force = self.shares[:, None] * penalty
        budget = _MAXIMUM_BUDGET * self.target_size
        self.conceded = projections.concession(free - self.ceiling, force, budget)
        return np.maximum(np.minimum(free, self.ceiling + self.conceded), self.floor)

    def choose_active_set(self, dose: Floats) -> None:
        self.floor[:] = -np.inf
        course = self.shares @ dose
        dose = dose - np.clip(dose - course, -self.own_say_from, self.own_say_from)
        for target in self.targets:
            count = covered_count(target.coverage, len(target.rows))
            for floor, own in zip(self.floor, dose, strict=True):
                rows = target.rows[projections.highest(own[target.rows], count)]
                floor[rows] = np.maximum(floor[rows], target.dose / self.unit)

    def choose_penalty(self, settled: bool) -> None:
        pull, _, push, _ = self.squares
        self.penalty = np.where(pull > 0, _TARGET * self.urgency, _SLACK + 2 * push)


class BedGoal(Term):
    """A goal on cumulative BED. `level` is its bound, as an equivalent dose."""

    def __init__(self, problem: Problem, rows: Indices, bed: float, quadratic: float) -> None:
        super().__init__(problem, rows)
        self.quadratic = quadratic * problem.dose_unit
        per_fraction = bed / problem.counts.sum() / problem.dose_unit
        self.level = projections.dose_for_bed(per_fraction, self.quadratic)
        self.budget = _LIMIT_BUDGET * self.target_size
        self.bound = np.ones(len(rows), bool)

    def equivalent(self, dose: Floats) -> Floats:
        return projections.equivalent_dose(dose, self.shares, self.quadratic)

    def choose_active_set(self, dose: Floats) -> None:
        pass

    @property
    def thinning(self) -> float:
        """Keeps a large organ from outweighing the target by its number of voxels."""
        return min(1.0, self.target_size / len(self.rows))


class VoxelLimit(BedGoal):
    """A `max` limit, or a `volume` limit, which is a `max` on all but the hottest voxels."""

    def __init__(self, problem: Problem, limit: LimitGoal, margin: float) -> None:
        super().__init__(problem, limit.rows, limit.bed * (1 - margin), limit.quadratic)
        self.exempt = exempt_count(limit.volume, len(limit.rows))
        self.bound[:] = not self.exempt

    def project(self, dose: Floats, penalty: Floats) -> Floats:
        level = np.where(self.bound, self.level, np.inf)
        self.conceded = projections.concession(self.equivalent(dose) - level, penalty, self.budget)
        return projections.project_bed_max(dose, self.shares, self.quadratic, level + self.conceded)

    def choose_active_set(self, dose: Floats) -> None:
        self.bound[:] = True
        self.bound[projections.highest(self.equivalent(dose), self.exempt)] = False

    def choose_penalty(self, settled: bool) -> None:
        if settled:
            near = self.bound & (self.equivalent(self.copy) > _NEAR * self.level)
            self.penalty = np.where(near, _STIFF * self.urgency, _SLACK * self.thinning)
        else:
            self.penalty[:] = _MEDIUM * self.thinning


class MeanLimit(BedGoal):
    """Its projection moves all voxels together, so they share one penalty."""

    def __init__(self, problem: Problem, limit: LimitGoal, margin: float) -> None:
        super().__init__(problem, limit.rows, limit.bed * (1 - margin), limit.quadratic)

    def _mean(self, dose: Floats) -> float:
        return projections.mean_equivalent_dose(dose, self.shares, self.quadratic)

    def project(self, dose: Floats, penalty: Floats) -> Floats:
        self.conceded = max(0.0, self._mean(dose) - self.level - self.budget / penalty.sum())
        level = self.level + self.conceded
        return projections.project_bed_mean(dose, self.shares, self.quadratic, level)

    def choose_penalty(self, settled: bool) -> None:
        idle = settled and self._mean(self.copy) < _NEAR * self.level
        self.penalty[:] = (_SLACK if idle else _MEDIUM * self.urgency) * self.thinning


class TargetBed(BedGoal):
    """The covered part of a target reaches a cumulative BED."""

    def __init__(self, problem: Problem, target: TargetGoal, margin: float) -> None:
        assert target.min_bed is not None
        super().__init__(problem, target.rows, target.min_bed * (1 + margin), target.quadratic)
        self.covered = covered_count(target.coverage, len(target.rows))
        self.bound[:] = self.covered == len(target.rows)
        self.copy[:] = target.dose / problem.dose_unit

    def project(self, dose: Floats, penalty: Floats) -> Floats:
        level = np.where(self.bound, self.level, -np.inf)
        self.conceded = projections.concession(level - self.equivalent(dose), penalty, self.budget)
        return projections.project_bed_min(dose, self.shares, self.quadratic, level - self.conceded)

    def choose_active_set(self, dose: Floats) -> None:
        self.bound[:] = False
        self.bound[projections.highest(self.equivalent(dose), self.covered)] = True

    def choose_penalty(self, settled: bool) -> None:
        self.penalty[:] = _TARGET * self.urgency


def bed_terms(problem: Problem, margin: float) -> list[Term]:
    """In the order of `optimizer.goals.misses`."""
    terms: list[Term] = [
        TargetBed(problem, t, margin) for t in problem.targets if t.min_bed is not None
    ]
    for limit in problem.limits:
        terms.append((MeanLimit if limit.kind == "mean" else VoxelLimit)(problem, limit, margin))
    return terms
