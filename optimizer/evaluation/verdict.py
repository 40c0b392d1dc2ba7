"""Each goal's figure, for the weights as they are exported."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dicom_bridge.anatomy.sampling import Points
from dicom_bridge.delivery.meterset import spot_bounds
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.plan.case import Case
from dicom_bridge.plan.planset import Goal, Plan, RobustFigures, WorstCoverage
from dicom_bridge.plan.protocol import Protocol
from dicom_bridge.plan.ranks import Rule
from dicom_bridge.plan.solving import SolverRun
from optimizer.problem.demands import Demand


class _Finding(NamedTuple):
    miss: float
    value: float
    plan: int
    point_mm: tuple[float, float, float]


def _find(demand: Demand, course: Course, points: Points, scenario: Scenario) -> _Finding:
    """The worst plan's figure, and its coldest or hottest point."""
    rule, values = demand.rule, demand.values(course, points, scenario)
    figures = rule.figure(values)
    plan = int(rule.miss(figures).argmax())
    place = values[plan].argmin() if rule.statistic == "least" else values[plan].argmax()
    x, y, z = points.where(np.array([place])).mm[0].round(2).tolist()
    return _Finding(float(rule.miss(figures[plan])), float(figures[plan]), plan, (x, y, z))


def _goal(demand: Demand, course: Course, plans: Sequence[Plan], with_errors: bool) -> Goal | None:
    points = demand.points_for(course)
    if not len(points):  # the targets fill the dose grid, so nothing lies outside them
        return None
    looked_at = course.uncertainty.scenarios if with_errors else demand.scenarios
    found = {scenario: _find(demand, course, points, scenario) for scenario in looked_at}
    held, worst = (max(own, key=lambda s: found[s].miss) for own in (demand.scenarios, looked_at))
    return Goal(
        *(demand.structure, demand.kind, demand.quantity, demand.unit),
        ">=" if demand.rule.statistic == "least" else "<=",
        demand.shown(demand.rule.level),
        demand.shown(found[held].value),
        scenario=str(held) if len(demand.scenarios) > 1 else None,
        plan=None if demand.alpha_beta else plans[found[held].plan].number,
        worst_mm=found[held].point_mm,
        worst_value=demand.shown(found[worst].value) if with_errors else None,
        worst_scenario=str(worst) if with_errors else None,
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


def judge(
    protocol: Protocol, asked: Sequence[Demand], course: Course, plans: Sequence[Plan]
) -> tuple[Goal, ...]:
    goals = (_goal(demand, course, plans, protocol.robustness is not None) for demand in asked)
    return (*filter(None, goals), *_spot_goals(course.uncertainty.case, protocol, plans))


def _attainable(goal: Goal) -> str:
    """The figure that was reached, rounded to three digits so that it still holds."""
    step = 10.0 ** (math.floor(math.log10(max(goal.reached, 1e-9))) - 2)
    whole = math.ceil if goal.relation == "<=" else math.floor
    return f"{whole(goal.reached / step) * step:.3g} {goal.unit}".replace(" %", "%")


def conflicts(goals: Sequence[Goal], solver: SolverRun) -> tuple[str, ...]:
    """For each goal that gave way: which others it gave way to, and what bound could be met."""
    found = []
    for number, pressing in solver.at_odds.items():
        if not (goal := goals[number]).met:
            others = "; ".join(f"{goals[k].structure} {goals[k].quantity}" for k in pressing)
            cause = f"is at odds with: {others}" if others else "is beyond these beams and spots"
            found.append(
                f"{goal.structure} {goal.quantity} {cause}. "
                f"With the other goals as reached, a bound of {_attainable(goal)} can be met."
            )
    return tuple(found)


def robust_figures(
    protocol: Protocol, course: Course, plans: Sequence[Plan]
) -> RobustFigures | None:
    case, scenarios = course.uncertainty.case, course.uncertainty.scenarios
    if len(scenarios) == 1 or not (protocol.targets or protocol.robustness):
        return None
    found = []
    for target in protocol.targets:
        points_mm = case.points(target.structure, protocol.judge_on).mm
        rule = Rule("least", target.dose_per_fraction, 95)
        d95 = np.array([rule.figure(course.doses(points_mm, own)) for own in scenarios])
        scenario, plan = divmod(int(d95.argmin()), len(plans))
        percent = float(100 * d95.min() / rule.level)
        found.append(
            WorstCoverage(target.structure, percent, str(scenarios[scenario]), plans[plan].number)
        )
    return RobustFigures(course.uncertainty.source, tuple(map(str, scenarios)), tuple(found))
