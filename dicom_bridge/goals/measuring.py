"""A course's figures for its goals, in the whole of each structure."""

from collections.abc import Hashable
from functools import partial

from dicom_bridge.anatomy.regions import Region
from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import Scenario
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

    def measure(self, goal: GoalSpec, scenario: Scenario) -> Measurement:
        region, quantity = self.region(goal), goal.quantity
        key = region, quantity.name, quantity.mixes, goal.statistic(region.volume_cc), scenario
        if key not in self._known:
            values = partial(quantity.at, self.course, scenario=scenario)
            self._known[key] = goal.measure(region, values)
        return self._known[key]
