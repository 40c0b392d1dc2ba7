"""The ADMM iteration over all plans at once."""

import time
from concurrent.futures import Executor
from contextlib import AbstractContextManager

import numpy as np
from threadpoolctl import ThreadpoolController

from dicom_bridge.arrays import Floats
from dicom_bridge.parallel import WORKERS
from optimizer.plan_state import PlanState
from optimizer.problem import Problem
from optimizer.terms import FractionDose, bed_terms
from optimizer.u_step import UStep, choose_u_step

# ADMM is quickest when the multipliers, divided by the penalties, are a small part of the dose.
_SCALE_PER_FORCE = 60.0
_SCALE_RANGE = (1e-3, 1e4)
_MOST_URGENT = 64.0


class Admm:
    def __init__(
        self, problem: Problem, margin: float, factor_bytes: float, pool: Executor
    ) -> None:
        self.problem = problem
        self.fraction_dose = FractionDose(problem, margin)
        self.terms = [self.fraction_dose, *bed_terms(problem, margin)]
        self.plans = [PlanState(plan, problem.dose_unit, problem.pull) for plan in problem.plans]
        self.scale = 0.15  # on all penalties at once, which needs no new factor
        self.primal_residual = self.dual_residual = np.inf
        self.factor_seconds = 0.0
        self._factor_bytes, self.pool = factor_bytes, pool
        self._blas = ThreadpoolController()

    def _share_cores(self) -> AbstractContextManager[object]:
        """Plans run side by side, so BLAS gets only the cores that they leave."""
        return self._blas.limit(limits=max(1, WORKERS // len(self.plans)), user_api="blas")

    def _gather(self, parts: list[Floats]) -> Floats:
        """Sum the terms' values by row."""
        total = np.zeros((*parts[0].shape[:-1], self.problem.rows))
        for term, part in zip(self.terms, parts, strict=True):
            total[..., term.rows] += part
        return total

    def row_multipliers(self) -> Floats:
        return self._gather([term.multiplier for term in self.terms])

    def factorise(self, settled: bool) -> None:
        """Choose the penalties, and prepare each plan's u-step for its present columns."""
        started = time.perf_counter()
        for term in self.terms:
            term.choose_penalty(settled)
        penalty = np.maximum(self._gather([term.penalty for term in self.terms]), 1e-12)
        shapes = [(self.problem.rows, len(plan.columns)) for plan in self.plans]
        methods = choose_u_step(shapes, self._factor_bytes, WORKERS)

        def restart(plan: PlanState, method: type[UStep], multiplier: Floats) -> None:
            plan.restart(method(plan.scaled_matrix(penalty)), multiplier)

        with self._share_cores():
            list(self.pool.map(restart, self.plans, methods, self.row_multipliers()))
        self.factor_seconds += time.perf_counter() - started

    def choose_active_sets(self) -> None:
        for term in self.terms:
            term.choose_active_set(term.pressure(self.scale))

    def iterate(self, count: int) -> None:
        """Algorithm 1 of the paper. The plans meet only in the z-step, through cumulative BED."""
        shares, scale = self.problem.shares, self.scale
        with self._share_cores():
            for _ in range(count):
                wishes = self._gather([term.wish(scale) for term in self.terms])
                steps = self.pool.map(lambda p, w: p.advance(w, scale), self.plans, wishes)
                doses, primal, dual = (np.array(part) for part in zip(*steps, strict=True))
                residuals = np.sum([term.update(doses, scale) for term in self.terms], axis=0)
        size = self.problem.pull @ self.fraction_dose.penalty
        self.primal_residual = float(np.sqrt((residuals[0] + shares @ primal) / size))
        self.dual_residual = float(np.sqrt((residuals[1] + shares @ dual) / size))
        force = sum(shares @ np.square(t.multiplier) @ (1 / t.penalty) for t in self.terms)
        wanted = np.clip(_SCALE_PER_FORCE * np.sqrt(force / size), *_SCALE_RANGE)
        self.scale = float(np.sqrt(scale * wanted))

    @property
    def is_conceding(self) -> bool:
        return any(term.conceded > 0 for term in self.terms)

    def escalate(self, misses: Floats) -> None:
        """Stiffen the goals that are still missed although nothing forces them to give way."""
        slow = [
            term
            for term, miss in zip(self.terms, misses, strict=True)
            if miss > 0 and not term.conceded and term.urgency < _MOST_URGENT
        ]
        for term in slow:
            term.urgency *= 4
        if slow:
            self.factorise(settled=True)
