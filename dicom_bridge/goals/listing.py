"""From a protocol to its goals, in the order in which the verdict lists them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from dicom_bridge.anatomy.structures import union_contains
from dicom_bridge.dose.case import Case
from dicom_bridge.goals import targets as kinds
from dicom_bridge.goals.limits import limit_goal
from dicom_bridge.goals.quantities import Bed, CourseDose, EvenBed, FractionDose, Quantity
from dicom_bridge.goals.spec import COVERAGE, MAXIMA, MINIMA, GoalSpec
from dicom_bridge.plan.protocol import Protocol, Target


class _Priorities(NamedTuple):
    coverage: int
    minima: int
    maxima: int


def _priorities(protocol: Protocol) -> _Priorities:
    """Where a limit comes before coverage, so do the maxima. Otherwise coverage would be bought
    with hot spots."""
    if any(limit.priority == 0 for limit in protocol.limits):
        return _Priorities(coverage=MINIMA, minima=MAXIMA, maxima=COVERAGE)
    return _Priorities(coverage=COVERAGE, minima=MINIMA, maxima=MAXIMA)


def _in_percent(
    protocol: Protocol, fraction_dose: float, percent: float, of: type[Quantity] | None = None
) -> dict[str, Any]:
    """The quantity and the bound of a goal that is stated in percent of a prescription. By default
    it is on each fraction, or with uneven fractions on the course."""
    kind = of or (CourseDose if protocol.targets_bind_course else FractionDose)
    quantity = kind(biology=protocol.biology, fractions=protocol.fractions)
    prescribed = quantity.of_even_course(fraction_dose)
    return {"quantity": quantity, "level": percent * prescribed / 100, "percent_of": prescribed}


def near_min_goal(protocol: Protocol, target: Target, percent: float) -> kinds.NearMinDose:
    return kinds.NearMinDose(
        structure=target.structure,
        priority=_priorities(protocol).minima,
        **_in_percent(protocol, target.dose_per_fraction, percent),
    )


def _of_target(case: Case, protocol: Protocol, target: Target) -> Iterator[GoalSpec]:
    name, priorities, spread = target.structure, _priorities(protocol), protocol.fraction_spread
    higher = protocol.higher_levels(target)
    has_maximum = bool(case.points(name, protocol.judge_on, higher))
    in_higher = union_contains(
        [case.anatomy.find(other.structure)[0] for other in higher],
        case.points(name, protocol.judge_on).mm,
    )

    def percent(value: float, of: type[Quantity] | None = None) -> dict[str, Any]:
        return {"structure": name} | _in_percent(protocol, target.dose_per_fraction, value, of)

    covered: dict[str, Any] = {"covered_percent": target.coverage}
    hottest: dict[str, Any] = {
        "without": higher,
        "overlaps_higher_target": bool(in_higher.any()),
        "priority": priorities.maxima,
    }
    prescription: dict[str, Any] = percent(100) | {"percent_of": None}
    yield kinds.Coverage(priority=priorities.coverage, **prescription | covered)
    if has_maximum:
        yield kinds.MaxDose(**percent(target.max_dose) | hottest)
    if target.min_bed is not None:
        bed = (EvenBed if spread else Bed)(
            biology=replace(protocol.biology, rbe_model="constant"),
            fractions=protocol.fractions,
            structure=name,
            earlier_dose=case.earlier_dose,
        )
        yield kinds.MinBed(
            structure=name,
            quantity=bed,
            level=target.min_bed,
            priority=MAXIMA + 1,
            covered_percent=target.coverage,
        )
    if target.min_dose is not None:
        yield kinds.MinDose(priority=priorities.minima, **percent(target.min_dose))
    if target.near_min_dose:
        yield near_min_goal(protocol, target, target.near_min_dose)
    if protocol.robustness:
        robust_dose = percent(target.robust_dose) | covered
        yield kinds.RobustCoverage(priority=priorities.minima, is_robust=True, **robust_dose)
    if protocol.robustness and target.voxelwise_min_dose:
        lowest = percent(target.voxelwise_min_dose, CourseDose)
        yield kinds.VoxelwiseMinDose(
            covered_percent=98, priority=priorities.minima, is_robust=True, **lowest
        )
    if protocol.robustness and has_maximum:
        yield kinds.RobustMaxDose(is_robust=True, **percent(target.robust_max_dose) | hottest)
    if spread:
        lower_edge = percent(100 - spread, FractionDose) | covered
        yield kinds.FractionCoverage(priority=priorities.minima, **lower_edge)
    if spread and target.near_min_dose > spread:
        coldest = percent(target.near_min_dose - spread, FractionDose)
        yield kinds.FractionNearMinDose(priority=priorities.minima, **coldest)
    if spread and has_maximum:
        yield kinds.FractionMaxDose(**percent(target.max_dose + spread, FractionDose) | hottest)


def _outside_targets(case: Case, protocol: Protocol) -> Iterator[GoalSpec]:
    highest = max(target.dose_per_fraction for target in protocol.targets)
    robust_percent = protocol.robust_max_dose_outside if protocol.robustness else None
    nominal, spread = protocol.max_dose_outside, protocol.fraction_spread
    for kind, percent, of in (
        (kinds.MaxOutside, nominal, None),
        (kinds.RobustMaxOutside, robust_percent, None),
        (kinds.FractionMaxOutside, nominal + spread if nominal and spread else None, FractionDose),
    ):
        if percent is not None and case.points(None, protocol.judge_on, protocol.targets):
            yield kind(
                structure=None,
                without=protocol.targets,
                priority=_priorities(protocol).maxima,
                is_robust=kind.is_only_for_errors,
                **_in_percent(protocol, highest, percent, of),
            )


def goal_specs(case: Case, protocol: Protocol) -> list[GoalSpec]:
    specs = [spec for target in protocol.targets for spec in _of_target(case, protocol, target)]
    specs += [limit_goal(protocol, limit, case.earlier_dose) for limit in protocol.limits]
    return specs + list(_outside_targets(case, protocol) if protocol.targets else ())
