"""The adaptation of each goal's rho, which balances the multipliers' progress and the u-step's."""

from dataclasses import dataclass, replace

from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from optimizer.admm.state import GoalState, Standing
from optimizer.settings import Settings

_MAX_RHO = 1e5  # beyond this, u-steps in single precision make no headway


@dataclass(frozen=True, kw_only=True)
class Balance:
    """How a round ended, for one goal."""

    shift: float  # the largest y / rho
    complementarity: float  # the goal's part of the duality gap
    descent: float  # the u-step's part: what further steps could gain
    keeps_up: bool  # whether the u-step has made up for the last rise of rho
    may_lower: bool
    weight: float  # the sum of rho over the goal's working set


def _most_rho(standing: Standing) -> float:
    """A limit far below the prescription is met by the faint tails of spots. Its rows are smaller
    by about that ratio, and their curvature by its square. With no higher a rho than other goals,
    it would give way to those, whatever its priority."""
    if standing.constraint.goal.sign < 0:
        return _MAX_RHO
    reached = standing.constraint.level_for(max(standing.miss, standing.state.aim))
    return _MAX_RHO / min(reached, 1) ** 2


def with_adapted_rho(standing: Standing, balance: Balance, settings: Settings) -> GoalState:
    """A higher rho speeds the multipliers, and slows the u-step.

    So it is raised only where the multipliers are what lags: a violation lasts although it is small
    beside y / rho, or their part of the duality gap is the larger. Unless the u-step keeps up, a
    violation alone is no reason, for it then comes from unfinished u-steps. Where lowering rho
    keeps breaking the goal, it stays higher, or it would cycle. A goal whose active points together
    weigh less than the objective does not slow the u-step, and need not wait for it.
    """
    state, constraint, residual = standing.state, standing.constraint, standing.residual
    rho, history, factor = state.rho, state.history, settings.rho_factor
    multipliers_lag = balance.complementarity > balance.descent
    is_light = factor * balance.weight < settings.rho
    if not state.penalty_weight:
        return replace(state, history=replace(history, last_residual=residual))
    if residual > standing.margin:
        if history.was_lowered and residual > GOAL_TOLERANCE:
            history = replace(history, cycles=history.cycles + 1, was_lowered=False)
            if history.cycles >= settings.stall_rounds:
                history = replace(history, least_rho=rho * factor)
        reached, allowed = (constraint.level_for(standing.miss - less) for less in (0, residual))
        lasts = residual > settings.slow_progress * history.last_residual
        is_small = abs(reached - allowed) < settings.slow_progress * balance.shift
        if lasts and is_small and (balance.keeps_up or multipliers_lag or is_light):
            rho *= factor
    elif multipliers_lag:
        rho *= factor**0.5
    elif balance.may_lower and not is_light and balance.complementarity < balance.descent / factor:
        history = replace(history, was_lowered=rho > history.least_rho)
        rho /= factor**0.5
    rho = min(max(rho, history.least_rho), _most_rho(standing))
    return replace(state, rho=rho, history=replace(history, last_residual=residual))
