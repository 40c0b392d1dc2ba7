"""Courses that are known only by their dose volumes."""

from collections.abc import Sequence

import numpy as np

from dicom_bridge.anatomy.points import Where, millimetres
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.earlier import GivenPlan
from dicom_bridge.dose.field import Field
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.geometry.grid import Grid


class StoredCourse(Course):
    """One of our sets. It has no dose model, and so no scenarios. `volumes` has, for each plan, one
    fraction's physical dose on the case's dose grid and, if the RBE varies, that times LET.
    """

    def __init__(
        self,
        case: Case,
        biology: Biology,
        volumes: Sequence[Sequence[Floats]],
        counts: Sequence[int],
    ) -> None:
        super().__init__(case, biology, counts, (NOMINAL,), "export")
        self._fields = [[Field(case.dose_grid, volume) for volume in plan] for plan in volumes]

    @property
    def has_let(self) -> bool:
        return self.biology.needs_let

    def volumes(self, grid: Grid, of_let: bool = False) -> Floats:
        return np.array([plan[of_let].on(grid) for plan in self._fields])

    def physical(self, where: Where, scenario: Scenario = NOMINAL, of_let: bool = False) -> Floats:
        points_mm = millimetres(where)
        return np.array([plan[of_let].at(points_mm) for plan in self._fields], float)


class GivenCourse(Course):
    """Of any system's RT Doses. They are already weighted, so the biology's RBE must be 1."""

    def __init__(self, case: Case, biology: Biology, plans: Sequence[GivenPlan]) -> None:
        super().__init__(case, biology, [plan.fractions for plan in plans], (NOMINAL,), "export")
        self._plans = plans
        self._volumes = np.array([plan.on(case.dose_grid, "patient") for plan in plans])

    @property
    def has_let(self) -> bool:
        return False

    def volumes(self, grid: Grid, of_let: bool = False) -> Floats:
        if grid.matches(self.case.dose_grid):
            return self._volumes
        return np.array([plan.on(grid, "patient") for plan in self._plans])

    def physical(self, where: Where, scenario: Scenario = NOMINAL, of_let: bool = False) -> Floats:
        return np.array([plan.at(millimetres(where)) for plan in self._plans], float)
