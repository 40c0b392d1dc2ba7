"""One plan's side of the ADMM: its weights, the spots in play, and its u- and y-steps."""

import numpy as np
from scipy.sparse import csc_array

from dicom_bridge.arrays import Floats, Indices
from optimizer.problem import PlanMatrix
from optimizer.terms import RELAXATION
from optimizer.u_step import UStep

# The penalty that ties u to its feasible copy, in units of the column's squared norm.
_SPOT_PENALTY = 0.5
# A spot that gives the target less than this share of a typical spot's dose is never used.
_USELESS = 1e-3


class PlanState:
    """`weights` is the feasible copy y. It and the bounds have an entry for every column; the
    solver's own vectors cover only `columns`, scaled so that every spot's penalty is 1."""

    step: UStep

    def __init__(self, plan: PlanMatrix, dose_unit: float, pull: Floats) -> None:
        self.plan, self._unit = plan, dose_unit
        rows, count = plan.matrix.shape
        self.lower, self.upper = np.zeros(count), plan.max_weight.astype(float)
        self.weights = np.zeros(count)
        on_target = np.zeros((rows, 2), np.float32)
        on_target[: len(pull)] = np.c_[pull, pull * np.arange(len(pull))]
        self.target_dose, moment = (plan.matrix.T @ on_target).T.astype(float)
        reaches = self.target_dose > 0
        typical = np.median(self.target_dose[reaches]) if reaches.any() else 0.0
        self.upper[self.target_dose <= _USELESS * typical] = 0
        self._position = moment / np.where(reaches, self.target_dose, 1)
        self.columns: Indices = np.flatnonzero(self.upper > 0)

    def reduced_cost(self, row_multiplier: Floats) -> Floats:
        """The slope of the Lagrangian in each weight. A spot at zero should enter if negative."""
        slope = self.plan.matrix.T @ row_multiplier.astype(np.float32)
        return (slope + self.plan.cost) / self._unit

    def scaled_matrix(self, row_penalty: Floats) -> csc_array:
        """Fix the scaling for the present `columns`, and return the u-step's matrix."""
        self.__dict__.pop("step", None)  # free the old factor before the new one is made
        self.columns = self.columns[np.argsort(self._position[self.columns], kind="stable")]
        self._row_scale = np.sqrt(row_penalty)
        matrix = self.plan.matrix[:, self.columns].astype(np.float32, copy=False)
        matrix.data *= (self._row_scale / self._unit).astype(np.float32).take(matrix.indices)
        squares = csc_array((np.square(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        norms = _SPOT_PENALTY * (squares.T @ np.ones(matrix.shape[0], np.float32)).astype(float)
        self._spot_scale = np.sqrt(np.maximum(norms, 0.05 * np.median(norms)))
        matrix.data /= self._spot_scale.astype(np.float32).repeat(np.diff(matrix.indptr))
        return matrix

    def restart(self, step: UStep, row_multiplier: Floats) -> None:
        """Carry on from `weights` with a new u-step, and spot multipliers to fit the rows'."""
        self.step = step
        self._cost = self.plan.cost[self.columns] / self._unit / self._spot_scale
        self.copy = self.weights[self.columns] * self._spot_scale
        self._u = self.copy.copy()
        self._bu = step.forward(self._u).astype(float)
        slope = step.backward(row_multiplier / self._row_scale) + self._cost
        slope = np.where((self.weights <= self.lower)[self.columns], np.maximum(slope, 0), 0)
        self.multiplier = self._cost - slope

    def advance(self, wish: Floats, scale: float) -> tuple[Floats, float, float]:
        """The u-step and the y-step. Returns u's dose, and the squared residuals."""
        spot_wish = self.copy - self.multiplier / scale
        self._u, self._bu = self.step.solve(wish / self._row_scale, spot_wish, self._u, self._bu)
        point = self.copy + RELAXATION * (self._u - self.copy) + self.multiplier / scale
        free = (point - self._cost / scale) / self._spot_scale
        weights = np.clip(free, self.lower[self.columns], self.upper[self.columns])
        self.weights[self.columns] = weights
        before, self.copy = self.copy, weights * self._spot_scale
        violation = point - self.copy - self.multiplier / scale
        self.multiplier = self.multiplier + scale * violation
        primal, dual = (float(np.sum(np.square(x))) for x in (violation, before - self.copy))
        return self._bu / self._row_scale, primal, dual

    def dose(self, weights: Floats) -> Floats:
        """In Gy(RBE), for weights that are zero outside `columns`."""
        scaled = weights[self.columns] * self._spot_scale
        return self.step.forward(scaled) / self._row_scale * self._unit

    def keep_columns(self, columns: Indices) -> None:
        self.columns = columns
        kept = self.weights[columns]
        self.weights[:] = 0
        self.weights[columns] = kept
