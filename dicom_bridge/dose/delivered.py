"""One course as it might be delivered: with lasting errors, and a new shift every day."""

from collections.abc import Sequence

import numpy as np

from dicom_bridge.anatomy.points import Where, millimetres
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.dose.settings import Robustness
from dicom_bridge.geometry.grid import Grid

_SEED = 1
_MOST_RANGE_PERCENT = 90.0  # a stopping power stays positive, however far out the draw is


def drawn_errors(robustness: Robustness, number: int, fractions: int) -> list[Scenario]:
    """The error of each day of one course. It depends on nothing else, so that all plan sets meet
    the same errors, and more courses repeat the first ones."""
    random = np.random.default_rng([_SEED, number])
    lasting_mm = robustness.systematic_mm * random.normal(size=3)
    range_percent = max(robustness.range_sd_percent * random.normal(), -_MOST_RANGE_PERCENT)
    shifts_mm = lasting_mm + robustness.random_mm * random.normal(size=(fractions, 3))
    return [Scenario((x, y, z), range_percent) for x, y, z in shifts_mm.tolist()]


class DeliveredCourse(Course):
    """Each day counts as a plan of one fraction. `days` has its place among the planned ones."""

    def __init__(self, planned: ComputedCourse, days: Sequence[int], errors: Sequence[Scenario]):
        super().__init__(planned.case, planned.biology, [1] * len(days), (NOMINAL,), planned.source)
        self._planned, self._days, self._errors = planned, np.array(days), errors
        self._last: tuple[Where, Floats] | None = None  # the goals of one structure come in a row

    @property
    def has_let(self) -> bool:
        return self.biology.needs_let

    def physical(self, where: Where, scenario: Scenario = NOMINAL, of_let: bool = False) -> Floats:
        if self._last is None or self._last[0] is not where:
            about = millimetres(where), self._days, self._errors, (False, True)[: 1 + self.has_let]
            self._last = where, self._planned.on_days(*about)
        return self._last[1][:, int(of_let)]

    def volumes(self, grid: Grid, of_let: bool = False) -> Floats:
        return self.physical(grid.all_points_mm(), NOMINAL, of_let).reshape(-1, *grid.shape)
