"""Each goal's figure, for the weights as they are exported."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dicom_bridge.anatomy.points import Points, millimetres, some_of
from dicom_bridge.delivery.meterset import spot_bounds
from dicom_bridge.delivery.timing import layers
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.goals.listing import goal_specs
from dicom_bridge.goals.measuring import Measurer
from dicom_bridge.goals.spec import GoalSpec, PointGoal, PooledGoal
from dicom_bridge.plan.planset import Goal, Plan, RobustFigures, WorstCoverage
from dicom_bridge.plan.protocol import Protocol
from dicom_bridge.plan.ranks import GOAL_TOLERANCE, coverage_value
from dicom_bridge.plan.solving import SolverRun


class _Finding(NamedTuple):
    """Of the worst plan in one scenario."""

    value: float
    plan: int


def _finding(spec: GoalSpec, measurer: Measurer, scenario: Scenario) -> _Finding:
    figures = measurer.measure(spec, scenario).figures
    plan = int(spec.miss(figures).argmax())
    return _Finding(float(figures[plan]), plan)


def _earlier_part(spec: GoalSpec, measurer: Measurer, scenario: Scenario) -> float | None:
    """At the point whose total is the figure; or the pooled figure of the earlier dose alone."""
    measured = measurer.measure(spec, scenario)
    if isinstance(spec, PooledGoal):
        earlier = spec.quantity.earlier(measured.where)
        return None if earlier is None else float(spec.figure(earlier))
    deciding = np.abs(measured.values[0] - measured.figures[0]).argmin()
    earlier = spec.quantity.earlier(some_of(measured.where, deciding[None]))
    return None if earlier is None else float(earlier[0])


def _violated_cc(spec: GoalSpec, measurer: Measurer, scenario: Scenario, plan: int) -> float:
    """The volume beyond the bound. The finer points round the worst place show a small one, and
    the region's points a large one."""
    measured, points = measurer.measure(spec, scenario), measurer.region(spec).points
    everywhere = spec.quantity.at(measurer.course, points, scenario)[plan]
    volume_cc = np.count_nonzero(spec.miss(everywhere) > 0) * points.grid.voxel_cc
    if isinstance(measured.where, Points):
        finer_cc = np.count_nonzero(spec.miss(measured.values[plan]) > 0) * measured.point_cc
        volume_cc = max(volume_cc, finer_cc)
    return float(volume_cc)


def judge_goal(
    spec: GoalSpec, measurer: Measurer, scenarios: Sequence[Scenario], plans: Sequence[Plan]
) -> Goal:
    """It is looked at in all the `scenarios`, whether or not it must hold in them."""
    findings = {scenario: _finding(spec, measurer, scenario) for scenario in scenarios}
    held, worst = (
        max(among, key=lambda scenario: spec.miss(findings[scenario].value))
        for among in (spec.held_in(scenarios), scenarios)
    )
    (value, plan), measured = findings[held], measurer.measure(spec, held)
    extreme = some_of(measured.where, (spec.sign * measured.values[plan]).argmax()[None])
    x, y, z = millimetres(extreme)[0].round(2).tolist()
    is_violated = isinstance(spec, PointGoal) and spec.miss(value) > GOAL_TOLERANCE
    has_errors = len(scenarios) > 1
    return Goal(
        structure=spec.name,
        kind=spec.kind,
        quantity=spec.label,
        unit=spec.unit,
        relation=spec.relation,
        asked=spec.shown(spec.level),
        reached=spec.shown(value),
        scenario=str(held) if spec.is_robust and has_errors else None,
        plan=plans[plan].number if spec.quantity.is_per_plan else None,
        worst_mm=(x, y, z),
        worst_value=spec.shown(findings[worst].value) if has_errors else None,
        worst_scenario=str(worst) if has_errors else None,
        earlier_bed=_earlier_part(spec, measurer, held),
        violated_cc=_violated_cc(spec, measurer, held, plan) if is_violated else None,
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
    found = []
    if solver.layers_needed and not all(goal.met for goal in goals):
        budget = next(goal.asked for goal in goals if goal.kind == "max_layers")
        found.append(
            f"max_layers = {budget} conflicts with the goals. About {solver.layers_needed} layers "
            "a fraction would do as well as all of them."
        )
    for number, causes in solver.conflicting.items():
        if not (goal := goals[number]).met:
            others = "; ".join(f"{goals[k].structure} {goals[k].quantity}" for k in causes)
            cause = f"conflicts with: {others}" if others else "is beyond these beams and spots"
            found.append(
                f"{goal.structure} {goal.quantity} {cause}. "
                f"With the other goals as reached, a bound of {_attainable(goal)} can be met."
            )
    return tuple(found)


def robust_figures(
    protocol: Protocol, course: Course, plans: Sequence[Plan]
) -> RobustFigures | None:
    case, scenarios = course.case, course.scenarios
    if len(scenarios) == 1 or not (protocol.targets or protocol.robustness):
        return None
    found = []
    for target in protocol.targets:
        points = case.points(target.structure, protocol.judge_on)
        doses = (course.doses(points, scenario) for scenario in scenarios)
        d95 = np.array([[coverage_value(dose, 95) for dose in by_plan] for by_plan in doses])
        scenario, plan = divmod(int(d95.argmin()), len(plans))
        percent = float(100 * d95.min() / target.dose_per_fraction)
        found.append(
            WorstCoverage(target.structure, percent, str(scenarios[scenario]), plans[plan].number)
        )
    return RobustFigures(course.source, tuple(map(str, scenarios)), tuple(found))
