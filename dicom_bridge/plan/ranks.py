"""The ranks by which dose-volume goals are judged, counted from the hottest voxel."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from dicom_bridge.arrays import Floats

# A goal counts as met within this share of what was asked.
GOAL_TOLERANCE = 0.005
# However noisy a simulation is, it excuses no more than this share besides.
NOISE_ALLOWANCE = 0.01
# A voxel counts as treated from this share of the prescription, which allows for rounding.
TREATED = 0.9995


def covered_count(coverage_percent: float, voxels: int) -> int:
    """How many voxels must reach the prescription."""
    return max(1, math.ceil(coverage_percent * voxels / 100 - 1e-9))


def exempt_count(volume_percent: float, voxels: int) -> int:
    """How many voxels may exceed a volume limit."""
    return min(voxels - 1, math.floor(volume_percent * voxels / 100 + 1e-9))


def at_rank(values: Floats, rank: int) -> Floats:
    """The `rank`-th largest value along the last axis, from 1."""
    place = values.shape[-1] - rank
    return values.max(axis=-1) if rank == 1 else np.partition(values, place)[..., place]


def coverage_value(values: Floats, coverage_percent: float) -> float:
    return float(at_rank(values, covered_count(coverage_percent, len(values))))


@dataclass(frozen=True)
class Bound:
    """Of some points, `percent` get at least `level`; or all but `percent` get at most `level`;
    or their mean is at most `level`."""

    statistic: Literal["least", "most", "mean"]
    level: float
    percent: float = 0.0

    @property
    def sign(self) -> int:
        return -1 if self.statistic == "least" else 1

    @property
    def binds_every_point(self) -> bool:
        return (self.statistic, self.percent) in (("most", 0), ("least", 100))

    def exempt(self, points: int) -> int:
        """How many of so many points may break it."""
        if self.statistic == "least":
            return points - covered_count(self.percent, points)
        return exempt_count(self.percent, points)

    def exempting(self, count: int, points: int) -> "Bound":
        """The same upper bound, for some points of which `count` may break it."""
        return replace(self, percent=100 * (count + 0.5) / points) if count else self

    def figure(self, values: Floats) -> Floats:
        """What it bounds, along the last axis."""
        if self.statistic == "mean":
            return values.mean(axis=-1, dtype=np.float64)
        return self.sign * at_rank(self.sign * values, self.exempt(values.shape[-1]) + 1)

    def miss(self, figure: Any) -> Any:
        """The share by which it is missed; negative if it is met with room."""
        return (figure / self.level - 1) * self.sign
