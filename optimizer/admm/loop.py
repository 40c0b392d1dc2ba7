"""The ADMM iteration over all plans at once."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.parallel import WORKERS
from optimizer.admm.anderson import Anderson
from optimizer.admm.goals import Goals
from optimizer.admm.plan_state import PlanState
from optimizer.admm.terms import Variable
from optimizer.admm.u_step import choose_u_step
from optimizer.problem.problem import Problem
from optimizer.settings import Settings

_blas = cache(ThreadpoolController)


class Admm:
    def __init__(self, problem: Problem, settings: Settings, pool: Executor | None) -> None:
        self.problem, self.settings, self._pool = problem, settings, pool
        self.goals = Goals(problem, settings)
        self.plans = [PlanState(plan, problem, settings) for plan in problem.plans]
        self.scale = settings.penalties.first_scale  # on all penalties, which needs no new factor
        self.primal_residual = self.dual_residual = np.inf
        self.factor_seconds = 0.0
        self._imbalance: list[float] = []
        self._anderson = Anderson()

    def _step(self) -> None:
        """Algorithm 1 of the paper. The plans meet only in the z-step, through cumulative BED."""
        wishes = self.goals.wishes(self.scale)
        steps = self.each_plan(lambda plan, wish: plan.advance(wish, self.scale), wishes)  # u, y
        doses, *of_spots = map(np.array, zip(*steps, strict=True))
        of_goals = self.goals.update(doses, self.scale)  # z, and the multipliers
        squares = (of_goals + np.dot(of_spots, self.problem.shares)) / self._size
        self.primal_residual, self.dual_residual = np.sqrt(squares).tolist()

    def iterate(self, count: int) -> None:
        self._anderson = Anderson()
        with self._share_cores():
            for _ in range(count):
                self._step()
        self.scale = float(np.sqrt(self.scale * self._natural_scale()))

    def polish(self, count: int, is_missing: bool) -> None:
        """`iterate` for a problem that no longer changes: accelerated, and with the scale set so
        that the two residuals balance. Too stiff a scale crawls along the objective's valleys."""
        stride = self.settings.stages.stride
        with self._share_cores():
            point = self._pack()
            for _ in range(count // stride):
                for _ in range(stride):
                    self._step()
                point = self._anderson.next_point(point, self._pack())
                self._unpack(point)
        self._balance(is_missing)

    def each_plan(self, function: Callable[..., Any], *others: Any) -> Iterator[Any]:
        is_small = sum(plan.entries for plan in self.plans) < self.settings.threads_pay_from
        runs: Callable[..., Any] = map if is_small or self._pool is None else self._pool.map
        return runs(function, self.plans, *others)

    def _share_cores(self) -> AbstractContextManager[object]:
        """Plans run side by side, and an iteration's products are too small for BLAS to share."""
        return _blas().limit(limits=1, user_api="blas")

    def factorise(self, settled: bool) -> None:
        """Choose the penalties, and prepare each plan's u-step for its present columns."""
        started = time.perf_counter()
        self._anderson = Anderson()
        penalty, self._size = self.goals.choose_penalties(settled), self.goals.size
        ties = self.settings.penalties.settled_ties if settled else self.settings.penalties.ties
        with _blas().limit(limits=max(1, WORKERS // len(self.plans)) if self._pool else 1):
            shapes = list(self.each_plan(PlanState.hold))
            methods = choose_u_step(shapes, self.settings.factor_bytes, WORKERS)
            multipliers = self.goals.multipliers()
            restart = partial(PlanState.restart, row_penalty=penalty, ties=ties)
            list(self.each_plan(restart, methods, multipliers))
        self.factor_seconds += time.perf_counter() - started

    def choose_active_sets(self, with_floors: bool = True) -> None:
        self.goals.relax(self.scale, with_floors)

    def adopt(self, problem: Problem) -> bool:
        """Carry on with a corrected problem. Returns whether that calls for `factorise`."""
        old, earlier = self.problem, self.goals
        pairs = zip(problem.bounds, old.bounds, strict=True)
        has_grown = any(len(new.rows) != len(was.rows) for new, was in pairs)
        self.problem, self.goals, self._anderson = (
            problem,
            Goals(problem, self.settings),
            Anderson(),
        )
        doses = None
        if has_grown:
            found = self.each_plan(lambda state, plan: state.adopt(plan, problem), problem.plans)
            doses = np.array(list(found)) / problem.dose_unit
        self.goals.carry_on(earlier, np.arange(len(self.plans)), doses, self.scale)
        return has_grown

    def start_from(self, goals: Goals, scale: float, plans: Sequence[int]) -> None:
        """A warm start from the same goals on other plans. Each takes one of their states."""
        self.scale = scale
        self.goals.carry_on(goals, np.array(plans), None, scale)
        self.goals.soften()

    def _variables(self) -> list[Variable]:
        found = self.goals.variables(self.scale)
        for plan, share in zip(self.plans, self.problem.shares, strict=True):
            found += plan.variables(self.scale, np.sqrt(share))
        return found

    def _pack(self) -> Floats:
        return np.concatenate([(values * factor).ravel() for values, factor in self._variables()])

    def _unpack(self, state: Floats) -> None:
        for values, factor in self._variables():
            np.divide(state[: values.size].reshape(values.shape), factor, out=values)
            state = state[values.size :]

    def _natural_scale(self) -> float:
        penalties = self.settings.penalties
        force = np.sqrt(self.goals.multiplier_size() / self._size)
        return float(np.clip(penalties.scale_per_force * force, *penalties.scale_range))

    def _balance(self, is_missing: bool) -> None:
        penalties = self.settings.penalties
        ratio = (self.primal_residual + 1e-30) / (self.dual_residual + 1e-30)
        self._imbalance.append(ratio * (penalties.lean if is_missing else 1))
        if len(self._imbalance) == penalties.balance_every:
            change = np.clip(np.exp(np.log(self._imbalance).mean()), 1 / 4, 4)
            scale = np.clip(self.scale * change, *np.multiply(self._natural_scale(), (1e-3, 4)))
            self._imbalance.clear()
            if not 0.5 < scale / self.scale < 2:
                self.scale, self._anderson = float(scale), Anderson()

    def escalate(self, missed: Mask) -> None:
        # If `polish` has slackened all goals alike, it will take that back itself.
        if self.scale >= self._natural_scale() / 4 and self.goals.urge(missed):
            self.factorise(settled=True)
