"""The optimisation problem, as arrays.

A *row* is one quantity at one point in one scenario, in units of the highest prescription. With
u_p the weights of plan p, d_p = A_p u_p + offset_p its rows for one fraction, and s_p its share of
the fractions, the objective is

    sum_p s_p [ deviation . (d_p - aim)^2 + excess . (d_p - clip(d_p, floor, cap))^2
                + cost_p . u_p + ridge_p . u_p^2 ].

With uneven fractions, squares of the same form on the mean dose, sum_p s_p d_p, are added.
"""

import typing
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from optimizer.problem.constraint import Constraint


class DoseMap(typing.Protocol):
    """One beam's part of A. All arrays are float32."""

    def add_to(self, rows: Floats, weights: Floats) -> None: ...

    def transposed(self, rows: Floats) -> Floats: ...

    def select(self, position: Indices, is_open: Mask) -> "DoseMap":
        """Row i becomes row `position[i]`, or is left out if that is negative. A spot that is not
        open will have no weight, and its slope may be anything."""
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
    layer: Indices  # the number of its energy layer within its beam

    @staticmethod
    def join(parts: list["SpotTerms"]) -> "SpotTerms":
        names = (field.name for field in fields(SpotTerms))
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The weights are one vector: those of each of the `beams` in turn."""

    beams: tuple[BeamTerms, ...]
    counts: Indices  # each plan's fractions
    rows: int
    terms: RowTerms
    course_terms: RowTerms | None = None  # on the mean dose, if fractions may be uneven
    max_layers: int | None = None  # in each plan
    constraints: tuple[Constraint, ...]
    offset: Floats | float = 0.0

    @cached_property
    def shares(self) -> Floats:
        return self.counts / self.counts.sum()

    @property
    def prescribing_terms(self) -> RowTerms:
        """Those that draw the targets to their prescriptions."""
        return self.course_terms or self.terms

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
        return np.concatenate([np.full(len(beam.spots.cost), beam.plan) for beam in self.beams])

    @cached_property
    def layer_of_spot(self) -> Indices:
        """Layers are numbered through all the beams."""
        counts = [beam.spots.layer.max(initial=-1) + 1 for beam in self.beams]
        firsts = np.cumsum([0, *counts])
        return np.concatenate([beam.spots.layer + firsts[k] for k, beam in enumerate(self.beams)])

    @cached_property
    def plan_of_layer(self) -> Indices:
        return self.plan_of_spot[np.unique(self.layer_of_spot, return_index=True)[1]]
