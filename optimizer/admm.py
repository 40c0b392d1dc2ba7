"""The ADMM iteration over all plans at once."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.parallel import WORKERS
from optimizer.anderson import Anderson
from optimizer.plan_state import PlanState
from optimizer.problem import Problem
from optimizer.terms import FractionDose, bed_terms
from optimizer.u_step import UStep, choose_u_step

# ADMM is quickest when the multipliers, divided by the penalties, are a small part of the dose.
_SCALE_PER_FORCE = 60.0
_SCALE_RANGE = (1e-3, 1e4)
_MOST_URGENT = 64.0
_THREADS_PAY_FROM = 200_000  # non-zeros
_LEAN = 2.0  # towards a stiffer scale, while a goal is missed
_STRIDE = 2  # iterations between two accelerated jumps
_BALANCE_EVERY = 5  # calls of `polish`; a new scale costs the acceleration its memory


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
        self._imbalance: list[float] = []
        self.factor_seconds = 0.0
        self._factor_bytes = factor_bytes
        self._blas = ThreadpoolController()
        is_small = sum(plan.matrix.nnz for plan in problem.plans) < _THREADS_PAY_FROM
        self.each_plan: Callable[..., Iterator[Any]] = map if is_small else pool.map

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
        self._anderson = Anderson()
        for term in self.terms:
            term.choose_penalty(settled)
        penalty = np.maximum(self._gather([term.penalty for term in self.terms]), 1e-12)
        shapes = [(self.problem.rows, len(plan.columns)) for plan in self.plans]
        methods = choose_u_step(shapes, self._factor_bytes, WORKERS)

        def restart(plan: PlanState, method: type[UStep], multiplier: Floats) -> None:
            plan.restart(method(plan.scaled_matrix(penalty)), multiplier)

        with self._share_cores():
            list(self.each_plan(restart, self.plans, methods, self.row_multipliers()))
        self.factor_seconds += time.perf_counter() - started

    def choose_active_sets(self) -> None:
        for term in self.terms:
            term.choose_active_set(term.pressure(self.scale))

    def _step(self) -> None:
        """Algorithm 1 of the paper. The plans meet only in the z-step, through cumulative BED."""
        shares, scale = self.problem.shares, self.scale
        wishes = self._gather([term.wish(scale) for term in self.terms])
        steps = self.each_plan(lambda plan, wish: plan.advance(wish, scale), self.plans, wishes)
        doses, primal, dual = (np.array(part) for part in zip(*steps, strict=True))
        residuals = np.sum([term.update(doses, scale) for term in self.terms], axis=0)
        self.primal_residual = float(np.sqrt((residuals[0] + shares @ primal) / self._size))
        self.dual_residual = float(np.sqrt((residuals[1] + shares @ dual) / self._size))

    @property
    def _size(self) -> float:
        return float(self.problem.pull @ self.fraction_dose.penalty)

    def _variables(self) -> list[tuple[Floats, Floats]]:
        """Each array that one step hands to the next, with its factor in the ADMM's own norm."""
        roots = np.sqrt(self.problem.shares)
        found: list[tuple[Floats, Floats]] = []
        for term in self.terms:
            root = np.sqrt(term.penalty)
            found += [
                (term.copy, roots[:, None] * root),
                (term.multiplier, roots[:, None] / (root * self.scale)),
            ]
        for plan, root in zip(self.plans, roots, strict=True):
            found += [(plan.copy, root), (plan.multiplier, root / self.scale)]
        return found

    def _pack(self) -> Floats:
        return np.concatenate([(values * factor).ravel() for values, factor in self._variables()])

    def _unpack(self, state: Floats) -> None:
        for values, factor in self._variables():
            values[:], state = (
                state[: values.size].reshape(values.shape) / factor,
                state[values.size :],
            )

    def iterate(self, count: int) -> None:
        self._anderson = Anderson()
        with self._share_cores():
            for _ in range(count):
                self._step()
        self.scale = float(np.sqrt(self.scale * self._natural_scale()))

    def _natural_scale(self) -> float:
        shares = self.problem.shares
        force = sum(shares @ np.square(t.multiplier) @ (1 / t.penalty) for t in self.terms)
        return float(np.clip(_SCALE_PER_FORCE * np.sqrt(force / self._size), *_SCALE_RANGE))

    def polish(self, count: int, is_missing: bool) -> None:
        """`iterate` for a problem that no longer changes: accelerated, and with the scale set so
        that the two residuals balance. Too stiff a scale crawls along the objective's valleys."""
        with self._share_cores():
            for _ in range(count // _STRIDE):
                point = self._pack()
                for _ in range(_STRIDE):
                    self._step()
                self._unpack(self._anderson.next_point(point, self._pack()))
        ratio = (self.primal_residual + 1e-30) / (self.dual_residual + 1e-30)
        self._imbalance.append(ratio * (_LEAN if is_missing else 1))
        if len(self._imbalance) == _BALANCE_EVERY:
            change = np.clip(np.exp(np.log(self._imbalance).mean()), 1 / 4, 4)
            scale = np.clip(self.scale * change, *np.multiply(self._natural_scale(), (1e-3, 4)))
            self._imbalance.clear()
            if not 0.5 < scale / self.scale < 2:
                self.scale, self._anderson = float(scale), Anderson()

    @property
    def is_conceding(self) -> bool:
        return any(term.conceded > 0 for term in self.terms)

    def escalate(self, missed: Mask) -> None:
        """Stiffen the goals that are still missed although nothing forces them to give way."""
        if self.scale < self._natural_scale() / 4:
            return  # `polish` has slackened all goals alike, and will take that back itself
        slow = [
            term
            for term, is_missed in zip(self.terms, missed, strict=True)
            if is_missed and not term.conceded and term.urgency < _MOST_URGENT
        ]
        for term in slow:
            term.urgency *= 4
        if slow:
            self.factorise(settled=True)
