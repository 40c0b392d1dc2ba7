"""The optimisation problem, as arrays.

A *row* is one quantity at one point in one scenario. With d_p the rows' values for one fraction of
plan p with weights u_p, s_p its share of the fractions and D the highest prescription, the
objective is

    sum_p s_p [ sum_i  pull_i ((d_pi - aim_i) / D)^2  +  sum_i  push_i (max(d_pi - cap_i, 0) / D)^2
              + cost_p . u_p / D  +  sum_j  ridge_pj (u_pj / D)^2  +  |R_p u_p / D|^2 ].

R_p is the roughness, which comes with the plan's map.
"""

from dataclasses import dataclass, field, fields

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.plan.ranks import Rule
from optimizer.problem.maps import DoseMap


@dataclass(frozen=True, eq=False)
class SpotTerms:
    """An entry for each spot."""

    cost: Floats
    ridge: Floats
    organ_cost: Floats  # the linear part of `Problem.organ_beds`
    target_dose: Floats  # summed over the targets and their surroundings
    height: Floats  # where that dose lies along z; it orders the factor
    min_weight: Floats  # a weight is zero, or between these two
    max_weight: Floats

    def of(self, columns: Indices) -> "SpotTerms":
        return SpotTerms(*(getattr(self, own.name)[columns] for own in fields(self)))

    @staticmethod
    def join(parts: list["SpotTerms"]) -> "SpotTerms":
        names = (own.name for own in fields(SpotTerms))
        return SpotTerms(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


@dataclass(frozen=True, eq=False)
class PlanMatrix:
    map: DoseMap
    spots: SpotTerms
    fractions: int


@dataclass(frozen=True, eq=False)
class RowTerms:
    """An entry for each row."""

    pull: Floats
    aim: Floats
    push: Floats
    cap: Floats
    organ_squares: Floats  # the quadratic part of `Problem.organ_beds`
    height: Floats


@dataclass(frozen=True, eq=False)
class Bound:
    """A rule on every fraction's dose in `rows`; or, with a `quadratic` q, on the sum over the
    fractions of x + q y^2. There x is in `rows`, and y in `square_rows` if it is not x itself.

    Where the rows are a sample, `bias` is the true figure over theirs: one, or one for each plan.
    """

    rule: Rule
    rows: Indices
    standing: int
    goal: int  # its place in the verdict
    quadratic: float | None = None
    square_rows: Indices | None = None
    bias: Floats = field(default_factory=lambda: np.ones(1))
    allowance: float = 0.0  # a share that the solver aims further inside the rule

    def values(self, doses: Floats, counts: Indices) -> Floats:
        """A row for each plan, or one row of BED."""
        x = doses[:, self.rows]
        if self.quadratic is None:
            return x
        y = x if self.square_rows is None else doses[:, self.square_rows]
        return (counts @ (x + self.quadratic * y * y))[None]

    def miss(self, doses: Floats, counts: Indices) -> float:
        return float(self.rule.miss(self.bias * self.rule.figure(self.values(doses, counts))).max())


@dataclass(frozen=True, eq=False)
class Problem:
    plans: tuple[PlanMatrix, ...]
    terms: RowTerms
    bounds: tuple[Bound, ...] = ()

    @property
    def rows(self) -> int:
        return len(self.terms.pull)

    @property
    def counts(self) -> Indices:
        return np.array([plan.fractions for plan in self.plans])

    @property
    def shares(self) -> Floats:
        return self.counts / self.counts.sum()

    @property
    def dose_unit(self) -> float:
        return float(self.terms.aim.max())

    @property
    def target_size(self) -> int:
        """The number of the targets' nominal rows."""
        return int(np.count_nonzero(self.terms.aim))

    def misses(self, doses: Floats) -> Floats:
        """By what share each bound is missed; negative if it is met with room."""
        return np.array([bound.miss(doses, self.counts) for bound in self.bounds])

    def objective(self, doses: Floats, weights: list[Floats]) -> float:
        """Without the roughness. `doses` has a row for each plan."""
        terms, own = self.terms, list(zip(self.plans, weights, strict=True))
        squares = (doses - terms.aim) ** 2 @ terms.pull
        squares += np.maximum(doses - terms.cap, 0) ** 2 @ terms.push
        squares += [plan.spots.ridge @ (u * u) for plan, u in own]
        costs = np.array([plan.spots.cost @ u for plan, u in own])
        return float(self.shares @ (squares / self.dose_unit + costs)) / self.dose_unit

    def organ_beds(self, doses: Floats, weights: list[Floats]) -> Floats:
        """For one fraction of each plan: the organs' mean BEDs, averaged. A choice lowers this."""
        linear = [plan.spots.organ_cost @ u for plan, u in zip(self.plans, weights, strict=True)]
        return linear + doses**2 @ self.terms.organ_squares
