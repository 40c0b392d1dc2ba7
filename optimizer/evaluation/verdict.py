"""Each goal's figure, for the weights as they are exported."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dicom_bridge.delivery.meterset import spot_bounds
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.plan.planset import Goal, Plan, RobustFigures, WorstCoverage
from dicom_bridge.plan.protocol import Protocol
from dicom_bridge.plan.ranks import Bound
from dicom_bridge.plan.solving import SolverRun
from optimizer.problem.goals import GoalSpec, goal_specs


class _Finding(NamedTuple):
    value: float
    plan: int
    point_mm: tuple[float, float, float]
    earlier_bed: float | None


def _find(spec: GoalSpec, course: Course, scenario: Scenario) -> _Finding:
    """The worst plan's figure, and its coldest or hottest point."""
    points, bound = spec.judged(course, scenario)
    values = spec.values(course, points, scenario)
    figures = bound.figure(values)
    plan = int(bound.miss(figures).argmax())
    x, y, z = points.where((bound.sign * values[plan]).argmax()[None]).mm[0].round(2).tolist()
    earlier = None
    if spec.earlier:  # in the mean, or at the point whose total is the figure
        beds, deciding = spec.earlier_bed(points), np.abs(values[0] - figures[0]).argmin()
        earlier = float(beds.mean() if bound.statistic == "mean" else beds[deciding])
    return _Finding(float(figures[plan]), plan, (x, y, z), earlier)


def _goal(spec: GoalSpec, found: dict[Scenario, _Finding], plans: Sequence[Plan]) -> Goal:
    held, worst = (
        max(own, key=lambda s: spec.bound.miss(found[s].value)) for own in (spec.scenarios, found)
    )
    return Goal(
        structure=spec.name,
        kind=spec.kind,
        quantity=spec.quantity,
        unit=spec.unit,
        relation=">=" if spec.bound.statistic == "least" else "<=",
        asked=spec.shown(spec.bound.level),
        reached=spec.shown(found[held].value),
        scenario=str(held) if len(spec.scenarios) > 1 else None,
        plan=None if spec.alpha_beta else plans[found[held].plan].number,
        worst_mm=found[held].point_mm,
        worst_value=spec.shown(found[worst].value) if len(found) > 1 else None,
        worst_scenario=str(worst) if len(found) > 1 else None,
        earlier_bed=found[held].earlier_bed,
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


def judge(protocol: Protocol, course: Course, plans: Sequence[Plan]) -> tuple[Goal, ...]:
    """With [robustness], every goal is looked at in every scenario."""
    scenarios, goals = course.scenarios, []
    findings: dict[object, dict[Scenario, _Finding]] = {}  # a robust goal shares its twin's
    for spec in goal_specs(course.case, protocol, scenarios):
        twin = (
            spec.structure,
            spec.without,
            spec.bound.statistic,
            spec.bound.percent,
            spec.alpha_beta,
        )
        if twin not in findings:
            among = scenarios if protocol.robustness else spec.scenarios
            findings[twin] = {scenario: _find(spec, course, scenario) for scenario in among}
        goals.append(_goal(spec, findings[twin], plans))
    return (*goals, *_spot_goals(course.case, protocol, plans))


def _attainable(goal: Goal) -> str:
    """The figure that was reached, rounded to three digits so that it still holds."""
    step = 10.0 ** (math.floor(math.log10(max(goal.reached, 1e-9))) - 2)
    whole = math.ceil if goal.relation == "<=" else math.floor
    return f"{whole(goal.reached / step) * step:.3g} {goal.unit}".replace(" %", "%")


def conflicts(goals: Sequence[Goal], solver: SolverRun) -> tuple[str, ...]:
    """For each goal that must be violated: which others cause that, and what bound could be met."""
    found = []
    for number, causes in solver.at_odds.items():
        if not (goal := goals[number]).met:
            others = "; ".join(f"{goals[k].structure} {goals[k].quantity}" for k in causes)
            cause = f"is at odds with: {others}" if others else "is beyond these beams and spots"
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
        bound = Bound("least", target.dose_per_fraction, 95)
        d95 = np.array([bound.figure(course.doses(points, own)) for own in scenarios])
        scenario, plan = divmod(int(d95.argmin()), len(plans))
        percent = float(100 * d95.min() / bound.level)
        found.append(
            WorstCoverage(target.structure, percent, str(scenarios[scenario]), plans[plan].number)
        )
    return RobustFigures(course.source, tuple(map(str, scenarios)), tuple(found))
