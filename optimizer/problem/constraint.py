"""One goal, as a bound on some of the problem's rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.goals.spec import GoalSpec, PooledGoal
from optimizer.problem.rows import point_keys

# From a multiplier for each value, to the gradient of their sum in the components
Pullback = Callable[[Floats], Floats]

_ROUNDING = 1e-5  # by which two look-ups of one point may differ


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraint:
    """The solver bounds the *equivalent dose* of the goal's quantity: the dose that would give the
    same value if every fraction had it, in units of `unit_gy`. A bound on BED is a ball in the
    plans' doses, and the equivalent dose is the distance from its centre, less a constant. So to
    clip that dose is to project onto the ball, as the paper does.

    The points fall into groups, and the bound holds in each by itself. There is one for each
    scenario. A voxel-wise goal has only one, in which a place may occur in several scenarios.
    *Values* have a row for each plan, or only one. They have a column for each point or, if the
    goal is pooled, for each group.
    """

    goal: GoalSpec
    number: int  # its place in the verdict
    key: str  # by which it is found again in another problem, whatever its bound
    unit_gy: float
    rows: Indices  # by component and point
    scenario: Indices  # among the task's; this and the next three have an entry for each point
    points_mm: Floats
    point_cc: Floats
    earlier: Floats  # what earlier courses add to the quantity
    exempt_cc: float = 0.0  # how much of each group may break the bound
    is_local: bool = False  # it hangs on a few points, which only a check can find
    stragglers_cc: float = 0.0  # how much more than that its figure leaves out
    margin: float  # how far inside its bound the solver aims, as a share of that
    bias: Floats | float = 0.0  # the figures of the whole structure, less those of these points
    holes: Mask | None = None  # the exempt values, once a check has found them; see `with_holes`

    @property
    def is_pooled(self) -> bool:
        return isinstance(self.goal, PooledGoal)

    @cached_property
    def group(self) -> Indices:
        """Of each point."""
        return np.zeros_like(self.scenario) if self.goal.is_voxelwise else self.scenario

    @cached_property
    def _places(self) -> tuple[Indices, Indices]:
        """One point of each place; and for each point, the number of its place, which it shares
        with the same place in other scenarios."""
        keys = point_keys(self.points_mm)
        _, one_of_each, place = np.unique(keys, return_index=True, return_inverse=True)
        return one_of_each, place

    @cached_property
    def groups(self) -> list[Indices]:
        return [np.flatnonzero(self.group == number) for number in range(self.group.max() + 1)]

    @cached_property
    def level(self) -> float:
        return self.level_for(0.0)

    def evenly_weighted(self, before: "Constraint") -> "Constraint":
        """Each group's points share evenly the volume that the group had `before`."""
        point_cc = np.bincount(before.group, before.point_cc) / np.bincount(self.group)
        return replace(self, point_cc=point_cc[self.group])

    def with_holes(self, values: Floats, true: Floats, is_held: Mask) -> "Constraint":
        """For a local goal that exempts a volume, given the whole structure's figures in each row
        and group. A few points cannot measure so small a volume, so until the next check the exempt
        ones are those beyond the true figure. One that the solver holds at the bound is not let go,
        or the hole would grow unseen."""
        if not (self.is_local and self.exempt_cc):
            return self
        holes = self.goal.sign * (values - true[:, self.group]) > _ROUNDING * np.abs(values)
        if self.holes is not None:
            is_held = is_held & ~self.holes
        holes[:, : is_held.shape[1]] &= ~is_held
        for part in self.groups:  # in a tiny structure, all might lie beyond the figure
            best = part[(self.goal.sign * values[:, part]).argmin(axis=1)]
            holes[np.arange(len(holes)), best] = False
        return replace(self, holes=holes)

    def in_units(self, value: Any) -> Any:
        """From a value of the goal's quantity."""
        return self.goal.quantity.equivalent_dose(value) / self.unit_gy

    def miss(self, figure: float) -> float:
        """As the verdict has it: a share of the dose, or of the BED."""
        return float(self.goal.miss(self.goal.quantity.of_even_course(figure * self.unit_gy)))

    def level_for(self, miss: float) -> float:
        """The inverse of `miss`."""
        return float(self.in_units(self.goal.level * (1 + self.goal.sign * miss)))

    def evaluate(
        self, components: Floats, shares: Floats, points: Indices | slice
    ) -> tuple[Floats, Pullback]:
        """The values at some of the points, from their rows. A pooled goal needs all of them."""
        goal, quantity, in_gy = self.goal, self.goal.quantity, components * self.unit_gy
        at_points = quantity.value(in_gy, shares) + self.earlier[points]
        bounded = at_points
        if isinstance(goal, PooledGoal):
            bounded = np.column_stack([goal.figure(at_points[:, part]) for part in self.groups])
        values = self.in_units(bounded)

        def pullback(multipliers: Floats) -> Floats:
            slopes = multipliers / quantity.slope_of_even_course(values * self.unit_gy)
            if isinstance(goal, PooledGoal):
                slopes = slopes[:, self.group]
                for part in self.groups:
                    slopes[:, part] *= goal.gradient(at_points[:, part])
            return slopes * quantity.gradient(in_gy, shares)

        return values, pullback

    def values(self, doses: Floats, shares: Floats) -> Floats:
        """From all the problem's rows, of each plan."""
        return self.evaluate(doses[:, self.rows].swapaxes(0, 1), shares, slice(None))[0]

    def _worst_first(self, badness: Floats, part: Indices, exempt_cc: float) -> tuple[Indices, int]:
        """A group's worst points in order, and how many of them fit in the exempt volume."""
        count = min(int(exempt_cc / self.point_cc[part].min() + 1e-6) + 1, len(part))
        worst = part[np.argpartition(-badness[part], count - 1)[:count]]
        worst = worst[np.argsort(-badness[worst], kind="stable")]
        exempt = np.searchsorted(np.cumsum(self.point_cc[worst]), exempt_cc * (1 + 1e-9))
        return worst, min(int(exempt), count - 1)

    def exempt(self, badness: Floats, more_cc: float = 0.0) -> Mask:
        """In each row and group, the worst points that may break the bound, and `more_cc`."""
        if self.holes is not None:
            return self.holes
        is_exempt, exempt_cc = np.zeros(badness.shape, bool), self.exempt_cc + more_cc
        for row, is_exempt_in_row in zip(badness, is_exempt, strict=True):
            if exempt_cc and self.goal.is_voxelwise:
                is_exempt_in_row[:] = self._exempt_places(row, exempt_cc)
                continue
            for part in self.groups if exempt_cc else ():
                worst, count = self._worst_first(row, part, exempt_cc)
                is_exempt_in_row[worst[:count]] = True
        return is_exempt

    def _exempt_places(self, badness: Floats, exempt_cc: float) -> Mask:
        """A place counts once, with its worst scenario, and is exempt in all of them."""
        one_of_each, place = self._places
        worst_by_place = np.full(len(one_of_each), -np.inf)
        np.maximum.at(worst_by_place, place, badness)
        worst, count = self._worst_first(worst_by_place[place], one_of_each, exempt_cc)
        is_exempt = np.zeros(len(one_of_each), bool)
        is_exempt[place[worst[:count]]] = True
        return is_exempt[place]

    def figures(self, values: Floats) -> Floats:
        """The goal's statistic in each group, from these points and without their bias."""
        if self.is_pooled:
            return values
        badness = self.goal.sign * values
        badness[self.exempt(badness, self.stragglers_cc)] = -np.inf
        worst = [badness[:, part].max(axis=1) for part in self.groups]
        return self.goal.sign * np.column_stack(worst)

    def worst(self, values: Floats) -> float:
        """The goal's figure: that of the worst plan in the worst group."""
        sign = self.goal.sign
        return sign * float((sign * (self.figures(values) + self.bias)).max())
