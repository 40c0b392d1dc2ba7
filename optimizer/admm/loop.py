"""The ADMM, on the convex problem that the working sets and the spots' bounds leave."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from optimizer.admm.lower_bound import most_descent
from optimizer.admm.products import Products, all_doses
from optimizer.admm.quasi_newton import Iterate, QuasiNewton
from optimizer.admm.rho import Balance, with_adapted_rho
from optimizer.admm.squares import CourseSquares, Squares
from optimizer.admm.state import GoalState, SolverState, Standing, first_state, usual_penalty_weight
from optimizer.admm.working_set import WorkingSet
from optimizer.problem.problem import Problem
from optimizer.settings import Settings


class Admm:
    """It takes its `state` on, one round at a time. `goals` say how each goal stands there."""

    def __init__(
        self, problem: Problem, settings: Settings, pool: Executor, state: SolverState | None = None
    ) -> None:
        self.problem, self.settings, self._pool = problem, settings, pool
        self.iterations, self._descent_to_reach = 0, np.inf
        # The u-step works on scaled weights, x.
        spots, shares = problem.spots, problem.shares[problem.plan_of_spot]
        self._scale = spots.scale * np.sqrt(shares)
        per_x = 1 / self._scale
        terms = per_x, shares * spots.cost * per_x, shares * spots.ridge * per_x**2
        self._per_x, self._spot_cost, self._ridge = np.array(terms, np.float32)
        self._point_weight = 1 / np.count_nonzero(problem.prescribing_terms.aim)
        self._squares: list[Squares | CourseSquares] = [Squares(problem.terms, problem.shares)]
        if problem.course_terms:
            self._squares.append(CourseSquares(problem.course_terms, problem.shares))
        self._quasi_newton = QuasiNewton(len(shares), settings.memory)
        self.goals: list[Standing] = []
        # One from each of the last rounds, for as long as the convex problem stays the same
        self._earlier_tangents: list[Iterate] = []
        self.move_to(state or first_state(problem, settings))

    def move_to(self, state: SolverState) -> None:
        """The problem keeps any corrections that it has had since that state."""
        self.state = replace(state, weights=np.clip(state.weights, state.lower, state.upper))
        self._observe(all_doses(self.problem, self._pool, self.state.weights))

    def adopt(self, problem: Problem, doses: Floats) -> None:
        """Go on with a corrected problem, in whose rows the weights are to give `doses`. What the
        correction breaks is not for rho to answer for."""
        offset = doses - all_doses(problem, self._pool, self.state.weights)
        self.problem = replace(problem, offset=offset)
        self._observe(doses)
        self.change_goals(
            replace(goal, history=replace(goal.history, was_lowered=False, last_residual=np.inf))
            for goal in self.state.goals
        )

    def change_goals(self, states: Iterable[GoalState], has_objective: bool | None = None) -> None:
        """The weights stay as they are."""
        has_objective = self.state.has_objective if has_objective is None else has_objective
        self.state = replace(self.state, goals=tuple(states), has_objective=has_objective)
        pairs = zip(self.goals, self.state.goals, strict=True)
        self.goals = [replace(standing, state=state) for standing, state in pairs]
        self._earlier_tangents = []

    def _observe(self, doses: Floats) -> None:
        self._doses, self.goals, self._earlier_tangents = doses, [], []
        for constraint, state in zip(self.problem.constraints, self.state.goals, strict=True):
            values = constraint.values(doses, self.problem.shares)
            miss, state = constraint.miss(constraint.worst(values)), state.widened(values.shape)
            self.goals.append(
                Standing(constraint=constraint, state=state, values=values, miss=miss)
            )
        self.state = replace(self.state, goals=tuple(goal.state for goal in self.goals))

    def _choose_working_sets(self) -> None:
        problem, is_used = self.problem, np.zeros(self._doses.shape, bool)
        for squares in self._squares:
            is_used[:, : len(problem.terms.aim)] |= squares.choose_working_set(self._doses)
        is_settled = self.state.gap < 1  # from here on the gap is a bound
        self._working_sets = [
            WorkingSet(goal, problem.shares, self._point_weight, self.settings, is_settled)
            for goal in self.goals
        ]
        for working_set in self._working_sets:
            is_used[working_set.plans, working_set.rows] = True
        self._products = Products(problem, self._pool, (is_used, self.state.upper > 0))
        position = self._products.position
        for squares in self._squares:
            squares.place(position)
        self._places = [position[each.plans, each.rows] for each in self._working_sets]

    def _lagrangian(self, x: Floats) -> Iterate:
        """The augmented Lagrangian, after a z-step, plus the working sets' constants."""
        doses = self._products.doses(x * self._per_x)
        self._row_gradient = gradient = np.zeros(doses.shape)
        if self.state.has_objective:
            self._objective = sum(squares.value(doses, gradient) for squares in self._squares)
            slopes = self._cost + 2 * self._ridge * x
            self._objective += float(np.sum((self._cost + slopes) * x, dtype=np.float64)) / 2
        else:  # a proximal term, which vanishes as the weights settle
            slopes = 2 * self._ridge * (x - self._start)
            self._objective = float(np.sum(slopes * (x - self._start), dtype=np.float64)) / 2
        self._projections = [
            working_set.z_step(doses, gradient, places)
            for working_set, places in zip(self._working_sets, self._places, strict=True)
        ]
        value = self._objective + sum(projection.penalty for projection in self._projections)
        return Iterate(x, value, slopes + self._products.transposed(gradient) * self._per_x)

    def _duality_gap(self, value: float, descent: float, objective: float) -> float:
        """Whatever the multipliers, the augmented Lagrangian is nowhere above the convex problem's
        objective. So the tangents of several rounds bound the optimum: it is at most `descent`
        under the Lagrangian's `value`. The gap is relative to the objective, with the penalties on
        all violations. Weights that use some of a goal's margin may lie below the optimum, and then
        have no gap."""
        primal = size = objective + sum(s.penalty_weight * s.slack for s in self.state.goals)
        self.penalties = value - objective  # an estimate of what it costs to meet the goals
        for goal in self.goals:
            violation = abs(goal.aimed_level - goal.constraint.level) if goal.state.aim > 0 else 0
            size += usual_penalty_weight(goal.constraint, self.settings) * violation
        return max(primal - value + descent, 0) / size

    def _adapt_rho(self, descent: float, tolerance: float) -> None:
        # A higher rho sets the u-step back by about its factor, so it must first have gained that.
        enough = max(self._descent_to_reach, tolerance * self.state.objective)
        seeks_feasibility = self.state.gap <= tolerance or not self.state.has_objective
        if keeps_up := descent <= enough or seeks_feasibility:
            self._descent_to_reach = descent / self.settings.rho_factor
        balances = (
            Balance(
                shift=float(np.max(projection.multipliers / working_set.rho, initial=0)),
                complementarity=projection.complementarity,
                descent=descent,
                keeps_up=keeps_up,
                may_lower=self.state.gap > tolerance,
                weight=float(working_set.rho.sum()),
            )
            for working_set, projection in zip(self._working_sets, self._projections, strict=True)
        )
        self.change_goals(
            with_adapted_rho(goal, balance, self.settings)
            for goal, balance in zip(self.goals, balances, strict=True)
        )

    @property
    def _bounds(self) -> Floats:
        """The lower and the upper, on x."""
        return np.asarray(self._scale * [self.state.lower, self.state.upper], np.float32)

    def _begin(self, extra_cost: Floats | float) -> Iterate:
        """Set up a round's function, and evaluate it at the weights."""
        self._choose_working_sets()
        self._start = (self._scale * self.state.weights).astype(np.float32)
        self._cost = self._spot_cost + np.float32(extra_cost * self._per_x)
        return self._lagrangian(self._start)

    def _note_dual_residual(self, at: Iterate) -> None:
        lower, upper = self._bounds
        self.dual_residual = float(np.linalg.norm(np.clip(at.gradient, at.x - upper, at.x - lower)))

    def measure_objective(self) -> float:
        """At the weights as they are. It takes no step."""
        self._note_dual_residual(self._begin(0.0))
        return self._objective

    def round(
        self, is_late: Callable[[], bool], tolerance: float = 0, extra_cost: Floats | float = 0.0
    ) -> None:
        """Algorithm 1 of the paper. The plans meet only in the z-step, through cumulative BED.
        Once the gap is within `tolerance`, no rho is held down for the u-step's sake. For this
        round, the objective gains `extra_cost` times the weights."""
        state, (lower, upper) = self.state, self._bounds
        at = self._begin(extra_cost)
        constant = sum(working_set.constant for working_set in self._working_sets)
        earlier = self._earlier_tangents[-self.settings.stall_rounds :]
        tangents = [*(each._replace(value=each.value + constant) for each in earlier), at]
        for _ in range(self.settings.inner_iterations):
            moved = self._quasi_newton.step(self._lagrangian, at, lower, upper)  # u, then z
            at, self.iterations = moved or self._lagrangian(at.x), self.iterations + 1
            tangents.append(at)
            if moved is None or is_late():
                break
        goals = tuple(map(WorkingSet.updated, self._working_sets, self._projections))
        weights = np.where(at.x > lower, at.x / self._scale, state.lower)
        self.move_to(replace(state, weights=weights, goals=goals))
        objective, gap, descent = self._objective, np.inf, np.inf
        if state.has_objective:
            descent, mean = most_descent(tangents, self._ridge, lower, upper)
            objective += sum(squares.unseen(self._doses) for squares in self._squares)
            gap = self._duality_gap(at.value - constant, descent, objective)
        self.state = replace(self.state, objective=objective, gap=gap)
        self._note_dual_residual(at)
        self._adapt_rho(descent, tolerance)
        if state.has_objective and not np.any(extra_cost):
            self._earlier_tangents = [*earlier, mean._replace(value=mean.value - constant)]

    @property
    def open_spots(self) -> Mask:
        """Those that are not yet fixed on or off."""
        return (self.state.lower < self.problem.spots.min_weight) & (self.state.upper > 0)

    @property
    def open_layers(self) -> Mask:
        """Those in which a spot may have weight."""
        return np.bincount(self.problem.layer_of_spot, self.state.upper > 0) > 0

    @property
    def keeps_layer_budget(self) -> bool:
        counts = np.bincount(self.problem.plan_of_layer, self.open_layers)
        return bool(counts.max() <= (self.problem.max_layers or np.inf))

    @property
    def primal_residual(self) -> float:
        return max([0.0, *(goal.residual for goal in self.goals if goal.state.penalty_weight)])

    @property
    def row_gradient(self) -> Floats:
        """Of the Lagrangian, in all the problem's rows, after a round."""
        position = self._products.position
        return np.where(position >= 0, self._row_gradient[position], 0)
