"""What every kind of goal has: a quantity, a place, a bound and a label.

A kind derives from `PointGoal` if it bounds its quantity at each point, or from `PooledGoal` if it
bounds one figure of all the points together.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, Literal

import numpy as np

from dicom_bridge.anatomy.points import Where
from dicom_bridge.anatomy.regions import Region, Values
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL, Scenario, ScenarioGroup
from dicom_bridge.goals.quantities import Quantity
from dicom_bridge.plan.protocol import Target

# In a conflict, the higher number is violated. A limit's is MAXIMA plus its priority, if not 0.
FIRST, COVERAGE, MINIMA, MAXIMA = -3, -2, -1, 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """A goal's figures, and the points that decide them. Both have a row for each plan, or one."""

    figures: Floats
    where: Where
    values: Floats
    point_cc: float


@dataclass(frozen=True, eq=False, kw_only=True)
class GoalSpec(ABC):
    """`level` is the bound, in the quantity's unit."""

    kind: ClassVar[str]  # as summary.json calls it
    relation: ClassVar[Literal["<=", ">="]] = "<="
    is_only_for_errors: ClassVar[bool] = False  # another goal says more of the nominal case

    structure: str | None  # None for all the patient
    without: tuple[Target, ...] = ()
    quantity: Quantity
    level: float
    priority: int
    is_robust: bool = False  # it holds in every scenario
    percent_of: float | None = None  # the value that counts as 100% when the goal is shown

    @property
    @abstractmethod
    def label(self) -> str:
        """What is bounded, in a few words."""

    @abstractmethod
    def measure(self, region: Region, values: Values) -> Measurement:
        """Find its figures in the whole of a region. `values` gives its quantity at any points."""

    @abstractmethod
    def statistic(self, volume_cc: float) -> Hashable:
        """Two goals on one quantity and region have the same figure if this is the same."""

    @property
    def name(self) -> str:
        return self.structure or "Outside targets"

    @property
    def sign(self) -> int:
        """1 if high values break it, and -1 if low ones do."""
        return 1 if self.relation == "<=" else -1

    @property
    def unit(self) -> str:
        return "%" if self.percent_of else self.quantity.unit

    def shown(self, value: float) -> float:
        return round(100 * value / self.percent_of, 9) if self.percent_of else float(value)

    def miss(self, figure: Any) -> Any:
        """The share by which it is missed; negative if it is met with room."""
        return (figure / self.level - 1) * self.sign

    @property
    def is_voxelwise(self) -> bool:
        """Whether each point counts with its own worst scenario. Otherwise a figure is taken in
        each scenario by itself."""
        return False

    def grouped(self, scenarios: Sequence[Scenario]) -> list[ScenarioGroup]:
        """It has a figure for each group."""
        return [tuple(scenarios)] if self.is_voxelwise else [(scenario,) for scenario in scenarios]

    def held_in(self, scenarios: Sequence[Scenario]) -> list[ScenarioGroup]:
        return self.grouped(scenarios if self.is_robust else [NOMINAL])

    def values(self, course: Course, group: ScenarioGroup, where: Where) -> Floats:
        """Its quantity at each point, in the group's worst scenario there."""
        worse = np.maximum if self.sign > 0 else np.minimum
        return reduce(worse, self.quantity.in_scenarios(course, where, group))


@dataclass(frozen=True, eq=False, kw_only=True)
class PointGoal(GoalSpec):
    """It bounds the quantity at every point, but for an exempt volume. So its gradient is the
    quantity's."""

    def exempt_cc(self, volume_cc: float) -> float:
        """How much of a region of that volume may break the bound."""
        return 0.0

    @property
    def is_voxelwise(self) -> bool:
        """With nothing exempt, both ways come to the same, and this one needs only one search."""
        return not self.exempt_cc(1.0)

    def statistic(self, volume_cc: float) -> Hashable:
        return self.relation, self.exempt_cc(volume_cc)

    def measure(self, region: Region, values: Values) -> Measurement:
        sign = self.sign
        worst = region.hottest(lambda where: sign * values(where), self.exempt_cc(region.volume_cc))
        return Measurement(
            figures=sign * worst.figures,
            where=worst.where,
            values=sign * worst.values,
            point_cc=worst.point_cc,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledGoal(GoalSpec):
    """It bounds one smooth figure of points that each stand for the same volume."""

    needs_few_points: ClassVar[bool] = False  # all points count alike, so a small sample will do

    @abstractmethod
    def figure(self, values: Floats) -> Floats:
        """Along the last axis."""

    @abstractmethod
    def gradient(self, values: Floats) -> Floats:
        """Of each row's `figure`, with respect to each of its values."""

    def statistic(self, volume_cc: float) -> Hashable:
        return self.label

    def measure(self, region: Region, values: Values) -> Measurement:
        at_points = np.asarray(values(region.points))
        return Measurement(
            figures=self.figure(at_points),
            where=region.points,
            values=at_points,
            point_cc=region.points.grid.voxel_cc,
        )
