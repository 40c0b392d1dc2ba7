"""One plan's side of the ADMM: its weights, the spots in play, and its u- and y-steps."""

import numpy as np
from scipy.sparse import csc_array

from dicom_bridge.arrays import Floats, Indices
from optimizer.admm.terms import Variable
from optimizer.admm.u_step import Scaled, UStep
from optimizer.problem.maps import Operator, transposed_product
from optimizer.problem.problem import PlanMatrix, Problem
from optimizer.settings import Settings, Ties


class PlanState:
    """`weights` is the feasible copy y. It and the bounds have an entry for every column; the
    solver's own vectors cover only `columns`, scaled so that every spot's penalty is 1."""

    def __init__(self, plan: PlanMatrix, problem: Problem, settings: Settings) -> None:
        self.plan, self.spots, self._settings = plan, plan.spots, settings
        self._unit, self._heights = problem.dose_unit, problem.terms.height
        on_target = self.spots.target_dose
        self.weights, self.lower = np.zeros((2, len(on_target)))
        typical = np.median(on_target[on_target > 0]) if (on_target > 0).any() else 0.0
        self.upper = np.where(on_target > settings.useless * typical, self.spots.max_weight, 0.0)
        self._held: Operator | None = None
        self._rough: csc_array | None = None  # it outlasts a change of rows
        self.step: UStep | None = None
        self.columns: Indices = np.empty(0, int)
        self.keep_columns(np.flatnonzero(self.upper > 0))

    @property
    def entries(self) -> int:
        """In the matrix that is held, or a guess until it is."""
        return self._held.entries if self._held else len(self.columns) * len(self._heights) // 10

    def keep_columns(self, columns: Indices) -> None:
        """In order of height, which keeps the factor narrow."""
        columns = columns[np.lexsort((columns, self.spots.height[columns]))]
        if not np.array_equal(columns, self.columns):
            self.columns, self._held, self._rough, self.step = columns, None, None, None
        kept = self.weights[columns]
        self.weights[:] = 0
        self.weights[columns] = kept

    def _operator(self) -> Operator:
        if self._held is None:
            self._held = self.plan.map.hold(self.columns, with_roughness=self._rough is None)
            if self._rough is not None:
                self._held.roughness = self._rough
            self._rough = self._held.roughness
        return self._held

    def hold(self) -> tuple[int, int]:
        """Read the spots in play, if they are not in memory. Returns the u-step's shape. Only a
        factor on the spots' side can do with a matrix that is near the map."""
        held, columns = self._operator(), len(self.columns)
        rows = len(self._heights) + held.roughness.shape[0]
        return rows if held.is_explicit else max(rows, columns), columns

    def roughness(self, weights: Floats) -> float:
        """Its part of the objective."""
        bends = self._operator().roughness @ weights[self.columns].astype(np.float32)
        return float(np.sum(np.square(bends / self._unit, dtype=float)))

    def dose(self, weights: Floats) -> Floats:
        """In Gy(RBE), for weights that are zero outside `columns`."""
        return self._operator().forward(weights[self.columns].astype(np.float32)).astype(float)

    def adopt(self, plan: PlanMatrix, problem: Problem) -> Floats:
        """Take on the same plan with more rows, and return its dose in them."""
        if plan.map is not self.plan.map:
            self._held = self.step = None
        self.plan, self._heights = plan, problem.terms.height
        return self.dose(self.weights)

    def reduced_cost(self, row_multiplier: Floats) -> Floats:
        """The slope of the Lagrangian in each weight. A spot at zero should enter if negative."""
        return (transposed_product(self.plan.map, row_multiplier) + self.spots.cost) / self._unit

    def restart(
        self, method: type[UStep], row_multiplier: Floats, row_penalty: Floats, ties: Ties
    ) -> None:
        """Carry on from `weights` with a new u-step, and spot multipliers to fit the rows'."""
        self.step = None  # free the old factor before the new one is made
        self._ties, bends = ties, np.full(self._operator().roughness.shape[0], ties.rough)
        self._row_scale, own = np.sqrt(np.r_[row_penalty, bends]), self.columns
        scaled = Scaled(
            self._operator(), self._row_scale / self._unit, self._heights, ties.spot, self._settings
        )
        self.step, self._spot_scale = method(scaled), scaled.column_scale
        self._cost = self.spots.cost[own] / self._unit / self._spot_scale
        self._ridge = 2 * self.spots.ridge[own] / (self._unit * self._spot_scale) ** 2
        self._copy = self.weights[own] * self._spot_scale
        self._u = self._copy.copy()
        self._bu = scaled.forward(self._u)
        own_slope = self._cost + self._ridge * self._copy
        self._bends = (self._bu / self._row_scale)[len(row_penalty) :]
        multipliers = np.r_[row_multiplier, 2 * self._bends]
        slope = scaled.backward(multipliers / self._row_scale) + own_slope
        held_up = np.where((self.weights <= self.lower)[own], np.maximum(slope, 0), 0)
        self._multiplier = own_slope - held_up

    def _smooth(self, bends: Floats, scale: float) -> None:
        """The z-step and the dual step of the roughness, a plain sum of squares. Its multiplier
        is always its slope, twice the bends."""
        penalty = scale * self._ties.rough
        relaxed = self._bends + self._settings.relaxation * (bends - self._bends)
        self._bends = (penalty * relaxed + 2 * self._bends) / (penalty + 2)

    def advance(self, wish: Floats, scale: float) -> tuple[Floats, float, float]:
        """The u-step and the y-step. Returns u's dose, and the squared residuals."""
        assert self.step is not None
        before, spot_wish = self._copy, self._copy - self._multiplier / scale
        bend_wish = self._ties.rough * self._bends - 2 * self._bends / scale
        wishes = np.concatenate([wish, bend_wish]) / self._row_scale
        self._u, self._bu = self.step.solve(wishes, spot_wish, self._u, self._bu)
        dose, bends = np.split(self._bu / self._row_scale, [len(wish)])
        self._smooth(bends, scale)
        relaxed = before + self._settings.relaxation * (self._u - before)
        free = (scale * relaxed + self._multiplier - self._cost) / (scale + self._ridge)
        weights = np.clip(
            free / self._spot_scale, self.lower[self.columns], self.upper[self.columns]
        )
        self.weights[self.columns], self._copy = weights, weights * self._spot_scale
        self._multiplier = self._multiplier + scale * (relaxed - self._copy)
        primal, dual = (float(np.sum(np.square(x - self._copy))) for x in (relaxed, before))
        return dose, primal, dual

    def variables(self, scale: float, factor: Floats) -> list[Variable]:
        bends = Variable(self._bends, factor * np.sqrt(self._ties.rough))
        return [Variable(self._copy, factor), Variable(self._multiplier, factor / scale), bends]
