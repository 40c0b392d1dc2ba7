"""From a task to the problem's arrays.

A small structure gives the solver all its points, and a large one a sample. `corrected` holds some
weights against every point and the whole dose model, and mends what the problem hid.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import dose_for_bed
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.protocol import PlanSpec
from optimizer.problem.goals import GoalSpec
from optimizer.problem.objective import sample_size
from optimizer.problem.problem import BeamTerms, Constraint, DoseMap, Problem
from optimizer.problem.rows import RowBook
from optimizer.problem.task import Task


class Formulation:
    def __init__(self, task: Task, points: int) -> None:
        """`points` is the size of a sample."""
        self.task, self._points, self._book = task, points, RowBook()
        self._terms = task.objective.row_terms(self._book, points, task.scenarios)
        self._maps: dict[int, tuple[int, DoseMap]] = {}
        self._constraints = [
            self._constraint(number, goal)
            for number, goal in enumerate(task.goals)
            if len(goal.scenarios) > 1 or not goal.kind.startswith("robust")  # else only reported
        ]

    def _few_exempt(self, goal: GoalSpec) -> int | None:
        """For a goal that hangs on its few worst voxels, how many of them may break it."""
        count = goal.exempt_voxels
        return count if count is not None and count <= self._points / 10 else None

    def _sample(self, goal: GoalSpec, scenario: Scenario) -> Points:
        """Each scenario has other points. A limit on a few voxels always has a full sample: dose
        would slip between fewer points, and only those that press on it are read."""
        objective, turn = self.task.objective, self.task.scenarios.index(scenario)
        is_full = goal.alpha_beta is not None and goal.exempt_voxels is not None
        count = sample_size(self.task.settings.points if is_full else self._points, scenario)
        if goal.structure is None:
            return objective.shell.thinned(count / 2, turn)
        if goal.alpha_beta is None and scenario == NOMINAL:
            return objective.sample(goal.points, count)
        return goal.points.thinned(count / 3 if goal.kind == "mean" else count, turn)

    def _in_units(self, goal: GoalSpec, value: Floats | float) -> Floats:
        """A dose, or the equivalent dose of a BED."""
        objective = self.task.objective
        if goal.biology is None or goal.alpha_beta is None:
            return np.divide(value, objective.unit)
        quadratic = objective.mixes(goal.biology, goal.alpha_beta)[2]
        return dose_for_bed(value / (self.task.protocol.fractions * objective.unit), quadratic)

    def _with_rows(
        self, constraint: Constraint, points: Points, scenario: Scenario, group: int
    ) -> Constraint:
        goal, objective = self.task.goals[constraint.goal], self.task.objective
        x = y = objective.plain
        if goal.biology and goal.alpha_beta:
            x, y, _ = objective.mixes(goal.biology, goal.alpha_beta)
        rows, square_rows = (self._book.rows(points.mm, scenario, mix) for mix in (x, y))
        is_new = ~np.isin(rows, constraint.rows, kind="table")
        earlier = goal.earlier_bed(points.mm[is_new]) / (
            self.task.protocol.fractions * objective.unit
        )
        return replace(
            constraint,
            earlier=np.r_[constraint.earlier, earlier],
            rows=np.r_[constraint.rows, rows[is_new]],
            square_rows=np.r_[constraint.square_rows, square_rows[is_new]],
            group=np.r_[constraint.group, np.full(is_new.sum(), group)],
        )

    def _constraint(self, number: int, goal: GoalSpec) -> Constraint:
        samples = [self._sample(goal, scenario) for scenario in goal.scenarios]
        few, none, quadratic = self._few_exempt(goal), np.empty(0, np.int32), None
        if goal.biology and goal.alpha_beta:
            quadratic = self.task.objective.mixes(goal.biology, goal.alpha_beta)[2]
        constraint = Constraint(
            goal=number,
            priority=goal.priority,
            statistic=goal.bound.statistic,
            level=float(self._in_units(goal, goal.bound.level)),
            rows=none,
            square_rows=none,
            group=none,
            exempt=np.array([goal.bound.exempt(len(s)) if few is None else few for s in samples]),
            quadratic=quadratic,
            earlier=np.empty(0),
        )
        for group, (sample, scenario) in enumerate(zip(samples, goal.scenarios, strict=True)):
            constraint = self._with_rows(constraint, sample, scenario, group)
        return constraint

    def maps(self, beams: Sequence[int]) -> list[DoseMap]:
        count, lookups = self._book.count, self._book.lookups
        stale = [k for k in dict.fromkeys(beams) if self._maps.get(k, (None,))[0] != count]
        made = thread_map(lambda beam: (count, self.task.maps[beam].map(lookups)), stale)
        self._maps.update(zip(stale, made, strict=True))
        return [self._maps[beam][1] for beam in beams]

    def problem(self, plans: Sequence[PlanSpec]) -> Problem:
        used = [(number, beam) for number, plan in enumerate(plans) for beam in plan.beams]
        maps = zip(used, self.maps([beam for _, beam in used]), strict=True)
        return Problem(
            beams=tuple(BeamTerms(plan, own, self.task.spots[beam]) for (plan, beam), own in maps),
            counts=np.array([plan.fractions for plan in plans]),
            rows=self._book.count,
            terms=self._terms,
            constraints=tuple(self._constraints),
        )

    def _with_worst_points(self, constraint: Constraint, course: Course) -> Constraint:
        """Constraint generation: the worst voxels, and a sample of the others beyond the aim."""
        goal = self.task.goals[constraint.goal]
        bound, exempt = goal.bound, self._few_exempt(goal)
        if exempt is None or len(constraint.rows) == len(goal.scenarios) * goal.region.count:
            return constraint
        aim = bound.level * (1 - bound.sign * self.task.settings.margin)
        for group, scenario in enumerate(goal.scenarios):
            points = goal.worst_voxels(course, scenario, exempt + self._points, aim)
            misses = bound.miss(goal.values(course, points, scenario)).max(axis=0)
            worst = np.argsort(-misses, kind="stable")[: np.sum(misses > bound.miss(aim))]
            few, others = np.split(worst, [exempt + self._points // 40])
            for own in points.where(np.sort(few)), points.where(np.sort(others)):
                own = own if len(own) == len(few) else own.thinned(self._points // 8)
                constraint = self._with_rows(constraint, own, scenario, group)
        return constraint

    def _with_bias(self, constraint: Constraint, course: Course, doses: Floats) -> Constraint:
        goal = self.task.goals[constraint.goal]
        is_whole = len(constraint.rows) == len(goal.scenarios) * len(goal.points)
        if self._few_exempt(goal) is not None or (is_whole and goal.exempt_voxels is None):
            return constraint
        true = []
        for scenario in goal.scenarios:
            points, bound = goal.judged(course, scenario)
            true.append(self._in_units(goal, bound.figure(goal.values(course, points, scenario))))
        sampled = constraint.figures(constraint.values(doses, course.counts / course.counts.sum()))
        return replace(constraint, bias=np.transpose(true) - sampled)

    def _true_rows(self, course: Course) -> Floats:
        doses = np.zeros((len(course.counts), self._book.count), np.float32)
        for rows, points_mm, scenario, mix in self._book.lookups:
            for of_let, factor in ((False, mix[0]), (True, mix[1])):
                if factor:
                    doses[:, rows] += factor * course.physical(points_mm, scenario, of_let)
        return doses

    def corrected(self, plans: Sequence[PlanSpec], weights: Floats) -> tuple[Problem, Floats]:
        """A problem in which these weights meet and miss each goal as they do in the verdict, if
        its offset makes its rows those that are returned."""
        course = self.task.course(plans, weights)
        grown = [self._with_worst_points(own, course) for own in self._constraints]
        doses = self._true_rows(course)
        self._constraints = [self._with_bias(own, course, doses) for own in grown]
        return self.problem(plans), doses
