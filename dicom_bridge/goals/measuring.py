"""A course's figures for its goals, in the whole of each structure."""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import chain

import numpy as np

from dicom_bridge.anatomy.regions import Region
from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import ScenarioGroup
from dicom_bridge.goals.spec import GoalSpec, Measurement


class Measurer:
    """Goals that differ only in their bound, such as a robust one and its nominal twin, share a
    measurement."""

    def __init__(self, course: Course, judge_on: JudgeOn) -> None:
        self.course = course
        self._judge_on: JudgeOn = judge_on
        self._known: dict[Hashable, Measurement] = {}

    def region(self, goal: GoalSpec) -> Region:
        return self.course.case.region(goal.structure, self._judge_on, goal.without)

    def measure(self, goal: GoalSpec, group: ScenarioGroup) -> Measurement:
        region, quantity = self.region(goal), goal.quantity
        key = region, quantity.name, quantity.mixes, goal.statistic(region.volume_cc), group
        if key not in self._known:
            self._known[key] = goal.measure(region, partial(goal.values, self.course, group))
        return self._known[key]

    def measure_each(self, goal: GoalSpec, groups: Sequence[ScenarioGroup]) -> list[Measurement]:
        self.course.prefetch(self.region(goal).points, list(chain.from_iterable(groups)))
        return [self.measure(goal, group) for group in groups]

    def misses(self, goal: GoalSpec, group: ScenarioGroup, points_mm: Floats) -> Floats:
        """The worst plan's, by scenario and point."""
        values = goal.quantity.in_scenarios(self.course, points_mm, group)
        return np.array([goal.miss(in_scenario).max(axis=0) for in_scenario in values])
