"""The protocol's goals, each as a quantity, a structure, a set of scenarios and a bound.

The solver's constraints and the verdict are both made from this list.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.regions import FEW_VOXELS, Region
from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.course import Course, Where
from dicom_bridge.dose.earlier import Earlier
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.plan.protocol import Limit, Protocol, Target
from dicom_bridge.plan.ranks import Bound, exempt_count

# In a conflict, the higher number is violated. A limit's is MAXIMA plus its own, unless that is 0.
FIRST, COVERAGE, MINIMA, MAXIMA = -3, -2, -1, 0
_SMALL_VOLUME_CC = 10.0
_WARM = 0.4  # an error moves hot spots, but makes none from under this share of the maximum


@dataclass(frozen=True, eq=False, kw_only=True)
class GoalSpec:
    """With an `alpha_beta`, the bound is on the course's BED; without, on every fraction's dose."""

    case: Case
    judge_on: JudgeOn
    structure: str | None  # None for all the patient
    without: tuple[Target, ...] = ()
    kind: str
    quantity: str
    bound: Bound
    volume_cc: float | None = None  # that may exceed the bound, if it was stated so
    priority: int
    scenarios: tuple[Scenario, ...] = (NOMINAL,)
    percent_of: float | None = None  # the dose that counts as 100% when the goal is shown
    alpha_beta: float | None = None
    biology: Biology | None = None
    earlier: Earlier | None = None  # its BED counts towards the bound

    @property
    def name(self) -> str:
        return self.structure or "Outside targets"

    @property
    def unit(self) -> str:
        return "Gy" if self.alpha_beta else "%" if self.percent_of else "Gy(RBE)"

    def shown(self, value: float) -> float:
        return round(100 * value / self.percent_of, 9) if self.percent_of else float(value)

    @cached_property
    def points(self) -> Points:
        return self.case.points(self.structure, self.judge_on, self.without)

    @property
    def region(self) -> Region:
        return self.case.region(self.structure, self.judge_on, self.without)

    @cached_property
    def exempt_voxels(self) -> int | None:
        """For a goal that is judged at every voxel: how many may break the bound."""
        if self.bound.binds_every_point:
            return 0
        volume_cc = self.bound.percent / 100 * self.points.volume_cc
        if self.bound.statistic != "most" or volume_cc > _SMALL_VOLUME_CC:
            return None
        if self.volume_cc is None:
            return exempt_count(self.bound.percent, self.region.count)
        percent = 100 * self.volume_cc / (self.region.count * self.region.grid.voxel_cc)
        return exempt_count(percent, self.region.count)

    def earlier_bed(self, where: Where) -> Floats:
        if self.earlier is None or self.biology is None:
            return np.zeros(len(where))
        return self.earlier.bed(where, self.name, self.biology)

    def values(self, course: Course, where: Where, scenario: Scenario) -> Floats:
        """A row for each plan, or one row of BED."""
        if self.alpha_beta is None:
            return course.doses(where, scenario)
        new = course.dose_and_bed(where, self.alpha_beta, scenario, self.biology)[1:]
        return new + self.earlier_bed(where)

    def worst_voxels(
        self, course: Course, scenario: Scenario, count: int, beyond: float | None = None
    ) -> Points:
        """Among them are the `count` worst, as far as those are `beyond` that value."""
        sign = self.bound.sign

        def worst(scenario: Scenario, points: Points) -> Floats:
            return (sign * self.values(course, points, scenario)).max(axis=0, keepdims=True)

        region, above = self.region, None if beyond is None else sign * beyond
        if scenario != NOMINAL and sign > 0 and not self.exempt_voxels:
            region = region.warm(partial(worst, NOMINAL), _WARM, scenario.reach_mm)
        return region.hottest(partial(worst, scenario), count, above)

    def judged(self, course: Course, scenario: Scenario) -> tuple[Points, Bound]:
        """The points that decide the goal, and its bound as it applies to them."""
        if self.exempt_voxels is None:
            return self.points, self.bound
        points = self.points
        if self.region.count != len(points) or len(points) > FEW_VOXELS:
            points = self.worst_voxels(course, scenario, self.exempt_voxels + 1)
        return points, self.bound.exempting(self.exempt_voxels, len(points))


def higher_levels(protocol: Protocol, target: Target) -> tuple[Target, ...]:
    return tuple(t for t in protocol.targets if t.dose_per_fraction > target.dose_per_fraction)


def _of_target(
    case: Case, protocol: Protocol, target: Target, scenarios: tuple[Scenario, ...]
) -> Iterator[GoalSpec]:
    """A target's maximum is not judged inside a target that is prescribed more. Where a limit
    comes before coverage, so do the maxima, or coverage would be bought with hot spots."""
    name, dose, covered = target.structure, target.dose_per_fraction, target.coverage
    is_outranked = any(limit.priority == 0 for limit in protocol.limits)
    first, second, third = (
        (MINIMA, MAXIMA, COVERAGE) if is_outranked else (COVERAGE, MINIMA, MAXIMA)
    )
    coverage = GoalSpec(
        case=case,
        judge_on=protocol.judge_on,
        structure=name,
        kind="coverage",
        quantity=f"D{covered:g}% of every fraction",
        bound=Bound("least", dose, covered),
        priority=first,
    )
    higher = higher_levels(protocol, target)
    own = case.points(name, protocol.judge_on, higher)
    where = " outside higher targets" if len(own) < len(coverage.points) else ""

    def floor(kind: str, quantity: str, percent: float, volume: float) -> GoalSpec:
        bound = Bound("least", percent * dose / 100, volume)
        about = {"kind": kind, "quantity": quantity, "bound": bound, "percent_of": dose}
        return replace(coverage, priority=second, **about)  # type: ignore[arg-type]

    def ceiling(kind: str, quantity: str, percent: float) -> GoalSpec:
        goal = floor(kind, quantity + where, percent, 0)
        return replace(goal, bound=Bound("most", goal.bound.level), without=higher, priority=third)

    yield coverage
    if len(own):
        yield ceiling("max_dose", "max dose of any fraction", target.max_dose)
    if target.min_bed is not None:
        yield replace(
            coverage,
            kind="min_bed",
            quantity="total " * bool(protocol.earlier) + f"BED{covered:g}%",
            bound=Bound("least", target.min_bed, covered),
            priority=MAXIMA + 1,
            alpha_beta=protocol.biology.alpha_beta_of(name),
            biology=replace(protocol.biology, rbe_model="constant"),
            earlier=case.earlier_dose,
        )
    if target.min_dose is not None:
        yield floor("min_dose", "min dose of any fraction", target.min_dose, 100)
    if protocol.robustness:
        quantity = f"D{covered:g}% in every scenario"
        robust = [floor("robust_coverage", quantity, target.robust_dose, covered)]
        robust += [ceiling("robust_max_dose", "max dose in any scenario", target.robust_max_dose)]
        yield from (replace(goal, scenarios=scenarios) for goal in robust[: 1 + bool(own)])


def _of_limit(
    case: Case, protocol: Protocol, limit: Limit, scenarios: tuple[Scenario, ...]
) -> GoalSpec:
    without = protocol.targets if limit.exclude_target else ()
    percent = limit.percent_of(case.points(limit.structure, protocol.judge_on, without).volume_cc)
    is_robust = limit.robust and protocol.robustness is not None
    return GoalSpec(
        case=case,
        judge_on=protocol.judge_on,
        structure=limit.structure,
        without=without,
        kind=limit.kind,
        quantity="total " * bool(protocol.earlier)
        + limit.quantity
        + " in any scenario" * is_robust,
        bound=Bound("mean" if limit.kind == "mean" else "most", limit.bed, percent),
        volume_cc=limit.volume_cc,
        priority=MAXIMA + limit.priority if limit.priority else FIRST,
        scenarios=scenarios if is_robust else (NOMINAL,),
        alpha_beta=protocol.biology.alpha_beta_of(limit.structure),
        biology=protocol.biology,
        earlier=case.earlier_dose,
    )


def _outside(case: Case, protocol: Protocol, scenarios: tuple[Scenario, ...]) -> Iterator[GoalSpec]:
    highest = max(target.dose_per_fraction for target in protocol.targets)
    robust = protocol.robust_max_dose_outside if protocol.robustness else None
    is_outranked = any(limit.priority == 0 for limit in protocol.limits)
    for kind, quantity, percent, among in (
        ("max_outside", "max dose of any fraction", protocol.max_dose_outside, (NOMINAL,)),
        ("robust_max_outside", "max dose in any scenario", robust, scenarios),
    ):
        if percent is not None and case.points(None, protocol.judge_on, protocol.targets):
            yield GoalSpec(
                case=case,
                judge_on=protocol.judge_on,
                structure=None,
                without=protocol.targets,
                kind=kind,
                quantity=quantity,
                bound=Bound("most", highest * percent / 100),
                priority=COVERAGE if is_outranked else MAXIMA,
                scenarios=among,
                percent_of=highest,
            )


def goal_specs(case: Case, protocol: Protocol, scenarios: tuple[Scenario, ...]) -> list[GoalSpec]:
    """`scenarios` are those in which the robust goals are to hold."""
    found = [goal for t in protocol.targets for goal in _of_target(case, protocol, t, scenarios)]
    found += [_of_limit(case, protocol, limit, scenarios) for limit in protocol.limits]
    return found + list(_outside(case, protocol, scenarios) if protocol.targets else ())
