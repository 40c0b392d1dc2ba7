"""The stages of a solve.

1. With many spots, a coarse solve on sampled voxels picks the ones worth keeping.
2. Iterative convex relaxation: the dose-volume goals re-choose their voxels after each round,
   while spots that were left out may come back in.
3. With those voxels frozen the problem is convex, and the ADMM settles.
4. Spots below their minimum are fixed on or off, in stages.
5. The ADMM runs until the residuals are small and the goals met, or shown to conflict.
"""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.parallel import WORKERS
from dicom_bridge.planset import Checkpoint, SolverRun, SolverStatus
from optimizer import spots
from optimizer.admm import Admm
from optimizer.goals import Candidate, measure
from optimizer.problem import Problem

Progress = Callable[[str], None]

_ROUND = 10  # iterations between two looks at the goals
_WINDOW = 3  # rounds over which the objective must be steady
_STEADY = (1e-5, 2e-3)  # the range of its change that counts as steady
_RESIDUAL = 3e-4  # root mean square, in units of the prescription
_PRICING_ROUNDS = 4
_ESCALATE_EVERY = 12  # rounds


@dataclass(frozen=True)
class Settings:
    """`margin` is how far inside each bound the solver aims, as a share of the bound."""

    margin: float = 0.004
    final_rounds: int = 400
    columns: int = 2600  # per plan, kept in play; more for a large target
    factor_bytes: float = 2e9


@dataclass(frozen=True, eq=False)
class Solution:
    """Deliverable weights, their dose in the problem's rows, and the goals' `misses`."""

    weights: list[Floats]
    doses: Floats
    objective: float
    misses: Floats
    run: SolverRun


