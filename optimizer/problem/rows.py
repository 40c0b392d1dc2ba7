"""What each row of the problem stands for."""

from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.goals.quantities import Mix


class Lookup(NamedTuple):
    """`rows` are a mix of dose and dose times LET, at these points in this scenario."""

    rows: Indices
    points_mm: Floats
    scenario: Scenario
    mix: Mix


def in_units(mix: Mix, unit_gy: float) -> Mix:
    return mix[0] / unit_gy, mix[1] / unit_gy


def point_keys(points_mm: Floats) -> Indices:
    """A number for each point. Points that agree to 1/64 mm are one."""
    x, y, z = (np.rint(points_mm * 64).astype(np.int64) & ((1 << 21) - 1)).T
    return x | y << 21 | z << 42


class RowBook:
    """Hands out row numbers. Goals that share a point share its row, and numbers never change."""

    def __init__(self) -> None:
        self.count = 0
        self.additions: list[Lookup] = []  # in the order of their rows
        self._known: dict[tuple[Scenario, Mix], tuple[Indices, Indices]] = {}  # sorted keys, rows

    def points_mm(self) -> Floats:
        """Of each row."""
        return np.concatenate([lookup.points_mm for lookup in self.additions])

    def lookups(self, first_row: int = 0) -> list[Lookup]:
        """For the rows from that one on, with one lookup for each scenario and mix."""
        alike: dict[tuple[Scenario, Mix], list[Lookup]] = {}
        for lookup in self.additions:
            if lookup.rows[0] >= first_row:
                alike.setdefault((lookup.scenario, lookup.mix), []).append(lookup)
        return [
            Lookup(
                np.concatenate([part.rows for part in parts]),
                np.concatenate([part.points_mm for part in parts]),
                *key,
            )
            for key, parts in alike.items()
        ]

    def rows(self, points_mm: Floats, scenario: Scenario, mix: Mix) -> Indices:
        keys = point_keys(points_mm)
        known, rows = self._known.get((scenario, mix), (keys[:0], np.empty(0, np.int32)))
        distinct, first = np.unique(keys, return_index=True)
        is_new = np.searchsorted(known, distinct) == np.searchsorted(known, distinct, "right")
        if (new := np.sort(first[is_new])).size:
            added = np.arange(self.count, self.count + len(new), dtype=np.int32)
            self.count += len(new)
            self.additions.append(Lookup(added, points_mm[new], scenario, mix))
            known, rows = np.r_[known, keys[new]], np.r_[rows, added]
            order = np.argsort(known, kind="stable")
            known, rows = self._known[scenario, mix] = known[order], rows[order]
        return rows[np.searchsorted(known, keys)]
