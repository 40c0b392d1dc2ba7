"""Each goal's copy z of its dose, with its multipliers y, its rho and its slack.

A bound on BED is a ball in the plans' doses, and the equivalent dose is the distance from its
centre, less a constant. So to clip that dose is to project onto the ball, as the paper does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.dose.biology import dose_for_bed
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from optimizer.problem.problem import Constraint, fraction_bed
from optimizer.settings import Settings

# From the plans' doses to the bounded values, and to what adds their gradient times multipliers
Quantity = Callable[[Floats], tuple[Floats, Callable[[Floats, Floats], None]]]

_CYCLES = 3
_MAX_RHO = 1e5  # beyond this, u-steps in single precision make no headway


def best_slack(excess: Floats, rho: Floats, weight: float) -> float:
    """argmin over t >= 0 of  weight t + sum rho / 2 max(excess - t, 0)^2"""
    is_over = excess > 0
    excess, rho = excess[is_over], rho[is_over]
    if rho @ excess <= weight:
        return 0.0
    order = np.argsort(-excess)
    return float(np.max((np.cumsum((rho * excess)[order]) - weight) / np.cumsum(rho[order])))


def _dose(places: Indices) -> Quantity:
    def add_gradient(gradient: Floats, multipliers: Floats) -> None:
        gradient[places] += multipliers

    return lambda doses: (doses[places], add_gradient)


def _bed(
    rows: Indices,
    squares: Indices,
    shares: Floats,
    q: float,
    earlier: Floats,
    group: Indices | None,
) -> Quantity:
    """The equivalent dose at each point, or that of each group's mean BED. `rows` and `squares`
    are the points' places among the doses, with a row for each plan."""

    def quantity(doses: Floats) -> tuple[Floats, Callable[[Floats, Floats], None]]:
        x, y = doses[rows], doses[squares]
        bed = fraction_bed(x, y, shares, q, earlier)
        values = dose_for_bed(bed if group is None else np.bincount(group, bed) / sizes, q)

        def add_gradient(gradient: Floats, multipliers: Floats) -> None:
            slopes = multipliers / np.maximum(1 + 2 * q * values, 1e-3)
            slopes = shares[:, None] * (slopes if group is None else (slopes / sizes)[group])
            gradient[rows] += slopes
            gradient[squares] += 2 * q * y * slopes

        return values, add_gradient

    sizes = np.bincount(group) if group is not None else np.empty(0)
    return quantity


def _widened(known: Any, shape: tuple[int, ...]) -> Any:
    """With zeros for the new columns."""
    wider = np.zeros(shape, known.dtype)
    wider[:, : known.shape[1]] = known
    return wider


