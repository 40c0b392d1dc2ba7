"""The terms for goals on cumulative BED. They are where the plans meet."""

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import dose_for_bed
from dicom_bridge.plan.ranks import covered_count, exempt_count
from optimizer.admm import projections
from optimizer.admm.terms import Grip, Term
from optimizer.problem.problem import Problem
from optimizer.settings import Settings


class BedTerm(Term):
    """`level` is the bound as an equivalent dose. With a variable RBE the rows are all the x and
    then all the y, and the bound is a paraboloid rather than a ball."""

    def __init__(self, problem: Problem, settings: Settings, grip: Grip) -> None:
        bound = grip.bound
        assert bound.quadratic is not None
        self.is_split = bound.square_rows is not None
        rows = bound.rows if bound.square_rows is None else np.r_[bound.rows, bound.square_rows]
        super().__init__(problem, settings, rows, [grip])
        self.grip, self.points = grip, len(bound.rows)
        self.quadratic = bound.quadratic * self.unit
        per_fraction = grip.aim(settings.margin)[0, 0] / problem.counts.sum() / self.unit
        self.level = float(dose_for_bed(per_fraction, self.quadratic))
        # This keeps a large organ from outweighing the target by its number of points.
        self.thinning = min(1.0, problem.target_size / self.points)

    def equivalent(self, dose: Floats, of_mean: bool = False) -> Floats:
        """The dose which, in every fraction, would give each point's BED or their mean."""
        if not self.is_split:
            if of_mean:
                return np.array(
                    [projections.mean_equivalent_dose(dose, self.shares, self.quadratic)]
                )
            return projections.equivalent_dose(dose, self.shares, self.quadratic)
        x, y = np.hsplit(dose, 2)
        bed = self.shares @ (x + self.quadratic * y * y)
        return dose_for_bed(bed.mean(keepdims=True) if of_mean else bed, self.quadratic)

    def yielded(self, excess: Floats, stiffness: Floats) -> float:
        """How far the bound gives way, if its force would pass its budget."""
        self.grip.conceded = projections.concession(excess, stiffness, self.grip.budget)
        self.grip.force = float(stiffness @ np.maximum(excess - self.grip.conceded, 0))
        return self.grip.conceded

    def under(self, dose: Floats, level: Floats, of_mean: bool) -> Floats:
        shares, quadratic = self.shares, self.quadratic
        if self.is_split:
            x, y = np.hsplit(dose, 2)
            bed = level + quadratic * level**2
            return np.hstack(projections.project_paraboloid(x, y, shares, quadratic, bed, of_mean))
        if of_mean:
            return projections.project_bed_mean(dose, shares, quadratic, float(level[0]))
        return projections.project_bed_max(dose, shares, quadratic, level)


class PointLimit(BedTerm):
    """A `max` limit, or a `volume` limit, which is a `max` on all but the hottest points."""

    def __init__(self, problem: Problem, settings: Settings, grip: Grip) -> None:
        super().__init__(problem, settings, grip)
        self._exempt = exempt_count(grip.bound.rule.percent, self.points)
        self._levels = np.full(self.points, np.inf if self._exempt else self.level)

    def project(self, dose: Floats, penalty: Floats) -> Floats:
        conceded = self.yielded(self.equivalent(dose) - self._levels, penalty[: self.points])
        return self.under(dose, self._levels + conceded, of_mean=False)

    def choose_active_set(self, dose: Floats) -> None:
        self._levels[:] = self.level
        self._levels[projections.highest(self.equivalent(dose), self._exempt)] = np.inf

    def choose_penalty(self, settled: bool) -> None:
        penalties = self.settings.penalties
        own = np.full(
            self.points, (penalties.slack if settled else penalties.medium) * self.thinning
        )
        if settled:
            is_near = self.equivalent(self.copy) > (1 - penalties.near_bed) * self._levels
            own[is_near] = penalties.stiff * self.grip.urgency
        self.penalty = np.tile(own, 1 + self.is_split)


class MeanLimit(BedTerm):
    """Its projection moves all points together, so they share one penalty."""

    def project(self, dose: Floats, penalty: Floats) -> Floats:
        excess = self.equivalent(dose, of_mean=True) - self.level
        conceded = self.yielded(excess, penalty[:1] * self.points)
        return self.under(dose, np.array([self.level + conceded]), of_mean=True)

    def choose_active_set(self, dose: Floats) -> None:
        pass

    def choose_penalty(self, settled: bool) -> None:
        penalties, mean = self.settings.penalties, self.equivalent(self.copy, of_mean=True)[0]
        is_idle = settled and mean < (1 - penalties.near_bed) * self.level
        own = penalties.slack if is_idle else penalties.medium * self.grip.urgency
        self.penalty[:] = own * self.thinning


class TargetBed(BedTerm):
    """The covered part of a target reaches a cumulative BED."""

    def __init__(self, problem: Problem, settings: Settings, grip: Grip) -> None:
        super().__init__(problem, settings, grip)
        self._covered = covered_count(grip.bound.rule.percent, self.points)
        self._levels = np.full(self.points, self.level if self._covered == self.points else -np.inf)
        self.copy[:] = problem.terms.aim[self.rows] / self.unit

    def project(self, dose: Floats, penalty: Floats) -> Floats:
        levels = self._levels - self.yielded(self._levels - self.equivalent(dose), penalty)
        return projections.project_bed_min(dose, self.shares, self.quadratic, levels)

    def choose_active_set(self, dose: Floats) -> None:
        self._levels[:] = -np.inf
        self._levels[projections.highest(self.equivalent(dose), self._covered)] = self.level

    def choose_penalty(self, settled: bool) -> None:
        self.penalty[:] = self.settings.penalties.target * self.grip.urgency


BED_TERMS: dict[str, type[BedTerm]] = {"most": PointLimit, "mean": MeanLimit, "least": TargetBed}
