"""From a case and a protocol to the problem's arrays.

A small structure gives the solver all its points, and a large one a sample. `audit` then holds a
solution against all the points, and corrects the problem for what the sample hid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.course import Course
from dicom_bridge.grid import resample_nearest
from dicom_bridge.protocol import PlanSpec
from dicom_bridge.ranks import exempt_count
from dicom_bridge.sampling import Points
from dicom_bridge.scenarios import NOMINAL, Scenario
from optimizer.asked.demands import Demand, OutsideDemand
from optimizer.asked.problem import Bound, PlanMatrix, Problem, RowTerms, SpotTerms
from optimizer.asked.roughness import Roughness
from optimizer.asked.rows import RowBook
from optimizer.asked.sampled_map import SampledMap
from optimizer.asked.task import Task
from optimizer.settings import Detail


@dataclass(frozen=True, eq=False)
class _Watch:
    """A bound, and what the audit needs to know of it."""

    bound: Bound
    demand: Demand
    scenarios: tuple[Scenario, ...]
    is_complete: bool
    exempt: int | None  # see `Formulation._exempt`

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
        self._plain = task.protocol.biology.rbe, 0.0
        self._maps: dict[tuple[int, tuple[int, ...]], SampledMap] = {}
        # Rows, their term's name, and what it gains there; weights are still in cc
        self._additions: list[tuple[Indices, str, Floats | float]] = []
        self._add_targets()
        self._unit_cc = task.prices.target_cc / self.book.count
        self._roughness = self._price_roughness()
        self._shell = self._add_shells()
        self._add_organs()
        self._watches = [w for k, own in enumerate(task.demands) for w in self._bounds(k, own)]

    def _add(self, rows: Indices, **terms: Floats | float) -> None:
        self._additions += [(rows, name, values) for name, values in terms.items()]

    def _add_targets(self) -> None:
        """Beside a higher level, a lower one is allowed the step that dose needs to fall."""
        case, judge_on, weights = (
            self.task.case,
            self.task.protocol.judge_on,
            self.task.settings.weights,
        )
        for number, target in enumerate(self.task.levels):
            whole, dose = case.points(target.structure, judge_on), target.dose_per_fraction
            coverage = next(d for d in self.task.demands if d.points is whole)
            sample = self._sample(coverage, NOMINAL)
            volume_cc, cap = whole.volume_cc / len(sample), weights.hot_from * dose
            for higher in self.task.levels[:number]:
                sample = sample.where(~sample.inside(case.anatomy.find(higher.structure)[0]))
            caps = np.full(len(sample), cap)
            for higher in self.task.levels[:number]:
                away_mm, _ = KDTree(case.points(higher.structure, judge_on).mm).query(sample.mm)
                fallen = weights.hot_from - weights.step_per_mm * away_mm
                caps = np.maximum(caps, higher.dose_per_fraction * fallen)
            pull = volume_cc * np.where(caps > cap, weights.step_pull, 1)
            rows = self.book.rows(sample.mm, NOMINAL, self._plain)
            self._add(rows, pull=pull, aim=dose, push=weights.hot * volume_cc, cap=caps)

    def _price_roughness(self) -> Roughness | None:
        """On the dose grid nothing is asked of the dose between the points, so there is none."""
        protocol, weights = self.task.protocol, self.task.settings.weights
        if protocol.judge_on != "patient":
            return None
        near = self.task.prices.within(weights.rough_mm)
        per_voxel = protocol.biology.rbe**2 * near.grid.voxel_cc / self._unit_cc
        return Roughness(near, weights.bends * per_voxel, weights.ripple * per_voxel)

    def _add_shells(self) -> Indices:
        weights, emphasis = self.task.settings.weights, self.task.protocol.objective.conformity
        in_all, found = max(1, sum(len(shell) for shell, _ in self.task.shells)), []
        for shell, dose in self.task.shells:
            sample = shell.thinned(self.detail.shell * len(shell) / in_all)
            found.append(self.book.rows(sample.mm, NOMINAL, self._plain))
            push = emphasis * weights.shell * shell.volume_cc / max(1, len(sample))
            self._add(found[-1], push=push, cap=weights.shell_from * dose)
        return np.concatenate(found)

    def _evenly(self, points: Points, most: int) -> Points:
        """A sample for a mean or a volume. A large structure's points are the dose grid's own,
        each of which needs one row of the matrix, and not 64."""
        if len(points) > self.task.settings.detail.limit:
            grid = self.task.case.dose_grid
            own = Points(grid, np.flatnonzero(resample_nearest(points.mask(), points.grid, grid)))
            points = own if len(own) >= most else points
        return points.thinned(most)

    def _add_organs(self) -> None:
        """The quadratic part of their BED. The linear part is in the spots' prices."""
        biology, unit = self.task.protocol.biology, self.task.levels[0].dose_per_fraction
        for organ in self.task.prices.spared:
            sample = self._evenly(organ.points, self.detail.spared)
            mix, quadratic = biology.coefficients(organ.alpha_beta)[1], 1 / organ.alpha_beta
            if not biology.needs_let:
                mix, quadratic = self._plain, biology.quadratic(organ.alpha_beta)
            rows = self.book.rows(sample.mm, NOMINAL, mix)
            self._add(rows, organ_squares=organ.share * quadratic / len(sample))
            for target in self.task.levels:
                outside = ~sample.inside(self.task.case.anatomy.find(target.structure)[0])
                sample, rows = sample.where(outside), rows[outside]
            pull = organ.price * quadratic * unit * organ.priced.volume_cc / max(1, len(sample))
            self._add(rows, pull=pull)

    def _most(self, demand: Demand, scenario: Scenario) -> int:
        detail, is_nominal = self.detail, scenario == NOMINAL
        if demand.alpha_beta is None or demand.kind == "min_bed":
            share = max(0.1, demand.points.volume_cc / self.task.prices.target_cc)
            share = 1 if isinstance(demand, OutsideDemand) else share
            return int(share * (detail.target if is_nominal else detail.scenario))
        return detail.limit if is_nominal else detail.limit // 6

    def _exempt(self, demand: Demand) -> int | None:
        """How many points may break a rule that hangs on its few worst ones. None for others."""
        rule = demand.rule
        if rule.statistic != "most":
            return 0 if rule.binds_every_point else None
        count = exempt_count(rule.percent, len(demand.points))
        return count if count <= self._most(demand, demand.scenarios[-1]) / 10 else None

    def _sample(self, demand: Demand, scenario: Scenario) -> Points:
        points, most = demand.points, self._most(demand, scenario)
        turn = self.task.scenarios.index(scenario)
        if len(points) <= most or demand.alpha_beta is None or demand.kind == "min_bed":
            return points.thinned(most, turn)
        if self._exempt(demand) is None:
            return self._evenly(points, most)
        # A maximum is most likely beside the targets, but a beam's entrance can hold it too.
        nearest = np.argsort(self.task.prices.distance_mm(points), kind="stable")[: 2 * most]
        near = points.where(np.sort(nearest)).thinned(0.7 * most, turn)
        return Points(points.grid, np.union1d(near.voxels, points.thinned(0.3 * most, turn).voxels))

    def _rows(self, demand: Demand, points: Points, scenario: Scenario) -> Indices:
        """One row of numbers; or two, for x and y, if the RBE varies."""
        biology = demand.biology
        varies = biology is not None and biology.needs_let
        mixes = biology.coefficients(demand.alpha_beta) if biology and varies else [self._plain]
        return np.array([self.book.rows(points.mm, scenario, mix) for mix in mixes])

    def _bounds(self, goal: int, demand: Demand) -> Iterator[_Watch]:
        """A rule on every point is one bound in all scenarios. Any other has one for each."""
        if demand.kind.startswith("robust") and len(demand.scenarios) == 1:
            return  # it is only to be reported
        exempt, is_outside = self._exempt(demand), isinstance(demand, OutsideDemand)
        for group in [demand.scenarios] if exempt == 0 else [(own,) for own in demand.scenarios]:
            samples = {own: self._sample(demand, own) for own in group if not is_outside}
            parts = [self._rows(demand, points, own) for own, points in samples.items()]
            rows = np.hstack(parts) if parts else self._shell[None]
            bound = Bound(demand.rule, rows[0], demand.standing, goal)
            if demand.biology and demand.alpha_beta and len(rows) == 2:
                bound = replace(bound, quadratic=1 / demand.alpha_beta, square_rows=rows[1])
            elif demand.biology:
                bound = replace(bound, quadratic=demand.biology.quadratic(demand.alpha_beta))
            elif demand.kind == "robust_coverage" and self.task.uncertainty.is_estimated(group[-1]):
                bound = replace(bound, allowance=self.task.settings.weights.estimate_allowance)
            is_complete = all(points is demand.points for points in samples.values())
            yield _Watch(bound, demand, group, is_complete and not is_outside, exempt)

    def _row_terms(self) -> RowTerms:
        names = "pull", "aim", "push", "cap", "organ_squares"
        terms = {name: np.zeros(self.book.count) for name in names}
        for rows, name, values in self._additions:
            terms[name][rows] += values / self._unit_cc if name in ("pull", "push") else values
        return RowTerms(**terms, height=self.book.heights)

    def plan(self, beams: tuple[int, ...], fractions: int) -> PlanMatrix:
        key = self.book.count, beams
        if key not in self._maps:
            columns = self.task.columns(beams)
            self._maps[key] = SampledMap(
                self.task.uncertainty, tuple(self.book.lookups), columns, self._roughness
            )
        spots = SpotTerms.join([self.task.prices.of_beam(beam) for beam in beams])
        spots = replace(spots, cost=spots.cost / self._unit_cc, ridge=spots.ridge / self._unit_cc)
        return PlanMatrix(self._maps[key], spots, fractions)

    def problem(self, plans: Sequence[PlanSpec]) -> Problem:
        matrices = tuple(self.plan(plan.beams, plan.fractions) for plan in plans)
        bounds = tuple(watch.counted for watch in self._watches if watch.bound.rows.size)
        return Problem(matrices, self._row_terms(), bounds)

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
        seen = max(0.0, watch.counted.miss(doses, course.counts)) if bound.rows.size else 0.0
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
