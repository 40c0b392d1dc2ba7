"""From a task to the problem's arrays.

The solver starts with a sample of each structure. `checked` measures some weights as the verdict
will, and mends what the sample hid.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dicom_bridge.anatomy.points import Points, millimetres
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.goals.measuring import Measurer
from dicom_bridge.goals.spec import GoalSpec, Measurement, PointGoal, PooledGoal
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.protocol import PlanSpec
from optimizer.problem.constraint import Constraint
from optimizer.problem.problem import BeamTerms, DoseMap, Problem
from optimizer.problem.rows import RowBook, in_units
from optimizer.problem.samples import Sampler
from optimizer.problem.task import Task

_FEW_POINTS = 10  # a sample cannot measure a volume in which it has fewer
_MOST_GROWTH = 4  # of a sample, at one check
_WORST_SCENARIOS = 2  # in which a check adds a point of a voxel-wise goal
# Each check gives a voxel-wise goal a few points that break its bound. They would set the sample's
# figure and not the structure's, so the bias would swing from check to check. That figure therefore
# leaves out this share more than the goal does. The points are still held to the bound.
_STRAGGLERS = 0.1


class Formulation:
    def __init__(self, task: Task, points: int) -> None:
        """`points` is the size of the sample of 100 cc."""
        self.task, self._book = task, RowBook()
        self._sampler = Sampler(task.settings, points, errors=len(task.scenarios) - 1)
        self._terms, self._course_terms = task.objective.row_terms(
            self._book, self._sampler, task.scenarios
        )
        self._maps: dict[int, DoseMap] = {}
        self._depths_mm = dict.fromkeys(task.maps, np.empty(0, np.float32))  # of each map's rows
        self._dense_samples: dict[int, Points] = {}  # by the number of a voxel-wise goal
        self._measured: tuple[Floats, Measurer] | None = None  # see `figures`
        # In an order of their own, so that the order of the protocol's tables changes nothing
        goals = sorted(enumerate(task.goals), key=lambda pair: _sort_key(pair[1]))
        self.constraints = [
            self._constraint(number, goal, key)
            for (number, goal), key in zip(goals, _keys(goal for _, goal in goals), strict=True)
            if len(task.scenarios) > 1 or not goal.is_only_for_errors
        ]
        self.sample_sizes = [len(constraint.group) for constraint in self.constraints]

    def scenarios_of(self, goal: GoalSpec) -> tuple[Scenario, ...]:
        return self.task.scenarios if goal.is_robust else (NOMINAL,)

    def _constraint(self, number: int, goal: GoalSpec, key: str) -> Constraint:
        """A bound on points of an organ always has a full sample: dose would slip between fewer
        points, and only the active ones are read."""
        task, sampler = self.task, self._sampler
        region = task.case.region(goal.structure, task.protocol.judge_on, goal.without)
        exempt_cc = goal.exempt_cc(region.volume_cc) if isinstance(goal, PointGoal) else 0.0
        is_on_organ = goal.structure not in (None, *(t.structure for t in task.protocol.targets))
        full = replace(sampler, points=task.settings.points)
        exempt_points = exempt_cc / region.volume_cc * full.count(region.volume_cc)
        is_local = isinstance(goal, PointGoal) and exempt_points < _FEW_POINTS
        if is_on_organ and isinstance(goal, PointGoal):
            sampler = full
        constraint = Constraint(
            goal=goal,
            number=number,
            key=key,
            unit_gy=task.objective.unit,
            rows=np.empty((len(goal.quantity.mixes), 0), np.int32),
            scenario=np.empty(0, int),
            points_mm=np.empty((0, 3)),
            point_cc=np.empty(0),
            earlier=np.empty(0),
            exempt_cc=exempt_cc,
            is_local=is_local,
            margin=task.settings.margin * (2 if is_local or goal.is_voxelwise else 1),
        )
        is_sparse = isinstance(goal, PooledGoal) and goal.needs_few_points
        if goal.is_voxelwise and not is_local:  # checks add the points that come near its bound
            self._dense_samples[number] = dense = region.sample(len(region.points))
            first = dense.thinned(sampler.count(region.volume_cc, is_sparse=True))
            constraint = replace(constraint, stragglers_cc=_STRAGGLERS * exempt_cc)
            return self._with_points(constraint, 0, first.mm, first.grid.voxel_cc)[0]
        for scenario in range(len(self.scenarios_of(goal))):
            if goal.structure is None:  # hot spots begin beside the targets
                sample = task.objective.shell_sample(sampler, scenario)
            else:
                sample = sampler.of(region, scenario, is_sparse)
            point_cc = region.volume_cc / max(1, len(sample))
            constraint = self._with_points(constraint, scenario, sample.mm, point_cc)[0]
        return constraint

    def _with_points(
        self, constraint: Constraint, scenario: int, points_mm: Floats, point_cc: Floats | float
    ) -> tuple[Constraint, Indices]:
        """A constraint that has these points too, and their places among its points."""
        quantity, count = constraint.goal.quantity, len(constraint.scenario)
        mixes = (in_units(mix, constraint.unit_gy) for mix in quantity.mixes)
        error = self.task.scenarios[scenario]
        rows = np.array([self._book.rows(points_mm, error, mix) for mix in mixes])
        place_of_row = np.full(self._book.count, -1)
        place_of_row[constraint.rows[0]] = np.arange(count)
        first = np.sort(np.unique(rows[0], return_index=True)[1])
        if (new := first[place_of_row[rows[0, first]] < 0]).size:
            place_of_row[rows[0, new]] = count + np.arange(len(new))
            earlier = quantity.earlier(points_mm[new])
            constraint = replace(
                constraint,
                rows=np.hstack([constraint.rows, rows[:, new]]),
                scenario=np.r_[constraint.scenario, np.full(len(new), scenario)],
                points_mm=np.vstack([constraint.points_mm, points_mm[new]]),
                point_cc=np.r_[constraint.point_cc, np.broadcast_to(point_cc, len(points_mm))[new]],
                earlier=np.r_[
                    constraint.earlier, np.zeros(len(new)) if earlier is None else earlier
                ],
            )
        return constraint, place_of_row[rows[0]]

    def _with_listed_points(
        self, constraint: Constraint, scenarios: Indices, points_mm: Floats, point_cc: Floats
    ) -> tuple[Constraint, Indices]:
        """As `_with_points`, with a scenario for each point."""
        places = np.empty(len(scenarios), int)
        for scenario in np.unique(scenarios).tolist():
            chosen = scenarios == scenario
            points = points_mm[chosen], point_cc[chosen]
            constraint, places[chosen] = self._with_points(constraint, scenario, *points)
        return constraint, places

    def add_points(
        self, number: int, scenarios: Indices, points_mm: Floats, point_cc: Floats
    ) -> Indices:
        """Give one of the constraints an earlier solve's points. Returns their places."""
        before = self.constraints[number]
        constraint, places = self._with_listed_points(before, scenarios, points_mm, point_cc)
        is_sample = not (constraint.is_local or constraint.goal.is_voxelwise)
        self.constraints[number] = constraint.evenly_weighted(before) if is_sample else constraint
        return places

    def maps(self, beams: Sequence[int]) -> list[DoseMap]:
        """Only the rows that a beam's map lacks are traced."""

        def renew(beam: int) -> None:
            known, depths = self._depths_mm[beam], self.task.model.beam(beam).depths
            self._depths_mm[beam] = np.r_[known, depths.at(points_mm[len(known) :])]
            self._maps[beam] = self.task.maps[beam].map(lookups, self._depths_mm[beam])

        if stale := [k for k in dict.fromkeys(beams) if len(self._depths_mm[k]) < self._book.count]:
            lookups, points_mm = self._book.lookups(), self._book.points_mm()
            thread_map(renew, stale)
        return [self._maps[beam] for beam in beams]

    def problem(self, plans: Sequence[PlanSpec]) -> Problem:
        used = [(number, beam) for number, plan in enumerate(plans) for beam in plan.beams]
        maps = self.maps([beam for _, beam in used])
        return Problem(
            beams=tuple(
                BeamTerms(plan, dose_map, self.task.spots[beam])
                for (plan, beam), dose_map in zip(used, maps, strict=True)
            ),
            counts=np.array([plan.fractions for plan in plans]),
            rows=self._book.count,
            terms=self._terms,
            course_terms=self._course_terms,
            max_layers=self.task.protocol.delivery.max_layers,
            constraints=tuple(self.constraints),
        )

    def _violating(self, constraint: Constraint, measured: Measurement) -> tuple[Floats, Floats]:
        """Of the points that are beyond the solver's aim and not exempt, the worst in each cube of
        a lattice, with the volume that it stands for. Many points in one place would make the
        u-step stiff."""
        misses = constraint.goal.miss(measured.values)
        is_exempt = misses > constraint.goal.miss(measured.figures)[:, None]
        misses = np.where(is_exempt, -np.inf, misses).max(axis=0)
        beyond = np.flatnonzero(misses > -constraint.margin)
        points_mm = millimetres(measured.where)[beyond[np.argsort(-misses[beyond], kind="stable")]]
        cubes = np.floor(points_mm / self.task.settings.added_spacing_mm).astype(np.int64)
        keys = cubes @ [1, 1 << 20, 1 << 40]
        _, worst, counts = np.unique(keys, return_index=True, return_counts=True)
        chosen = np.argsort(worst)[: int(self._sampler.points * self.task.settings.sparse_share)]
        return points_mm[worst[chosen]], counts[chosen] * measured.point_cc

    def _with_larger_samples(
        self, constraint: Constraint, measurer: Measurer, doses: Floats
    ) -> Constraint:
        """A bias beyond the margin shows that the solver fits the sample and not the structure. In
        each scenario where that matters, the sample grows by about the ratio of the two."""
        goal, region, grown = constraint.goal, measurer.region(constraint.goal), constraint
        true, values = self._true_and_sampled(constraint, measurer, doses)
        margin = constraint.margin * constraint.level
        is_near = goal.sign * (true - constraint.level) > -2 * margin
        biases = np.where(is_near, goal.sign * (true - constraint.figures(values)), 0).max(axis=0)
        for scenario in np.flatnonzero(biases > margin).tolist():
            count = len(constraint.groups[scenario])
            most = min(self._sampler.most(scenario), len(region.points))
            if count < most:
                factor = max(2, min(biases[scenario] / margin, _MOST_GROWTH, most / count))
                more = region.sample((factor - 1) * count, turn=count + scenario)
                grown = self._with_points(grown, scenario, more.mm, 0.0)[0]
        return constraint if grown is constraint else grown.evenly_weighted(constraint)

    def _in_worst_scenarios(
        self, constraint: Constraint, measurer: Measurer, points_mm: Floats, point_cc: Floats
    ) -> Constraint:
        """For a voxel-wise goal: each point in its worst scenarios, if near the bound there."""
        goal = constraint.goal
        misses = measurer.misses(goal, self.scenarios_of(goal), points_mm)
        worst = np.argsort(-misses, axis=0, kind="stable")[:_WORST_SCENARIOS]
        is_near = np.take_along_axis(misses, worst, axis=0) > -self.task.settings.band / 2
        points = np.nonzero(is_near)[1]
        listed = worst[is_near], points_mm[points], point_cc[points]
        return self._with_listed_points(constraint, *listed)[0]

    def _with_points_near_bound(self, constraint: Constraint, measurer: Measurer) -> Constraint:
        """For a voxel-wise goal that exempts a volume. So many points end on its bound that the
        solver would fit a thin sample, and not the structure. Its sample is therefore as dense as
        the verdict's points, and it gets the part that is near the bound."""
        goal, points = constraint.goal, self._dense_samples[constraint.number]
        values = goal.values(measurer.course, self.scenarios_of(goal), points)
        near_mm = points.mm[goal.miss(values).max(axis=0) > -self.task.settings.band / 2]
        point_cc = np.full(len(near_mm), points.grid.voxel_cc)
        return self._in_worst_scenarios(constraint, measurer, near_mm, point_cc)

    def _with_violating_points(
        self, constraint: Constraint, measurer: Measurer, doses: Floats
    ) -> Constraint:
        """Constraint generation."""
        goal = constraint.goal
        if constraint.is_pooled:
            return constraint
        if not constraint.is_local and goal.is_voxelwise:
            return self._with_points_near_bound(constraint, measurer)
        if not constraint.is_local:
            return self._with_larger_samples(constraint, measurer, doses)
        groups = goal.held_in(self.task.scenarios)
        for number, measured in enumerate(measurer.measure_each(goal, groups)):
            violating = self._violating(constraint, measured)
            if len(groups[number]) > 1:
                constraint = self._in_worst_scenarios(constraint, measurer, *violating)
            else:
                constraint = self._with_points(constraint, number, *violating)[0]
        return constraint

    def _true_figures(self, constraint: Constraint, measurer: Measurer) -> Floats:
        """The whole structure's, by row and group."""
        goal = constraint.goal
        measurements = measurer.measure_each(goal, goal.held_in(self.task.scenarios))
        return constraint.in_units(np.transpose([measured.figures for measured in measurements]))

    def _true_and_sampled(
        self, constraint: Constraint, measurer: Measurer, doses: Floats
    ) -> tuple[Floats, Floats]:
        """The whole structure's figures, and the constraint's values."""
        shares = measurer.course.counts / measurer.course.counts.sum()
        return self._true_figures(constraint, measurer), constraint.values(doses, shares)

    def _with_bias(
        self, constraint: Constraint, measurer: Measurer, doses: Floats, is_held: Mask
    ) -> Constraint:
        true, values = self._true_and_sampled(constraint, measurer, doses)
        constraint = constraint.with_holes(values, true, is_held)
        return replace(constraint, bias=true - constraint.figures(values))

    def _true_rows(self, course: Course, first_row: int = 0) -> Floats:
        doses = np.zeros((len(course.counts), self._book.count), np.float32)
        for rows, points_mm, scenario, mix in self._book.lookups(first_row):
            for of_let, factor in ((False, mix[0]), (True, mix[1])):
                if factor:
                    doses[:, rows] += factor * course.physical(points_mm, scenario, of_let)
        return doses[:, first_row:]

    def _measurer(self, plans: Sequence[PlanSpec], weights: Floats) -> Measurer:
        """It holds much memory, so one that `figures` has left is handed out only once."""
        measured, self._measured = self._measured, None
        if measured and np.array_equal(measured[0], weights):
            return measured[1]
        course = self.task.course(plans, self.task.by_beam(plans, weights))
        return Measurer(course, self.task.protocol.judge_on)

    def figures(self, plans: Sequence[PlanSpec], weights: Floats) -> list[float]:
        """Each constraint's, as the verdict will find it and in the units of its level. A check of
        the same weights that follows need not measure again."""
        measurer = self._measurer(plans, weights)
        self._measured = weights, measurer
        return [
            each.goal.sign * float((each.goal.sign * self._true_figures(each, measurer)).max())
            for each in self.constraints
        ]

    def checked(
        self, plans: Sequence[PlanSpec], weights: Floats, held: Sequence[Mask]
    ) -> tuple[Problem, Floats]:
        """A problem in which these weights meet and miss each goal as they do in the verdict, if
        its offset makes its rows those that are returned. `held` has each goal's `is_held`."""
        measurer = self._measurer(plans, weights)
        doses = self._true_rows(measurer.course)
        grown = [self._with_violating_points(each, measurer, doses) for each in self.constraints]
        doses = np.hstack([doses, self._true_rows(measurer.course, first_row=doses.shape[1])])
        self.constraints = [
            self._with_bias(constraint, measurer, doses, is_held)
            for constraint, is_held in zip(grown, held, strict=True)
        ]
        return self.problem(plans), doses


def _keys(goals: Iterable[GoalSpec]) -> Iterator[str]:
    """Each one's structure and label. Two limits may share those, and are then numbered."""
    seen = Counter[str]()
    for goal in goals:
        seen[name := f"{goal.name}: {goal.label}"] += 1
        yield name if seen[name] == 1 else f"{name} ({seen[name]})"


def _sort_key(goal: GoalSpec) -> tuple[int, str, str, float]:
    return goal.priority, goal.name, goal.label, goal.level
