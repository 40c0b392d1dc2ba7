"""What each row of the problem stands for."""

from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.dose.scenarios import Scenario

Mix = tuple[float, float]  # the factors on physical dose, and on that times LET


class Lookup(NamedTuple):
    """`rows` are a mix of dose and dose times LET, at these points in this scenario."""

    rows: Indices
    points_mm: Floats
    scenario: Scenario
    mix: Mix


class RowBook:
    """Hands out row numbers. Goals that share a point share its row, and numbers never change."""

    def __init__(self) -> None:
        self._lookups: dict[tuple[Scenario, Mix], Lookup] = {}
        self.count = 0
        self._keys: dict[tuple[Scenario, Mix], Indices] = {}  # of each lookup's points

    @property
    def lookups(self) -> list[Lookup]:
        return list(self._lookups.values())

    def rows(self, points_mm: Floats, scenario: Scenario, mix: Mix) -> Indices:
        """The points must differ from each other."""
        x, y, z = (np.rint(points_mm * 64).astype(np.int64) % (1 << 21)).T
        keys = x | y << 21 | z << 42
        rows = np.full(len(keys), -1, np.int32)
        known = self._keys.get((scenario, mix), keys[:0])
        numbers, known_mm, *_ = self._lookups.get((scenario, mix), (rows[:0], points_mm[:0]))
        _, wanted, had = np.intersect1d(keys, known, assume_unique=True, return_indices=True)
        rows[wanted] = numbers[had]
        if (new := np.flatnonzero(rows < 0)).size:
            rows[new] = self.count + np.arange(len(new))
            self.count += len(new)
            self._keys[scenario, mix] = np.r_[known, keys[new]]
            all_rows, all_mm = np.r_[numbers, rows[new]], np.r_[known_mm, points_mm[new]]
            self._lookups[scenario, mix] = Lookup(all_rows, all_mm, scenario, mix)
        return rows
