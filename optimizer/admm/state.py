"""All that the solver knows at one moment. A state never changes, so to go back is to reuse one."""

from dataclasses import dataclass, field, replace

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.goals.spec import FIRST
from dicom_bridge.plan.ranks import GOAL_TOLERANCE
from optimizer.problem.constraint import Constraint
from optimizer.problem.problem import Problem
from optimizer.settings import Settings


@dataclass(frozen=True, kw_only=True)
class RhoHistory:
    """What the adaptation of a goal's rho remembers."""

    least_rho: float
    last_residual: float = np.inf
    was_lowered: bool = False
    cycles: int = 0  # how often lowering rho has broken the goal


@dataclass(frozen=True, eq=False, kw_only=True)
class GoalState:
    """The arrays have an entry for each of the constraint's values."""

    rho: float
    history: RhoHistory
    aim: float  # the miss that the solver aims at
    penalty_weight: float  # on its slack; with 0 the goal is off
    is_hard: bool = False  # it is known to be feasible, so the objective may not break it
    slack: float = 0.0
    # If it must be violated, the verdict's numbers of the goals that cause that
    causes: tuple[int, ...] | None = None
    most_easing: float = np.inf  # how far its bound can be eased before a violated goal may gain
    multipliers: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    was_left_out: Mask = field(default_factory=lambda: np.zeros((1, 0), bool))  # of the working set
    stays_in: Mask = field(default_factory=lambda: np.zeros((1, 0), bool))

    def widened(self, shape: tuple[int, ...]) -> "GoalState":
        """With zeros for the points that its constraint has gained."""
        if self.multipliers.shape == shape == self.stays_in.shape:
            return self
        arrays = {}
        for name in "multipliers", "was_left_out", "stays_in":
            known = getattr(self, name)
            arrays[name] = np.zeros(shape, known.dtype)
            arrays[name][:, : known.shape[1]] = known
        return replace(self, **arrays)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverState:
    """A weight lies between `lower` and `upper`. With `has_objective` off, only slacks count."""

    weights: Floats
    lower: Floats
    upper: Floats
    goals: tuple[GoalState, ...]
    has_objective: bool = True
    objective: float = np.inf
    gap: float = np.inf


def usual_penalty_weight(constraint: Constraint, settings: Settings) -> float:
    """It is lower for each lesser goal. A limit that comes first may lie far below the
    prescription, so its slack counts as a share of its own bound."""
    priority = constraint.goal.priority
    weight = settings.slack_weight * (2 - priority if priority < 1 else 1 / priority)
    return weight / min(constraint.level, 1) if priority == FIRST else weight


def even_weights(problem: Problem) -> Floats:
    """In each plan, all spots alike, with about the prescribed mean dose."""
    spots, plan, terms = problem.spots, problem.plan_of_spot, problem.prescribing_terms
    mean_aim = np.average(terms.aim, weights=terms.deviation * terms.aim)
    return mean_aim / np.bincount(plan, spots.target_dose * (spots.max_weight > 0))[plan]


def _first_goal_state(constraint: Constraint, settings: Settings) -> GoalState:
    """A local goal's few points must outweigh many of the objective's, so its rho starts higher."""
    rho = settings.rho * (settings.rho_factor if constraint.is_local else 1)
    return GoalState(
        rho=rho,
        history=RhoHistory(least_rho=settings.rho),
        aim=-constraint.margin,
        penalty_weight=usual_penalty_weight(constraint, settings),
    )


def first_state(problem: Problem, settings: Settings) -> SolverState:
    """That of a cold start."""
    goals = (_first_goal_state(constraint, settings) for constraint in problem.constraints)
    return SolverState(
        weights=even_weights(problem),
        lower=np.zeros(len(problem.spots.cost)),
        upper=problem.spots.max_weight,
        goals=tuple(goals),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """How a goal stands under some weights."""

    constraint: Constraint
    state: GoalState
    values: Floats
    miss: float

    @property
    def priority(self) -> int:
        return self.constraint.goal.priority

    @property
    def margin(self) -> float:
        return self.constraint.margin

    @property
    def aimed_level(self) -> float:
        return self.constraint.level_for(self.state.aim)

    @property
    def levels(self) -> Floats:
        """The bound on each value, without the slack."""
        constraint = self.constraint
        bias = np.broadcast_to(constraint.bias, (len(self.values), len(constraint.groups)))
        return self.aimed_level - (bias if constraint.is_pooled else bias[:, constraint.group])

    @property
    def excess(self) -> Floats:
        """How far each value lies beyond its bound and the slack."""
        return self.constraint.goal.sign * (self.values - self.levels) - self.state.slack

    @property
    def is_held(self) -> Mask:
        """The values that about keep their bound."""
        return self.excess <= 2 * self.margin * self.aimed_level

    @property
    def misses_aim(self) -> bool:
        """By more than the verdict would allow, were the aim its bound."""
        return (1 + self.miss) / (1 + max(self.state.aim, 0)) > 1 + GOAL_TOLERANCE

    @property
    def residual(self) -> float:
        """The primal one: by what share the goal is missed beyond its aim and its slack."""
        allowed = self.aimed_level + self.constraint.goal.sign * self.state.slack
        allowed_miss = self.constraint.miss(allowed)
        return (self.miss - allowed_miss) / (1 + max(allowed_miss, 0))
