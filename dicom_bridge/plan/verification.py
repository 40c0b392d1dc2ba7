"""A set of plans as it was planned, beside its simulation."""

from dataclasses import dataclass

from dicom_bridge.plan.planset import Goal, PlanSet
from dicom_bridge.simulation.figures import SimulationFigures, TargetDoses
from dicom_bridge.simulation.gamma import Gamma


@dataclass(frozen=True, eq=False, kw_only=True)
class Verification:
    """A plan set as it was planned, beside its Monte Carlo simulation.

    Attributes
    ----------
    planned, simulated : PlanSet
        They have the same goals, in the same order.
    goals, goals_met, verdict
        Those of the simulated dose.
    gamma : tuple of Gamma
        The pass rate of the course, and then of each plan.
    """

    planned: PlanSet
    simulated: PlanSet
    planned_targets: tuple[TargetDoses, ...]
    gamma: tuple[Gamma, ...]

    @property
    def simulation(self) -> SimulationFigures:
        assert self.simulated.simulation is not None
        return self.simulated.simulation

    @property
    def goals(self) -> tuple[Goal, ...]:
        return self.simulated.goals

    @property
    def goals_met(self) -> bool:
        return self.simulated.goals_met

    @property
    def verdict(self) -> str:
        return self.simulated.verdict
