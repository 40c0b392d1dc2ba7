"""The kinds of [[limit]]. To add one, write its class here and list it in `LIMIT_KINDS`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import equivalent_uniform
from dicom_bridge.dose.earlier import Earlier
from dicom_bridge.goals.quantities import Bed, CourseDose, Quantity
from dicom_bridge.goals.spec import FIRST, MAXIMA, GoalSpec, PointGoal, PooledGoal
from dicom_bridge.plan.protocol import Limit, Protocol


@dataclass(frozen=True, eq=False, kw_only=True)
class LimitGoal(GoalSpec):
    """A [[limit]], on BED or on the course's dose."""

    limit: Limit
    keys: ClassVar[tuple[str, ...]] = ()  # of the table, of which this kind needs exactly one
    is_robust_by_default: ClassVar[bool] = False
    noise_reserve: ClassVar[int] = 1  # standard errors of a simulation that a plan keeps in hand

    def figure_name(self, quantity: str) -> str:
        """`quantity` is "BED" or "course dose"."""
        return f"{self.kind} {quantity}"

    @property
    def label(self) -> str:
        words = [
            "total" if self.quantity.name == "total_bed" else "",
            self.figure_name("course dose" if self.quantity.name == "dose" else "BED"),
            "outside targets" if self.limit.exclude_target else "",
            "in any scenario" if self.is_robust else "",
        ]
        return " ".join(filter(None, words))


class MaxLimit(LimitGoal, PointGoal):
    kind = "max"
    is_robust_by_default = True
    noise_reserve = 2


class VolumeLimit(LimitGoal, PointGoal):
    kind = "volume"
    keys = "volume", "volume_cc"

    def exempt_cc(self, volume_cc: float) -> float:
        return self.limit.volume_cc or self.limit.volume / 100 * volume_cc

    def figure_name(self, quantity: str) -> str:
        limit = self.limit
        volume = f"{limit.volume:g}%" if limit.volume_cc is None else f"{limit.volume_cc:g}cc"
        return f"BED{volume}" if quantity == "BED" else f"course D{volume}"


class MeanLimit(LimitGoal, PooledGoal):
    kind = "mean"
    needs_few_points = True

    def figure(self, values: Floats) -> Floats:
        return values.mean(axis=-1, dtype=np.float64)

    def gradient(self, values: Floats) -> Floats:
        return np.full(values.shape, 1 / values.shape[-1])


class EudLimit(LimitGoal, PooledGoal):
    """The generalised equivalent uniform dose, (mean of v^a)^(1/a). It is convex for a >= 1."""

    kind = "eud"
    keys = ("exponent",)

    @property
    def _exponent(self) -> float:
        assert self.limit.exponent is not None
        return self.limit.exponent

    def figure_name(self, quantity: str) -> str:
        return f"EUD (a = {self._exponent:g}) of {quantity}"

    def figure(self, values: Floats) -> Floats:
        return equivalent_uniform(values, self._exponent)

    def gradient(self, values: Floats) -> Floats:
        eud = np.maximum(self.figure(values), 1e-12)[..., None]
        return (np.maximum(values, 0) / eud) ** (self._exponent - 1) / values.shape[-1]


LIMIT_KINDS: dict[str, type[LimitGoal]] = {
    kind.kind: kind for kind in (MaxLimit, MeanLimit, VolumeLimit, EudLimit)
}


def limit_goal(protocol: Protocol, limit: Limit, earlier: Earlier | None) -> LimitGoal:
    biology, fractions = protocol.biology, protocol.fractions
    quantity: Quantity = CourseDose(biology=biology, fractions=fractions)
    if limit.course_dose is None:
        quantity = Bed(
            biology=biology, fractions=fractions, structure=limit.structure, earlier_dose=earlier
        )
    return LIMIT_KINDS[limit.kind](
        limit=limit,
        structure=limit.structure,
        without=protocol.targets if limit.exclude_target else (),
        quantity=quantity,
        level=limit.bound,
        priority=MAXIMA + limit.priority if limit.priority else FIRST,
        is_robust=limit.robust and protocol.robustness is not None,
    )
