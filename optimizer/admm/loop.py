"""The ADMM, on the convex problem that the working sets and the spots' bounds leave."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from optimizer.admm.copies import GoalCopy
from optimizer.admm.lower_bound import most_descent
from optimizer.admm.products import Products, all_doses
from optimizer.admm.quasi_newton import Iterate, QuasiNewton
from optimizer.admm.squares import Squares
from optimizer.problem.problem import Problem
from optimizer.settings import Settings


class State(NamedTuple):
    weights: Floats
    objective: float
    gap: float
    goals: list[dict[str, Any]]
    bounds: Floats


def even_weights(problem: Problem) -> Floats:
    """In each plan, all spots alike, with about the prescribed mean dose."""
    spots, plan = problem.spots, problem.plan_of_spot
    mean_aim = np.average(problem.terms.aim, weights=problem.terms.deviation * problem.terms.aim)
    return mean_aim / np.bincount(plan, spots.target_dose * (spots.max_weight > 0))[plan]


class Admm:
    """A weight lies between `lower` and `upper`. With `has_objective` off, only slacks count."""

    def __init__(
        self, problem: Problem, settings: Settings, pool: Executor, weights: Floats | None = None
    ) -> None:
        self.problem, self.settings, self._pool = problem, settings, pool
        self.goals = [GoalCopy(constraint, settings) for constraint in problem.constraints]
        self.lower, self.upper = np.zeros(len(problem.spots.cost)), problem.spots.max_weight.copy()
        self.has_objective, self.iterations, self.objective, self.gap = True, 0, np.inf, np.inf
        self._descent_to_reach = np.inf
        # The u-step works on scaled weights, x.
        spots, shares = problem.spots, problem.shares[problem.plan_of_spot]
        self._scale = spots.scale * np.sqrt(shares)
        per_x = 1 / self._scale
        terms = per_x, shares * spots.cost * per_x, shares * spots.ridge * per_x**2
        self._per_x, self._cost, self._ridge = np.array(terms, np.float32)
        self._point_weight = 1 / np.count_nonzero(problem.terms.aim)
        self._squares = Squares(problem.terms, problem.shares)
        self._quasi_newton = QuasiNewton(len(shares), settings.memory)
        self.move_to(even_weights(problem) if weights is None else weights)

    def move_to(self, weights: Floats) -> None:
        self.weights = np.clip(weights, self.lower, self.upper)
        self._observe(all_doses(self.problem, self._pool, self.weights))

    def adopt(self, problem: Problem, doses: Floats) -> None:
        """Go on with a corrected problem, in whose rows the weights are to give `doses`."""
        offset = doses - all_doses(problem, self._pool, self.weights)
        self.problem = replace(problem, offset=offset)
        self._observe(doses)

    def save(self) -> State:
        goals = [vars(goal) | {"multipliers": goal.multipliers.copy()} for goal in self.goals]
        return State(
            self.weights, self.objective, self.gap, goals, np.array([self.lower, self.upper])
        )

    def restore(self, state: State) -> None:
        """The problem keeps any corrections that it has had since."""
        self.objective, self.gap = state.objective, state.gap
        self.lower, self.upper = state.bounds.copy()
        for goal, saved in zip(self.goals, state.goals, strict=True):
            vars(goal).update(saved)
        self.move_to(state.weights)

    def _observe(self, doses: Floats) -> None:
        self._doses = doses
        for goal, constraint in zip(self.goals, self.problem.constraints, strict=True):
            goal.observe(constraint, doses, self.problem.shares)

    def _choose_working_sets(self) -> None:
        problem, squares, is_used = self.problem, self._squares, np.zeros(self._doses.shape, bool)
        is_used[:, : squares.rows] = squares.choose_working_set(self._doses)
        for goal in self.goals:
            is_used[goal.choose_working_set(problem.shares, self._point_weight)] = True
        self._products = Products(problem, self._pool, is_used)
        squares.place(self._products.position)
        for goal in self.goals:
            goal.place(self._products.position, problem.shares)

    def _lagrangian(self, x: Floats) -> Iterate:
        """The augmented Lagrangian, after a z-step."""
        doses = self._products.doses(x * self._per_x)
        self._row_gradient = gradient = np.zeros(doses.shape)
        if self.has_objective:
            self.objective = self._squares.value(doses, gradient)
            slopes = self._cost + 2 * self._ridge * x
            self.objective += float(np.sum((self._cost + slopes) * x, dtype=np.float64)) / 2
        else:  # a proximal term, which vanishes as the weights settle
            slopes = 2 * self._ridge * (x - self._start)
            self.objective = float(np.sum(slopes * (x - self._start), dtype=np.float64)) / 2
        value = self.objective + sum(goal.z_step(doses, gradient) for goal in self.goals)
        return Iterate(x, value, slopes + self._products.transposed(gradient) * self._per_x)

    def _duality_gap(self, at: Iterate, descent: float) -> float:
        """No point of the convex problem is below the augmented Lagrangian's minimum."""
        primal = self.objective + sum(goal.weight * goal.slack for goal in self.goals)
        value = at.value - sum(goal.constant for goal in self.goals)
        self.unpaid_share = value / self.objective - 1  # about what it takes to meet the goals
        size = self.objective + sum(goal.penalty for goal in self.goals)
        return (abs(primal - value) + descent) / size

    def round(self, is_late: Callable[[], bool], tolerance: float = 0) -> None:
        """Algorithm 1 of the paper. The plans meet only in the z-step, through cumulative BED.
        Once the gap is within `tolerance`, no rho is lowered for the u-step's sake."""
        self._choose_working_sets()
        lower, upper, x = (self._scale * [self.lower, self.upper, self.weights]).astype(np.float32)
        self._start = x
        at = self._lagrangian(x)
        tangents = [at]
        for _ in range(self.settings.inner_iterations):
            moved = self._quasi_newton.step(self._lagrangian, at, lower, upper)  # u, then z
            at, self.iterations = moved or self._lagrangian(at.x), self.iterations + 1
            tangents.append(at)
            if moved is None or is_late():
                break
        for goal in self.goals:
            goal.update_multipliers()
        self.move_to(np.where(at.x > lower, at.x / self._scale, self.lower))
        self.gap = descent = np.inf
        if self.has_objective:
            descent = most_descent(tangents, self._ridge, lower, upper)
            self.objective += self._squares.unseen(self._doses)
            self.gap = self._duality_gap(at, descent)
        self.dual_residual = float(np.linalg.norm(np.clip(at.gradient, at.x - upper, at.x - lower)))
        # A higher rho sets the u-step back by about its factor, so it must first have gained that.
        enough = max(self._descent_to_reach, tolerance * self.objective)
        if keeps_up := descent <= enough or not self.has_objective:
            self._descent_to_reach = descent / self.settings.rho_factor
        for goal in self.goals:
            goal.adapt_rho(descent, keeps_up, may_lower=self.gap > tolerance)

    @property
    def open_spots(self) -> Mask:
        """Those that are not yet fixed on or off."""
        return (self.lower < self.problem.spots.min_weight) & (self.upper > 0)

    @property
    def primal_residual(self) -> float:
        return max([0.0, *(goal.residual for goal in self.goals if goal.weight)])

    @property
    def row_gradient(self) -> Floats:
        """Of the Lagrangian, in all the problem's rows, after a round."""
        position = self._products.position
        return np.where(position >= 0, self._row_gradient[position], 0)
