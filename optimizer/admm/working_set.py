"""The part of a goal that one round reads: its values that are active, and not exempt."""

from dataclasses import replace

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from optimizer.admm.projection import Projection, project
from optimizer.admm.state import GoalState, Standing
from optimizer.problem.constraint import Constraint
from optimizer.settings import Settings

_IDLE = Projection(0.0, np.empty(0), 0.0, 0.0)


def _exempt(constraint: Constraint, badness: Floats, multipliers: Floats, is_settled: bool) -> Mask:
    """An exempt point loses its multiplier, so in plain order of badness a local goal's few points
    would take turns for ever. Those that already break its bound freely come first. Room that is
    left goes to the active ones that cost most, until the solve `is_settled`."""
    if constraint.holes is not None:
        return constraint.holes
    is_active = (multipliers > 0) & constraint.is_local
    if is_settled:
        return constraint.exempt(np.where(is_active, -np.inf, badness)) & ~is_active
    just_under_zero = 1e-12 * (multipliers / multipliers.max(initial=1e-30) - 2)
    return constraint.exempt(np.where(is_active, just_under_zero, badness))


class WorkingSet:
    """`plans` and `rows` index the doses that it reads, by component, plan and point."""

    def __init__(
        self,
        standing: Standing,
        shares: Floats,
        point_weight: float,
        settings: Settings,
        is_settled: bool,
    ) -> None:
        constraint, state = standing.constraint, standing.state
        self._constraint, self._shares, goal = constraint, shares, constraint.goal
        levels, excess = standing.levels, standing.excess
        # A point that broke the bound while it was left out stays in, or it would come and go.
        stays_in = state.stays_in | ((excess > 0) & state.was_left_out)
        # Little else holds the points beside a local goal's active ones, so all near it are read.
        reach = settings.band if constraint.is_local or goal.is_voxelwise else 0.0
        is_used = (excess > -reach) | (state.multipliers > 0) | stays_in
        self._state = replace(state, stays_in=stays_in, was_left_out=~is_used)
        if constraint.is_pooled:
            is_used = np.full(is_used.shape, is_used.any())
        elif constraint.exempt_cc:
            # The plans mostly agree on the exempt points. Otherwise their summed dose would be
            # short wherever any one of them is. A plan that has room to spare at a point has no
            # vote, or points far beyond the bound would keep losing their exemption to its noise.
            badness = excess + settings.plan_agreement * excess.clip(0).mean(axis=0)
            is_used &= ~_exempt(constraint, badness, state.multipliers, is_settled)
        self._chosen = series, columns = np.nonzero(is_used & (state.penalty_weight > 0))
        weights = shares[series] if goal.quantity.is_per_plan else np.ones(len(series))
        self.rho = state.rho * weights * (1 if constraint.is_pooled else point_weight)
        self._levels, self._shift = levels[self._chosen], state.multipliers[self._chosen] / self.rho
        self._points = slice(None) if constraint.is_pooled and columns.size else columns
        self.rows = constraint.rows[:, None, self._points]
        self.plans = np.arange(len(shares))[:, None]
        if goal.quantity.is_per_plan and not constraint.is_pooled:
            self.plans = series[None]  # each point is read in only its own plan

    @property
    def constant(self) -> float:
        """The part of the augmented Lagrangian that `z_step` does not subtract."""
        return float(self.rho @ self._shift**2) / 2

    def z_step(self, doses: Floats, gradient: Floats, places: Indices) -> Projection:
        """Project the values onto the bound, and add the penalty's gradient. `places` are those of
        the working set's rows among the doses."""
        if not self.rho.size:
            return _IDLE
        values, pullback = self._constraint.evaluate(doses[places], self._shares, self._points)
        sign, weight = self._constraint.goal.sign, self._state.penalty_weight
        projection = project(sign * (values.ravel() - self._levels), self._shift, self.rho, weight)
        gradient[places] += pullback(sign * projection.multipliers.reshape(values.shape))
        return projection

    def updated(self, projection: Projection) -> GoalState:
        """With the multipliers y = rho (v - z) of that z-step."""
        multipliers = np.zeros(self._state.multipliers.shape)
        multipliers[self._chosen] = projection.multipliers
        return replace(self._state, multipliers=multipliers, slack=projection.slack)
