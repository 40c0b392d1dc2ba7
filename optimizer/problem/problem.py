"""The optimisation problem, as arrays.

A *row* is one quantity at one point in one scenario, in units of the highest prescription. With
u_p the weights of plan p, d_p = A_p u_p + offset_p its rows for one fraction, and s_p its share of
the fractions, the objective is

    sum_p s_p [ deviation . (d_p - aim)^2 + excess . (d_p - clip(d_p, floor, cap))^2
                + cost_p . u_p + ridge_p . u_p^2 ].
"""

import typing
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.dose.biology import dose_for_bed


class DoseMap(typing.Protocol):
    """One beam's part of A. All arrays are float32."""

    def add_to(self, rows: Floats, weights: Floats) -> None: ...

    def transposed(self, rows: Floats) -> Floats: ...

    def select(self, position: Indices) -> "DoseMap":
        """Row i becomes row `position[i]`, or is left out if that is negative."""
        ...


@dataclass(frozen=True, eq=False, kw_only=True)
class SpotTerms:
    """An entry for each spot. A weight is zero, or between the least and the most."""

    cost: Floats
    ridge: Floats
    target_dose: Floats  # the mean over the targets
    scale: Floats  # about the root of the objective's curvature
    min_weight: Floats
    max_weight: Floats

    @staticmethod
    def join(parts: list["SpotTerms"]) -> "SpotTerms":
        names = (own.name for own in fields(SpotTerms))
        return SpotTerms(**{k: np.concatenate([getattr(p, k) for p in parts]) for k in names})


class BeamTerms(typing.NamedTuple):
    plan: int
    map: DoseMap
    spots: SpotTerms


@dataclass(frozen=True, eq=False, kw_only=True)
class RowTerms:
    """An entry for each of the first rows."""

    deviation: Floats
    aim: Floats
    excess: Floats
    floor: Floats
    cap: Floats


def fraction_bed(
    x: Floats, y: Floats, shares: Floats, quadratic: float, earlier: Floats | float
) -> Floats:
    """The total BED over the number of fractions, for plans whose fractions add x + q y^2."""
    return earlier + shares @ (x + quadratic * y * y)


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraint:
    """One goal. It bounds each plan's dose in `rows`; or, with a `quadratic`, their equivalent
    dose, which has the total BED if it is given in every fraction. For that, x is in `rows`, y in
    `square_rows`, and the rows' earlier BED over the number of fractions in `earlier`.

    The rows fall into groups, such as scenarios, and the bound holds in each by itself.
    """

    goal: int  # its place in the verdict
    priority: int
    statistic: Literal["least", "most", "mean"]
    level: float
    rows: Indices
    square_rows: Indices
    group: Indices
    exempt: Indices  # how many rows of each group may break the bound
    quadratic: float | None = None
    earlier: Floats | float = 0.0
    bias: Floats | float = 0.0  # where the rows are a sample: the true figures, less theirs

    @property
    def sign(self) -> int:
        return -1 if self.statistic == "least" else 1

    @cached_property
    def groups(self) -> list[Indices]:
        return [np.flatnonzero(self.group == number) for number in range(len(self.exempt))]

    def values(self, doses: Floats, shares: Floats) -> Floats:
        """What is bounded. A row for each plan, or only one; a column for each row, or mean."""
        if self.quadratic is None:
            return doses[:, self.rows]
        x, y, q = doses[:, self.rows], doses[:, self.square_rows], self.quadratic
        bed = fraction_bed(x, y, shares, q, self.earlier)
        if self.statistic == "mean":
            bed = np.array([bed[own].mean() for own in self.groups])
        return dose_for_bed(bed, q)[None]

    def figures(self, values: Floats) -> Floats:
        """Of the rows alone: a column for each group."""
        if self.statistic == "mean":
            return values
        ranks = (min(k, len(own) - 1) for k, own in zip(self.exempt, self.groups, strict=True))
        worst = (
            np.partition(-self.sign * values[:, own], rank, axis=1)[:, rank]
            for own, rank in zip(self.groups, ranks, strict=True)
        )
        return -self.sign * np.column_stack(list(worst))

    def worst(self, values: Floats) -> float:
        """The goal's figure."""
        return self.sign * float((self.sign * (self.figures(values) + self.bias)).max())

    def miss(self, figure: float) -> float:
        """As the verdict has it: a share of the dose, or of the BED."""
        q = self.quadratic or 0.0
        return self.sign * (figure * (1 + q * figure) / (self.level * (1 + q * self.level)) - 1)

    def level_for(self, miss: float) -> float:
        """The inverse of `miss`."""
        q = self.quadratic or 0.0
        return float(dose_for_bed(self.level * (1 + q * self.level) * (1 + self.sign * miss), q))


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The weights are one vector: those of each of the `beams` in turn."""

    beams: tuple[BeamTerms, ...]
    counts: Indices  # each plan's fractions
    rows: int
    terms: RowTerms
    constraints: tuple[Constraint, ...]
    offset: Floats | float = 0.0

    @cached_property
    def shares(self) -> Floats:
        return self.counts / self.counts.sum()

    @cached_property
    def spots(self) -> SpotTerms:
        return SpotTerms.join([beam.spots for beam in self.beams])

    @cached_property
    def spans(self) -> list[slice]:
        """Each beam's part of the weights."""
        ends = np.cumsum([0, *(len(beam.spots.cost) for beam in self.beams)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def plan_of_spot(self) -> Indices:
        return np.concatenate([np.full(len(own.spots.cost), own.plan) for own in self.beams])
