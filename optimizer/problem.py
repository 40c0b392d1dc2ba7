"""The optimisation problem, as arrays.

With d_p = A_p u_p the RBE-weighted dose of plan p in one fraction, s_p its share of the fractions
and D the highest prescription, the objective is

    sum_p s_p [ sum_i  pull_i ((d_pi - aim_i) / D)^2
              + sum_i  push_i (max(d_pi - cap_i, 0) / D)^2  +  cost_p . u_p / D ].

`rows` are always row numbers of the matrices, which all plans share.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array

from dicom_bridge.arrays import Floats, Indices, keep_rows
from dicom_bridge.parallel import thread_map
from dicom_bridge.protocol import LimitKind


@dataclass(frozen=True, eq=False)
class PlanMatrix:
    matrix: csc_array  # Gy(RBE) in one fraction, per weight
    cost: Floats
    min_weight: Floats  # a weight is zero, or between these two
    max_weight: Floats
    fractions: int


@dataclass(frozen=True, eq=False)
class TargetGoal:
    """In every plan, `coverage` percent of `rows` get `dose` and `max_rows` at most `max_dose`."""

    rows: Indices
    dose: float
    coverage: float
    max_rows: Indices
    max_dose: float
    min_bed: float | None = None
    quadratic: float = 0.5


@dataclass(frozen=True, eq=False)
class LimitGoal:
    rows: Indices
    kind: LimitKind
    bed: float
    quadratic: float
    volume: float = 0.0


@dataclass(frozen=True, eq=False)
class Organ:
    """Tissue whose mean BED a choice of schedule is to lower."""

    rows: Indices
    quadratic: float


@dataclass(frozen=True, eq=False)
class Problem:
    """`pull`, `aim`, `push` and `cap` describe the first rows, which hold all target rows."""

    plans: tuple[PlanMatrix, ...]
    pull: Floats
    aim: Floats
    push: Floats
    cap: Floats
    targets: tuple[TargetGoal, ...] = ()
    limits: tuple[LimitGoal, ...] = ()
    organs: tuple[Organ, ...] = ()

    @property
    def rows(self) -> int:
        return int(self.plans[0].matrix.shape[0])

    @property
    def counts(self) -> Indices:
        return np.array([plan.fractions for plan in self.plans])

    @property
    def shares(self) -> Floats:
        return self.counts / self.counts.sum()

    @property
    def dose_unit(self) -> float:
        return float(self.aim.max())

    def with_counts(self, counts: tuple[int, ...]) -> "Problem":
        """The same problem for other shares. A plan that is given no fraction is left out."""
        pairs = zip(self.plans, counts, strict=True)
        return replace(self, plans=tuple(replace(p, fractions=n) for p, n in pairs if n))

    def objective(self, doses: Floats, weights: list[Floats]) -> float:
        """`doses` has a row for each plan."""
        near = doses[:, : len(self.aim)]
        squares = (near - self.aim) ** 2 @ self.pull + np.maximum(
            near - self.cap, 0
        ) ** 2 @ self.push
        costs = np.array([plan.cost @ u for plan, u in zip(self.plans, weights, strict=True)])
        return float(self.shares @ (squares / self.dose_unit + costs)) / self.dose_unit

    def sample(self, near_rows: int, far_rows: int) -> "Problem":
        """A coarse copy, with about so many of the objective's rows and of the others."""
        near = len(self.aim)
        near_share = min(1.0, near_rows / near)
        far_share = min(near_share, far_rows / max(1, self.rows - near))
        # Golden-ratio steps spread the kept rows more evenly than random draws would.
        draw = np.arange(self.rows) * 0.6180339887498949 % 1
        kept = np.flatnonzero(draw < np.where(np.arange(self.rows) < near, near_share, far_share))
        own = kept[kept < near]

        def among(rows: Indices, share: float) -> Indices:
            return np.searchsorted(kept, rows[draw[rows] < share])

        targets = (
            replace(t, rows=among(t.rows, near_share), max_rows=among(t.max_rows, near_share))
            for t in self.targets
        )
        limits = (replace(limit, rows=among(limit.rows, far_share)) for limit in self.limits)
        place = np.full(self.rows, -1, np.int32)
        place[kept] = np.arange(len(kept))

        def thinned(plan: PlanMatrix) -> PlanMatrix:
            matrix = keep_rows(plan.matrix, place, len(kept))
            return replace(plan, matrix=matrix, cost=plan.cost * near_share)

        return Problem(
            tuple(thread_map(thinned, self.plans)),
            *(self.pull[own], self.aim[own], self.push[own], self.cap[own]),
            tuple(target for target in targets if target.rows.size),
            tuple(limit for limit in limits if limit.rows.size),
        )
