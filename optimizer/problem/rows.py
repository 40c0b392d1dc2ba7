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
        self.lookups: list[Lookup] = []
        self.count = 0
        self._known: dict[tuple[Scenario, Mix], tuple[Indices, Indices]] = {}

    def rows(self, points_mm: Floats, scenario: Scenario, mix: Mix) -> Indices:
        """The points must differ from each other."""
        x, y, z = (np.rint(points_mm * 64).astype(np.int64) % (1 << 21)).T
        keys = x | y << 21 | z << 42
        rows = np.full(len(keys), -1, np.int32)
        known, numbers = self._known.get((scenario, mix), (keys[:0], rows[:0]))
        _, wanted, had = np.intersect1d(keys, known, assume_unique=True, return_indices=True)
        rows[wanted] = numbers[had]
        if (new := np.flatnonzero(rows < 0)).size:
            rows[new] = self.count + np.arange(len(new))
            self.count += len(new)
            self.lookups.append(Lookup(rows[new], points_mm[new], scenario, mix))
            self._known[scenario, mix] = np.r_[known, keys[new]], np.r_[numbers, rows[new]]
        return rows
