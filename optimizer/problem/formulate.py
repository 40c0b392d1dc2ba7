"""From a case and a protocol to the problem's arrays.

A small structure gives the solver all its points, and a large one a sample. `audit` then holds a
solution against all the points, and corrects the problem for what the sample hid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dicom_bridge.anatomy.sampling import Points
from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.plan.protocol import PlanSpec
from optimizer.problem.demands import Demand, OutsideDemand
from optimizer.problem.objective import Objective
from optimizer.problem.problem import Bound, PlanMatrix, Problem, SpotTerms
from optimizer.problem.rows import RowBook
from optimizer.problem.sampled_map import SampledMap
from optimizer.problem.samples import Samples
from optimizer.problem.task import Task
from optimizer.settings import Detail


@dataclass(frozen=True, eq=False)
class _Watch:
    """A bound, and what the audit needs to know of it."""

    bound: Bound
    demand: Demand
    scenarios: tuple[Scenario, ...]
    is_complete: bool
    exempt: int | None  # see `Samples.exempt`

    @property
    def counted(self) -> Bound:
        """The bound, exempting as many points of its rows as the goal does of the structure."""
        rule = self.bound.rule
        if self.exempt is None or rule.statistic == "least":
            return self.bound
        percent = 100 * (self.exempt + 0.5) / len(self.bound.rows) if self.exempt else 0.0
        return replace(self.bound, rule=replace(rule, percent=percent))


class Formulation:
    def __init__(self, task: Task, detail: Detail) -> None:
        self.task, self.detail, self.book = task, detail, RowBook()
        self.samples = Samples(task, detail)
        self._objective = Objective(self.samples, self.book)
        self._maps: dict[tuple[int, tuple[int, ...]], SampledMap] = {}
        found = (own for k, demand in enumerate(task.demands) for own in self._bounds(k, demand))
        self._watches = [watch for watch in found if watch.bound.rows.size]

    def _rows(self, demand: Demand, points: Points, scenario: Scenario) -> Indices:
        """One row of numbers; or two, for x and y, if the RBE varies."""
        biology, plain = demand.biology, (self.task.protocol.biology.rbe, 0.0)
        varies = biology is not None and biology.needs_let
        mixes = biology.coefficients(demand.alpha_beta) if biology and varies else [plain]
        return np.array([self.book.rows(points.mm, scenario, mix) for mix in mixes])

    def _bounds(self, goal: int, demand: Demand) -> Iterator[_Watch]:
        """A rule on every point is one bound in all scenarios. Any other has one for each."""
        if demand.kind.startswith("robust") and len(demand.scenarios) == 1:
            return  # it is only to be reported
        exempt, is_outside = self.samples.exempt(demand), isinstance(demand, OutsideDemand)
        for group in [demand.scenarios] if exempt == 0 else [(own,) for own in demand.scenarios]:
            samples = {own: self.samples.of(demand, own) for own in group if not is_outside}
            parts = [self._rows(demand, points, own) for own, points in samples.items()]
            rows = np.hstack(parts) if parts else self._objective.shell[None]
            bound = Bound(demand.rule, rows[0], demand.standing, goal)
            if demand.biology and demand.alpha_beta and len(rows) == 2:
                bound = replace(bound, quadratic=1 / demand.alpha_beta, square_rows=rows[1])
            elif demand.biology:
                bound = replace(bound, quadratic=demand.biology.quadratic(demand.alpha_beta))
            elif self.task.uncertainty.is_estimated(group[-1]):
                weights, is_floor = self.task.settings.weights, demand.rule.statistic == "least"
                allowance = weights.coverage_allowance if is_floor else weights.maximum_allowance
                bound = replace(bound, allowance=allowance)
            is_complete = all(points is demand.points for points in samples.values())
            yield _Watch(bound, demand, group, is_complete and not is_outside, exempt)

    def plan(self, beams: tuple[int, ...], fractions: int) -> PlanMatrix:
        key = self.book.count, beams
        if key not in self._maps:
            columns = self.task.columns(beams)
            self._maps[key] = SampledMap(
                self.task.uncertainty, tuple(self.book.lookups), columns, self._objective.roughness
            )
        unit_cc = self._objective.unit_cc
        spots = SpotTerms.join([self.task.prices.of_beam(beam) for beam in beams])
        spots = replace(spots, cost=spots.cost / unit_cc, ridge=spots.ridge / unit_cc)
        return PlanMatrix(self._maps[key], spots, fractions)

    def problem(self, plans: Sequence[PlanSpec]) -> Problem:
        matrices = tuple(self.plan(plan.beams, plan.fractions) for plan in plans)
        bounds = tuple(watch.counted for watch in self._watches)
        return Problem(matrices, self._objective.row_terms(), bounds)

    def _corrected(self, watch: _Watch, course: Course, doses: Floats) -> Bound:
        """A rule on the worst points gains those that come near it, if it lacked one that counts.
        Any other rule learns how far the figure of its sample is from the true one."""
        bound, demand, settings = watch.bound, watch.demand, self.task.settings
        rule, points = demand.rule, demand.points_for(course)
        values = {own: demand.values(course, points, own) for own in watch.scenarios}
        if watch.exempt is None:
            sampled = rule.figure(bound.values(doses, course.counts))
            true = rule.figure(values[watch.scenarios[0]])
            ratio = np.divide(true, sampled, np.ones(len(true)), where=sampled > 0.2 * rule.level)
            return replace(bound, bias=np.clip(ratio, 0.5, 2))
        seen = max(0.0, watch.counted.miss(doses, course.counts))
        if not len(points) or all(
            rule.miss(rule.figure(own)).max() <= seen + 1e-4 for own in values.values()
        ):
            return bound
        misses = {own: rule.miss(values[own]).max(axis=0) for own in values}
        within = settings.watch_from * (1 if demand.alpha_beta is None else 3)
        rows = [np.array([own for own in (bound.rows, bound.square_rows) if own is not None])]
        for scenario, own in misses.items():
            worst = np.argsort(-own, kind="stable")[: self.detail.limit // len(misses) * 2]
            rows.append(
                self._rows(demand, points.where(np.sort(worst[own[worst] > -within])), scenario)
            )
        joined = np.unique(np.hstack(rows), axis=1)
        return replace(bound, rows=joined[0], square_rows=joined[1] if len(joined) == 2 else None)

    def audit(
        self, plans: Sequence[PlanSpec], weights: list[Floats], doses: Floats
    ) -> Problem | None:
        """The problem, corrected in the light of these weights and their `doses` in its rows.
        None if it holds all the points already."""
        task = self.task
        if all(watch.is_complete for watch in self._watches):
            return None
        course = task.course(plans, weights)
        self._watches = [
            own if own.is_complete else replace(own, bound=self._corrected(own, course, doses))
            for own in self._watches
        ]
        return self.problem(plans)