class GoalCopy:
    """`aim` is the miss that the solver aims at, and `weight` the penalty weight on its slack. With
    a weight of 0 the goal is off."""

    def __init__(self, constraint: Constraint, settings: Settings) -> None:
        self.constraint, self._settings = constraint, settings
        self.rho, self.aim, self.slack = settings.rho, -settings.margin, 0.0
        priority = constraint.priority
        factor = 2 - priority if priority < 1 else 1 / priority  # lower for each lesser goal
        self.weight = self.usual_weight = settings.slack_weight * factor
        self.margin, self.is_firm = settings.margin, False
        self._is_watched: Mask = np.zeros((1, 0), bool)
        self._was_left_out: Mask = np.zeros((1, 0), bool)
        self.multipliers: Floats = np.zeros((1, 0))
        self._values: Floats = np.zeros((1, 0))
        self.figure, self._last_residual = 0.0, np.inf
        self._least_rho, self._was_lowered, self._cycles = settings.rho, False, 0

    @property
    def miss(self) -> float:
        return self.constraint.miss(self.figure)

    @property
    def penalty(self) -> float:
        """On its slack, and on the violation that it is now aimed at."""
        own = self.constraint
        conceded = own.sign * (own.level_for(max(self.aim, 0)) - own.level)
        return self.weight * self.slack + self.usual_weight * conceded

    @property
    def residual(self) -> float:
        """The primal one: by how much the goal is missed beyond its aim and its slack."""
        own = self.constraint
        return self.miss - own.miss(own.level_for(self.aim) + own.sign * self.slack)

    def observe(self, constraint: Constraint, doses: Floats, shares: Floats) -> None:
        """`doses` has all the rows. The constraint may have gained some."""
        if constraint is not self.constraint:  # what it breaks now is not for rho to answer for
            self._was_lowered, self._last_residual = False, np.inf
        self.constraint, self._values = constraint, constraint.values(doses, shares)
        self.figure = constraint.worst(self._values)
        self.multipliers, self._is_watched, self._was_left_out = (
            _widened(own, self._values.shape)
            for own in (self.multipliers, self._is_watched, self._was_left_out)
        )

    def start_from(self, earlier: "GoalCopy") -> None:
        """From the same goal, of other plans."""
        self.rho = max(earlier.rho / self._settings.rho_factor**2, self._settings.rho)
        self.multipliers[:] = earlier.multipliers.sum(axis=0) / len(self.multipliers)

    def factors_to_meet(self) -> Floats:
        """For a bound on dose: the factor on each plan's weights with which it just holds."""
        own = self.constraint
        return own.level_for(self.aim) / (own.figures(self._values) + own.bias).min(axis=1).clip(
            1e-9
        )

    def adapt_rho(self, descent: float, keeps_up: bool, may_lower: bool) -> None:
        """Balance the residuals. `descent` is what further u-steps could gain.

        A higher rho speeds the multipliers, and slows the u-step. So it is raised only where the
        multipliers are what lags: a violation lasts although it is small beside y / rho, or their
        part of the duality gap is the larger. Unless the u-step `keeps_up`, a violation alone is no
        reason: it then comes from unfinished u-steps. Where lowering rho keeps breaking the goal,
        it stays higher, or it would cycle.
        """
        residual, factor = self.residual, self._settings.rho_factor
        own, shift = self.constraint, float(np.max(self._next / self._rho, initial=0))
        violation = abs(own.level_for(self.miss) - own.level_for(self.miss - residual))
        if residual > self.margin or not self.weight:
            is_slow = residual > 0.7 * self._last_residual and shift > 1.5 * violation
            is_slow = is_slow and (keeps_up or self._complementarity > descent)
            if self._was_lowered and self.weight and residual > GOAL_TOLERANCE:
                self._cycles, self._was_lowered = self._cycles + 1, False
                self._least_rho = self.rho * factor if self._cycles > _CYCLES else self._least_rho
            self.rho *= factor if is_slow and self.weight else 1
        elif self._complementarity > descent:
            self.rho *= factor**0.5
        elif may_lower and self._complementarity < descent / factor:
            self.rho, self._was_lowered = self.rho / factor**0.5, self.rho > self._least_rho
        self.rho = min(max(self.rho, self._least_rho), _MAX_RHO)
        self._last_residual = residual

    def _exempt(self, excess: Floats) -> Mask:
        """The worst points of each group. The plans mostly agree on them, for otherwise their
        summed dose would be short wherever any one of them is."""
        own, is_exempt = self.constraint, np.zeros(excess.shape, bool)
        excess = excess + 3 * excess.mean(axis=0)
        for columns, count in zip(own.groups, own.exempt, strict=True):
            if count := min(count, len(columns) - 1):
                worst = np.argpartition(-excess[:, columns], count - 1, axis=1)[:, :count]
                np.put_along_axis(is_exempt, columns[worst], True, axis=1)
        return is_exempt

    def choose_working_set(
        self, shares: Floats, point_weight: float
    ) -> tuple[Indices | slice, Indices]:
        """Returns its plans and rows."""
        own, is_mean = self.constraint, self.constraint.statistic == "mean"
        bias = np.broadcast_to(own.bias, (len(self._values), len(own.exempt)))
        levels = own.level_for(self.aim) - (bias if is_mean else bias[:, own.group])
        excess = own.sign * (self._values - levels) - self.slack
        weights = (shares if own.quadratic is None else np.ones(1)) * (
            1 if is_mean else point_weight
        )
        rho = np.broadcast_to(self.rho * weights[:, None], excess.shape)
        # A point that broke the bound while it was left out stays in, or it would come and go.
        self._is_watched = self._is_watched | (excess > 0) & self._was_left_out
        is_used = (excess > 0) | (self.multipliers > 0) | self._is_watched
        self._was_left_out = ~is_used
        if is_mean:
            is_used[:] = is_used.any()
        elif own.exempt.any():
            is_used &= ~self._exempt(excess)
        self._chosen = np.nonzero(is_used & (self.weight > 0))
        self._levels, self._rho = levels[self._chosen], rho[self._chosen]
        self._shift = self.multipliers[self._chosen] / self._rho
        self.constant = float(self._rho @ self._shift**2) / 2  # which `z_step` does not subtract
        self._columns = slice(None) if is_mean and self._rho.size else self._chosen[1]
        if own.quadratic is None:
            return self._chosen[0], own.rows[self._columns]
        return slice(None), np.r_[own.rows[self._columns], own.square_rows[self._columns]]

    def place(self, position: Indices, shares: Floats) -> None:
        """`position` gives the place of each plan's rows among the doses of all working sets."""
        own = self.constraint
        rows, squares = own.rows[self._columns], own.square_rows[self._columns]
        if own.quadratic is None:
            self._quantity = _dose(position[self._chosen[0], rows])
        else:
            group = own.group if own.statistic == "mean" else None
            earlier = np.broadcast_to(own.earlier, own.rows.shape)[self._columns]
            places = position[:, rows], position[:, squares]
            self._quantity = _bed(*places, shares, own.quadratic, earlier, group)

    def z_step(self, doses: Floats, gradient: Floats) -> float:
        """Project the shifted values v onto the bound. Returns rho / 2 |v - z|^2 and the slack's
        penalty, and adds their gradient."""
        self.slack, self._next, self._complementarity = 0.0, self._shift, 0.0
        if not self._rho.size:
            return 0.0
        values, add_gradient = self._quantity(doses)
        excess = self.constraint.sign * (values - self._levels)
        self.slack = best_slack(excess + self._shift, self._rho, self.weight)
        beyond = np.maximum(excess + self._shift - self.slack, 0)  # v - z
        self._next = self._rho * beyond
        self._complementarity = abs(float(self._next @ (excess - self.slack)))
        add_gradient(gradient, self.constraint.sign * self._next)
        return self.weight * self.slack + float(self._next @ beyond) / 2

    def update_multipliers(self) -> None:
        """y = rho (v - z), as of the last z-step."""
        self.multipliers[:] = 0
        self.multipliers[self._chosen] = self._next
