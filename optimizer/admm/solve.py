"""The stages of a solve.

1. With many spots, a solve on a sketch of few points picks the ones worth keeping.
2. Iterative convex relaxation: the dose-volume goals re-choose their points after each round,
   while spots that were left out may come back in.
3. With those points frozen the problem is convex, and the ADMM settles.
4. Spots below their minimum are fixed on or off, in stages.
5. The ADMM runs until the residuals are small and the goals met, or shown to conflict.

Between the stages an audit may correct the problem, if that has only a sample of the points.
"""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.parallel import WORKERS
from dicom_bridge.plan.solving import Checkpoint, SolverRun, SolverStatus
from optimizer.admm import spots
from optimizer.admm.candidate import Candidate, measure
from optimizer.admm.loop import Admm
from optimizer.problem.problem import Problem
from optimizer.settings import Settings

Progress = Callable[[str], None]
Audit = Callable[[list[Floats], Floats], Problem | None]


@dataclass(frozen=True, eq=False)
class Solution:
    """Deliverable weights, and how they do in the problem's rows."""

    weights: list[Floats]
    doses: Floats
    objective: float
    misses: Floats
    organ_bed: float
    run: SolverRun


class _Solver:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        say: Progress,
        pool: Executor | None,
        audit: Audit | None,
    ) -> None:
        self.settings, self.stages, self.say = settings, settings.stages, say
        self.pool, self._audit = pool, audit
        self.admm = Admm(problem, settings, pool)
        self.enough = max(0.0, 1e-4 - settings.margin)  # with no margin, a miss never quite ends
        self.iteration = 0
        self.history: list[Checkpoint] = []
        self.last: Candidate

    @property
    def is_conceding(self) -> bool:
        return self.admm.goals.is_conceding

    def round(self, stage: str, polish: bool = False, deliverable: bool = False) -> Candidate:
        admm = self.admm
        if polish:
            admm.polish(self.stages.round, is_missing=self.last.worst > self.enough)
        else:
            admm.iterate(self.stages.round)
        self.iteration += self.stages.round
        self.last = found = measure(admm, deliverable)
        residuals = admm.primal_residual, admm.dual_residual
        self.history.append(Checkpoint(self.iteration, found.objective, *residuals, found.worst))
        self.say(
            f"{stage}: iteration {self.iteration}, residual {max(residuals):.1e}, "
            f"worst goal missed by {found.worst:.1%}"
        )
        return found

    def is_steady(self, change: float) -> bool:
        window = self.stages.window
        recent = [point.objective for point in self.history[-window - 1 :]]
        return len(recent) > window and np.ptp(recent) <= change * abs(recent[-1]) + 1e-9

    def audit(self) -> bool:
        """Correct the problem by the last weights. Returns whether it needs a new factor."""
        corrected = self._audit(self.last.weights, self.last.doses) if self._audit else None
        return corrected is not None and self.admm.adopt(corrected)

    def start_from(self, sketch: Problem) -> None:
        admm = Admm(sketch, self.settings, self.pool)
        admm.factorise(settled=False)
        for _ in range(self.stages.sketch_rounds):
            admm.iterate(self.stages.round)
            admm.choose_active_sets(with_floors=False)
            self.iteration += self.stages.round
            self.say(f"Choosing spots: iteration {self.iteration}")
        spots.thin_out(admm, self.settings.columns)
        spots.choose_columns(admm, self.settings.columns)
        for plan, rough in zip(self.admm.plans, admm.plans, strict=True):
            plan.weights = rough.weights
            plan.keep_columns(rough.columns)
        self.admm.factor_seconds += admm.factor_seconds

    def relax(self, least: int, most: int) -> bool:
        """Rounds of convex relaxation. Returns whether the goals are still hard to meet."""
        for number in range(1, most + 1):
            found = self.round("Shaping dose")
            self.admm.choose_active_sets()
            if number >= least and found.worst < self.stages.hard_from and not self.is_conceding:
                return False
        return True

    def shape(self) -> None:
        self.admm.factorise(settled=False)
        for number in range(1, self.stages.soft_rounds + 1):
            self.round("Shaping dose")
            self.admm.choose_active_sets(with_floors=number == self.stages.soft_rounds)
        before, (least, most) = np.inf, self.stages.pricings
        for number in range(1, most + 1):
            spots.choose_columns(self.admm, self.settings.columns)
            self.audit()
            self.admm.factorise(settled=True)
            is_hard = self.relax(*self.stages.relaxing_rounds)
            if self.is_conceding:  # the stated goals come before the summed dose's coverage
                self.admm.goals.let_plans_differ()
                self.admm.goals.pull_rank()
            missed = np.maximum(self.last.misses, 0).sum()
            is_gaining = is_hard and missed <= before - self.stages.progress
            if number >= least and not (is_gaining or spots.are_crowded(self.admm)):
                break
            before = missed

    def settle(self) -> None:
        settled = self.stages.settled_from
        for number in range(1, self.stages.settle_rounds + 1):
            found = self.round("Settling", polish=True)
            is_close = found.worst < settled or self.is_conceding
            if number >= self.stages.window and is_close and self.is_steady(settled):
                break

    def fix_spots(self) -> None:
        has_grown = self.audit()
        while spots.decide(self.admm) or has_grown:
            if spots.drop_idle_columns(self.admm) or has_grown:
                self.admm.factorise(settled=True)
            has_grown = False
            for _ in range(self.stages.spot_rounds):
                if self.round("Minimum spot").worst < self.stages.settled_from or self.is_conceding:
                    break

    def converge(self, change: float) -> tuple[Candidate, SolverStatus]:
        """Returns the last candidate if it converged, else the best one seen."""
        admm, stages, best = self.admm, self.stages, None
        for number in range(1, stages.final_rounds + 1):
            found = self.round("Finishing", polish=True, deliverable=True)
            best = found if best is None or found.rank < best.rank else best
            is_calm = max(admm.primal_residual, admm.dual_residual) < stages.residual
            # What float32 rounding keeps moving would otherwise never count as steady.
            is_steady = self.is_steady(change * (1 + (number / 100) ** 2))
            if is_calm and found.worst <= self.enough and is_steady:
                return found, "converged"
            drift = np.ptp([point.worst_miss for point in self.history[-2 * stages.window :]])
            is_stuck = drift < min(1e-3, 10 * change) * (1 + found.worst)
            if number > stages.escalate_every and is_calm and is_stuck and self.is_conceding:
                if admm.goals.pull_rank(is_last_chance=True):
                    self.relax(*stages.relaxing_rounds)
                    best = None
                elif self.is_steady(stages.steady[1]):
                    return best, "converged" if best.meets_goals else "conflict"
            if found.worst > self.enough and number % stages.escalate_every == 0:
                admm.escalate(found.misses > self.enough)
        best = best or found
        if best.meets_goals:
            return best, "goals_met"
        return best, "conflict" if self.is_conceding else "iteration_limit"

    def finish(self, change: float) -> tuple[Candidate, SolverStatus]:
        """Converge, and again for as long as the audit finds that a sample has flattered a goal."""
        for _ in range(self.stages.audits):
            best, status = self.converge(change)
            self.last = best
            if self.audit():
                self.admm.factorise(settled=True)
                continue
            misses = self.admm.problem.misses(best.doses)
            if (misses <= np.maximum(best.misses, 0) + 5e-4 * (1 + 10 * best.worst)).all():
                return best, status
        return self.converge(change)

    def solve(self, sketch: Callable[[], Problem] | None) -> Solution:
        if sketch and max(len(plan.columns) for plan in self.admm.plans) > self.settings.columns:
            self.start_from(sketch())
        self.shape()
        has_minimum = any(plan.spots.min_weight.any() for plan in self.admm.plans)
        if has_minimum:
            self.settle()
            self.fix_spots()
        # Fixing spots has cost tenths of a percent already, so after that, finer polishing is idle.
        entries, (least, most) = sum(plan.entries for plan in self.admm.plans), self.stages.steady
        change = (
            most if has_minimum else np.clip(entries * self.stages.steady_per_entry, least, most)
        )
        best, status = self.finish(change)
        admm, problem = self.admm, self.admm.problem
        u_steps = tuple(type(plan.step).__name__ for plan in admm.plans)
        about = u_steps, problem.rows, entries, admm.factor_seconds, admm.goals.at_odds()
        organ_bed = float(problem.counts @ problem.organ_beds(best.doses, best.weights))
        run = SolverRun(status, tuple(self.history), *about)
        return Solution(best.weights, best.doses, best.objective, best.misses, organ_bed, run)


def solve(
    problem: Problem,
    settings: Settings | None = None,
    progress: Progress | None = None,
    sketch: Callable[[], Problem] | None = None,
    audit: Audit | None = None,
    threads: bool = True,
) -> Solution:
    """`sketch` makes the same problem on few points, with maps that fit in memory."""
    with ThreadPoolExecutor(WORKERS) as pool:
        say = progress or (lambda _: None)
        return _Solver(
            problem, settings or Settings(), say, pool if threads else None, audit
        ).solve(sketch)