class _Solver:
    def __init__(self, problem: Problem, settings: Settings, say: Progress, pool: Executor) -> None:
        self.problem, self.settings, self.say, self.pool = problem, settings, say, pool
        self.admm = Admm(problem, settings.margin, settings.factor_bytes, pool)
        self.columns = max(settings.columns, int(settings.columns * problem.pull.sum() / 6500))
        self.enough = max(0.0, 1e-4 - settings.margin)  # with no margin, a miss never quite ends
        self.iteration = 0
        self.history: list[Checkpoint] = []

    def round(self, stage: str, polish: bool = False, deliverable: bool = False) -> Candidate:
        admm = self.admm
        if polish:
            admm.polish(_ROUND, is_missing=self.history[-1].worst_miss > self.enough)
        else:
            admm.iterate(_ROUND)
        self.iteration += _ROUND
        found = measure(admm, self.settings.margin, deliverable)
        residuals = admm.primal_residual, admm.dual_residual
        self.history.append(Checkpoint(self.iteration, found.objective, *residuals, found.worst))
        self.say(
            f"{stage}: iteration {self.iteration}, residual {max(residuals):.1e}, "
            f"worst goal missed by {found.worst:.1%}"
        )
        return found

    def is_steady(self, change: float) -> bool:
        recent = [point.objective for point in self.history[-_WINDOW - 1 :]]
        return len(recent) > _WINDOW and np.ptp(recent) <= change * abs(recent[-1]) + 1e-9

    def start_coarsely(self) -> None:
        coarse = self.problem.sample(min(self.columns, 8000) * 9 // 10, 600)
        admm = Admm(coarse, self.settings.margin, self.settings.factor_bytes, self.pool)
        admm.factorise(settled=False)
        for _ in range(4):
            admm.iterate(_ROUND)
            admm.choose_active_sets()
            self.iteration += _ROUND
            self.say(f"Choosing spots: iteration {self.iteration}")
        spots.choose_columns(admm, self.columns)
        for plan, sketch in zip(self.admm.plans, admm.plans, strict=True):
            plan.weights, plan.columns = sketch.weights, sketch.columns
        self.admm.factor_seconds += admm.factor_seconds

    def relax(self, least: int, most: int) -> None:
        """Rounds of convex relaxation; more of them while the goals are hard to meet."""
        for number in range(1, most + 1):
            found = self.round("Shaping dose")
            self.admm.choose_active_sets()
            if number >= least and found.worst < 0.03 and not self.admm.is_conceding:
                break

    def shape(self) -> None:
        self.admm.factorise(settled=False)
        self.relax(4, 6)
        for _ in range(_PRICING_ROUNDS):
            spots.choose_columns(self.admm, self.columns)
            self.admm.factorise(settled=True)
            self.relax(4, 12)
            is_hard = self.admm.is_conceding or self.history[-1].worst_miss >= 0.03
            if self.admm.is_conceding:  # the stated goals come before the summed dose's coverage
                self.admm.fraction_dose.own_say_from = 0.0
            if not (is_hard or spots.are_crowded(self.admm)):
                break

    def settle(self) -> None:
        for number in range(1, 21):
            found = self.round("Settling", polish=True)
            if number >= _WINDOW and found.worst < 0.01 and self.is_steady(0.01):
                break

    def fix_spots(self) -> None:
        while spots.decide(self.admm):
            if spots.drop_idle_columns(self.admm):
                self.admm.factorise(settled=True)
            for _ in range(4):
                if self.round("Minimum spot").worst < 0.01 or self.admm.is_conceding:
                    break

    def finish(self, change: float) -> tuple[Candidate, SolverStatus]:
        """Returns the last candidate if it converged, else the best one seen."""
        admm, best = self.admm, None
        for number in range(1, self.settings.final_rounds + 1):
            found = self.round("Finishing", polish=True, deliverable=True)
            best = found if best is None or found.rank < best.rank else best
            is_calm = max(admm.primal_residual, admm.dual_residual) < _RESIDUAL
            # What float32 rounding keeps moving would otherwise never count as steady.
            is_steady = self.is_steady(change * (1 + (number / 100) ** 2))
            if is_calm and found.worst <= self.enough and is_steady:
                return found, "converged"
            recent = [point.worst_miss for point in self.history[-2 * _WINDOW :]]
            is_stuck = number > _ESCALATE_EVERY and np.ptp(recent) < min(1e-3, 10 * change) * (
                1 + found.worst
            )
            if is_calm and is_stuck and admm.is_conceding and self.is_steady(2e-3):
                return best, "converged" if best.meets_goals else "conflict"
            if found.worst > self.enough and number % _ESCALATE_EVERY == 0:
                admm.escalate(found.misses > self.enough)
        assert best is not None
        if best.meets_goals:
            return best, "goals_met"
        return best, "conflict" if admm.is_conceding else "iteration_limit"

    def solve(self) -> Solution:
        if max(len(plan.columns) for plan in self.admm.plans) > self.columns:
            self.start_coarsely()
        self.shape()
        has_minimum = any(plan.min_weight.any() for plan in self.problem.plans)
        if has_minimum:
            self.settle()
            self.fix_spots()
        # The dearer a round, the more it must gain. Fixing spots has cost tenths of a percent
        # already, so after that, finer polishing would be idle.
        work = sum(plan.step.matrix.nnz for plan in self.admm.plans)
        least, most = _STEADY
        best, status = self.finish(most if has_minimum else np.clip(work * 2e-10, least, most))
        setup = self.admm.factor_seconds
        u_steps = tuple(type(plan.step).__name__ for plan in self.admm.plans)
        size = self.problem.rows, sum(int(plan.matrix.nnz) for plan in self.problem.plans)
        run = SolverRun(status, tuple(self.history), u_steps, *size, setup)
        return Solution(best.weights, best.doses, best.objective, best.misses, run)


def solve(
    problem: Problem, settings: Settings | None = None, progress: Progress | None = None
) -> Solution:
    with ThreadPoolExecutor(WORKERS) as pool:
        return _Solver(problem, settings or Settings(), progress or (lambda _: None), pool).solve()
