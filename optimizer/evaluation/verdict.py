"""Each goal's figure, for the weights as they are exported."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dicom_bridge.anatomy.points import Points, millimetres, some_of
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.meterset import spot_bounds
from dicom_bridge.delivery.timing import layers
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL, Scenario, ScenarioGroup
from dicom_bridge.goals.listing import goal_specs
from dicom_bridge.goals.measuring import Measurer
from dicom_bridge.goals.spec import GoalSpec, Measurement, PointGoal, PooledGoal
from dicom_bridge.goals.targets import VoxelwiseMinDose
from dicom_bridge.plan.planset import Goal, Plan, RobustFigures, WorstCoverage
from dicom_bridge.plan.protocol import Protocol
from dicom_bridge.plan.ranks import GOAL_TOLERANCE, coverage_value
from dicom_bridge.plan.solving import SolverRun

VOXELWISE_MINIMUM = "voxel-wise minimum"  # where a scenario would be named


class _Finding(NamedTuple):
    """Of the worst plan, in the worst of some groups of scenarios."""

    value: float
    plan: int
    group: ScenarioGroup
    measured: Measurement
    worst_mm: Floats  # as a table of one point


def _finding(spec: GoalSpec, measurer: Measurer, groups: Sequence[ScenarioGroup]) -> _Finding:
    measurements = measurer.measure_each(spec, groups)
    misses = np.array([spec.miss(measured.figures) for measured in measurements])
    number, plan = divmod(int(misses.argmax()), misses.shape[1])
    measured = measurements[number]
    extreme = some_of(measured.where, (spec.sign * measured.values[plan]).argmax()[None])
    value = float(measured.figures[plan])
    return _Finding(value, plan, groups[number], measured, millimetres(extreme))


def _scenario_name(spec: GoalSpec, measurer: Measurer, finding: _Finding) -> str:
    """A single point has one worst scenario, but a volume's points each have their own."""
    if len(finding.group) == 1:
        return str(finding.group[0])
    if isinstance(spec, VoxelwiseMinDose):
        return VOXELWISE_MINIMUM
    return str(finding.group[int(measurer.misses(spec, finding.group, finding.worst_mm).argmax())])


def _earlier_part(spec: GoalSpec, measured: Measurement) -> float | None:
    """At the point whose total is the figure; or the pooled figure of the earlier dose alone."""
    if isinstance(spec, PooledGoal):
        earlier = spec.quantity.earlier(measured.where)
        return None if earlier is None else float(spec.figure(earlier))
    deciding = np.abs(measured.values[0] - measured.figures[0]).argmin()
    earlier = spec.quantity.earlier(some_of(measured.where, deciding[None]))
    return None if earlier is None else float(earlier[0])


def _violated_cc(spec: GoalSpec, measurer: Measurer, finding: _Finding) -> float:
    """The volume beyond the bound. The finer points round the worst place show a small one, and
    the region's points a large one."""
    measured, points = finding.measured, measurer.region(spec).points
    everywhere = spec.values(measurer.course, finding.group, points)[finding.plan]
    volume_cc = np.count_nonzero(spec.miss(everywhere) > 0) * points.grid.voxel_cc
    if isinstance(measured.where, Points):
        is_beyond = spec.miss(measured.values[finding.plan]) > 0
        volume_cc = max(volume_cc, np.count_nonzero(is_beyond) * measured.point_cc)
    return float(volume_cc)


def judge_goal(
    spec: GoalSpec, measurer: Measurer, scenarios: Sequence[Scenario], plans: Sequence[Plan]
) -> Goal:
    """It is looked at in all the `scenarios`, whether or not it must hold in them."""
    worst = _finding(spec, measurer, spec.grouped(scenarios))
    held = _finding(spec, measurer, spec.held_in(scenarios))
    x, y, z = held.worst_mm[0].round(2).tolist()
    is_violated = isinstance(spec, PointGoal) and spec.miss(held.value) > GOAL_TOLERANCE
    worst_scenario = _scenario_name(spec, measurer, worst) if len(scenarios) > 1 else None
    return Goal(
        structure=spec.name,
        kind=spec.kind,
        quantity=spec.label,
        unit=spec.unit,
        relation=spec.relation,
        asked=spec.shown(spec.level),
        reached=spec.shown(held.value),
        scenario=worst_scenario if spec.is_robust else None,
        plan=plans[held.plan].number if spec.quantity.is_per_plan else None,
        worst_mm=(x, y, z),
        worst_value=spec.shown(worst.value) if worst_scenario else None,
        worst_scenario=worst_scenario,
        earlier_bed=_earlier_part(spec, held.measured),
        violated_cc=_violated_cc(spec, measurer, held) if is_violated else None,
    )


