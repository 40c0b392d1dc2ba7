"""Dose that the patient has already had."""

import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.points import Points, Where, millimetres
from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.dose.biology import Biology, course_bed
from dicom_bridge.dose.detail import Detail
from dicom_bridge.dose.field import Field
from dicom_bridge.errors import counted
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.rigid import Rigid, by_slice


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenPlan:
    """`dose` is one fraction's, weighted by its RBE, on a grid in its own frame of reference."""

    label: str
    fractions: int
    grid: Grid
    dose: Floats
    body: Mask | None = None  # see `Field`
    rbe: float | None = None  # that a physical dose was multiplied by
    quadratic_ratio: float = 1.0  # rbe_quadratic / rbe
    to_its_frame: Rigid | None = None  # from the patient's frame, if that is another
    detail: Detail | None = None  # of `dose`, if it is from one of our sets

    @cached_property
    def _field(self) -> Field:
        return Field(self.grid, self.dose, self.body)

    def _in_its_frame(self, points_mm: Floats) -> Floats:
        return self.to_its_frame(points_mm) if self.to_its_frame else points_mm

    def at(self, points_mm: Floats) -> Floats:
        points_mm = self._in_its_frame(points_mm)
        doses = self._field.at(points_mm)
        if self.detail:
            self.detail.refine(doses, points_mm)
        return doses

    def covers(self, points_mm: Floats) -> Mask:
        moved_mm, (low, high) = self._in_its_frame(points_mm), self.grid.bounds_mm
        return np.asarray(((moved_mm >= low - 1e-3) & (moved_mm <= high + 1e-3)).all(axis=1))

    def on(self, grid: Grid, judge_on: JudgeOn) -> Floats:
        return (
            by_slice(self.at, grid) if self.to_its_frame else self._field.exported(grid, judge_on)
        )

    def __str__(self) -> str:
        details = [counted(self.fractions, "fraction")]
        details += [f"RBE {self.rbe:g}"] if self.rbe not in (None, 1) else []
        details += [f"registered by {self.to_its_frame}"] if self.to_its_frame else []
        return f'"{self.label}" ({", ".join(details)})'


def given_bed(
    plans: Sequence[GivenPlan], doses: Iterable[Floats], alpha_beta: Floats | float
) -> Floats:
    """The BED of some plans, from each one's dose in one fraction at the same places."""
    beds = (
        course_bed(dose, plan.fractions, plan.quadratic_ratio**2 / alpha_beta)
        for plan, dose in zip(plans, doses, strict=True)
    )
    return np.asarray(sum(beds))


@dataclass(frozen=True, eq=False)
class EarlierCt:
    ct: Ct
    to_its_frame: Rigid


class EarlierCourses(typing.Protocol):
    """What the input says was given."""

    @property
    def ct(self) -> EarlierCt | None: ...

    def plans(self, biology: Biology, has_rbe: bool, notices: list[str]) -> tuple[GivenPlan, ...]:
        """`biology` is a protocol's own, and `has_rbe` says whether that states an RBE."""
        ...


@dataclass(frozen=True, eq=False)
class StoredCourses:
    """Those that a set was planned on. Their RBE is settled."""

    given: tuple[GivenPlan, ...]
    ct: None = None

    def plans(self, biology: Biology, has_rbe: bool, notices: list[str]) -> tuple[GivenPlan, ...]:
        return self.given


@dataclass(frozen=True)
class EarlierSettings:
    """What a protocol assumes of earlier dose."""

    recovery: Mapping[str, float] = field(default_factory=dict)  # percent, by structure
    beyond_grid_bed: float | None = None  # added where a plan's grid does not reach
    # The protocol's [biology] as it is written, without the defaults of the new course
    biology: Biology = field(default_factory=Biology, compare=False)
    has_rbe: bool = field(default=False, compare=False)  # whether that states one

    def counted(self, courses: EarlierCourses, notices: list[str]) -> "Earlier":
        plans = courses.plans(self.biology, self.has_rbe, notices)
        return Earlier(plans, self.recovery, self.beyond_grid_bed)


@dataclass(frozen=True, eq=False)
class Earlier:
    """The earlier plans, and what a protocol assumes of them."""

    plans: tuple[GivenPlan, ...]
    recovery: Mapping[str, float] = field(default_factory=dict)  # percent, by structure
    beyond_grid_bed: float | None = None  # added where a plan's grid does not reach
    _known: WeakKeyDictionary[Points, list[Floats]] = field(
        default_factory=WeakKeyDictionary, repr=False
    )

    def is_unknown(self, points_mm: Floats) -> Mask:
        return ~np.all([plan.covers(points_mm) for plan in self.plans], axis=0)

    def _still_counting(
        self,
        doses: Iterable[Floats],
        is_unknown: Callable[[], Mask | Floats],
        alpha_beta: Floats | float,
        recovery: Floats | float,
    ) -> Floats:
        bed = given_bed(self.plans, doses, alpha_beta)
        if self.beyond_grid_bed:
            bed += self.beyond_grid_bed * is_unknown()
        return np.asarray(bed * (1 - recovery / 100), bed.dtype)

    def _doses(self, where: Where) -> list[Floats]:
        if isinstance(where, Points):
            if where not in self._known:
                self._known[where] = self._doses(where.mm)
            return self._known[where]
        return [plan.at(where).astype(float) for plan in self.plans]

    def bed(self, where: Where, structure: str, biology: Biology) -> Floats:
        """What still counts, by that structure's alpha/beta and recovery."""
        return self._still_counting(
            self._doses(where),
            lambda: self.is_unknown(millimetres(where)),
            biology.alpha_beta_of(structure),
            self.recovery.get(structure, 0),
        )

    def volume(self, grid: Grid, alpha_beta: Floats | float, recovery: Floats | float) -> Floats:
        """As `bed`, on a grid. `alpha_beta` and `recovery` are volumes only if they vary."""
        doses = (plan.on(grid, "patient") for plan in self.plans)
        return self._still_counting(
            doses, lambda: by_slice(self.is_unknown, grid), alpha_beta, recovery
        ).astype(np.float32, copy=False)

    @property
    def recovery_assumed(self) -> str:
        stated = [f"{name} {percent:g}%" for name, percent in self.recovery.items() if percent]
        return f"recovery of {', '.join(stated)}" if stated else "no recovery"

    def __str__(self) -> str:
        beyond = self.beyond_grid_bed
        return (
            f"Limits concern the total BED, with the earlier {'; '.join(map(str, self.plans))}. "
            f"Assumed: {self.recovery_assumed}"
            + (
                f"; {beyond:g} Gy of BED beyond the earlier dose's grid"
                if beyond is not None
                else ""
            )
            + "."
        )
