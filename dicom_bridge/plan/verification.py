"""A set of plans as it was planned, beside its simulation."""

from dataclasses import dataclass

from dicom_bridge.plan.planset import Goal, PlanSet
from dicom_bridge.simulation.figures import SimulationFigures, TargetDoses
from dicom_bridge.simulation.gamma import Gamma


@dataclass(frozen=True, eq=False, kw_only=True)
class Verification:
    """The two sets have the same goals, in the same order. The first `gamma` is the course's."""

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