def _spot_goals(case: Case, protocol: Protocol, plans: Sequence[Plan]) -> Iterator[Goal]:
    """The bounds may differ by energy, so each row shows the spot nearest to its own bound."""
    least, most = spot_bounds(case.spots, protocol.delivery, protocol.machine)
    used = np.concatenate([np.flatnonzero(plan.protons) for plan in plans])
    protons = np.concatenate([plan.protons[plan.protons > 0] for plan in plans])
    if least[used].any():
        k = np.argmax(least[used] / protons)
        asked = float(least[used[k]])
        yield Goal("Spots", "min_spot", "smallest", "protons", ">=", asked, float(protons[k]), 1e-6)
    if np.isfinite(most[used]).any():
        k = np.argmax(protons / most[used])
        asked = float(most[used[k]])
        yield Goal("Spots", "max_spot", "largest", "protons", "<=", asked, float(protons[k]), 1e-6)


def _layer_goals(case: Case, protocol: Protocol, plans: Sequence[Plan]) -> Iterator[Goal]:
    if budget := protocol.delivery.max_layers:
        counts = [sum(len(layers(case.spots, p.protons, beam)) for beam in p.beams) for p in plans]
        yield Goal(
            structure="Delivery",
            kind="max_layers",
            quantity="energy layers of any fraction",
            unit="layers",
            relation="<=",
            asked=budget,
            reached=max(counts),
            tolerance=0.0,
            plan=plans[int(np.argmax(counts))].number,
        )


def judge(protocol: Protocol, course: Course, plans: Sequence[Plan]) -> tuple[Goal, ...]:
    """With [robustness], every goal is looked at in every scenario."""
    measurer = Measurer(course, protocol.judge_on)
    scenarios = course.scenarios if protocol.robustness else (NOMINAL,)
    specs = goal_specs(course.case, protocol)
    goals = [judge_goal(spec, measurer, scenarios, plans) for spec in specs]
    goals += _layer_goals(course.case, protocol, plans)
    return (*goals, *_spot_goals(course.case, protocol, plans))


def _attainable(goal: Goal) -> str:
    """The figure that was reached, rounded to three digits so that it still holds."""
    step = 10.0 ** (math.floor(math.log10(max(goal.reached, 1e-9))) - 2)
    whole = math.ceil if goal.relation == "<=" else math.floor
    return f"{whole(goal.reached / step) * step:.3g} {goal.unit}".replace(" %", "%")


def conflicts(goals: Sequence[Goal], solver: SolverRun) -> tuple[str, ...]:
    """For each goal that must be violated: which others cause that, and what bound could be met."""
    sentences = []
    if solver.layers_needed and not all(goal.met for goal in goals):
        budget = next(goal.asked for goal in goals if goal.kind == "max_layers")
        sentences.append(
            f"max_layers = {budget} conflicts with the goals. About {solver.layers_needed} layers "
            "a fraction would do as well as all of them."
        )
    for number, causes in solver.conflicting.items():
        if not (goal := goals[number]).met:
            others = "; ".join(f"{goals[k].structure} {goals[k].quantity}" for k in causes)
            cause = f"conflicts with: {others}" if others else "is beyond these beams and spots"
            sentences.append(
                f"{goal.structure} {goal.quantity} {cause}. "
                f"With the other goals as reached, a bound of {_attainable(goal)} can be met."
            )
    return tuple(sentences)


def robust_figures(
    protocol: Protocol, course: Course, plans: Sequence[Plan]
) -> RobustFigures | None:
    case, scenarios = course.case, course.scenarios
    if len(scenarios) == 1 or not (protocol.targets or protocol.robustness):
        return None
    worst = []
    for target in protocol.targets:
        points = case.points(target.structure, protocol.judge_on)
        course.prefetch(points, scenarios)
        doses = [course.doses(points, scenario) for scenario in scenarios]
        if protocol.fraction_spread:
            doses = [np.average(by_plan, 0, course.counts)[None] for by_plan in doses]
        d95 = np.array([[coverage_value(dose, 95) for dose in by_plan] for by_plan in doses])
        scenario, plan = divmod(int(d95.argmin()), d95.shape[1])
        percent = float(100 * d95.min() / target.dose_per_fraction)
        number = None if protocol.fraction_spread else plans[plan].number
        worst.append(WorstCoverage(target.structure, percent, str(scenarios[scenario]), number))
    return RobustFigures(course.source, tuple(map(str, scenarios)), tuple(worst))
