"""The ranks by which dose-volume goals are judged, counted from the hottest voxel."""

import math

import numpy as np

from dicom_bridge.arrays import Floats

# A goal counts as met within this share of what was asked.
GOAL_TOLERANCE = 0.005
# A voxel counts as treated from this share of the prescription, which allows for rounding.
TREATED = 0.9995


def covered_count(coverage_percent: float, voxels: int) -> int:
    """How many voxels must reach the prescription."""
    return max(1, math.ceil(coverage_percent * voxels / 100 - 1e-9))


def exempt_count(volume_percent: float, voxels: int) -> int:
    """How many voxels may exceed a volume limit."""
    return min(voxels - 1, math.floor(volume_percent * voxels / 100 + 1e-9))


def at_rank(values: Floats, rank: int) -> float:
    """The `rank`-th largest value, from 1."""
    return float(np.partition(values, len(values) - rank)[len(values) - rank])


def coverage_value(values: Floats, coverage_percent: float) -> float:
    return at_rank(values, covered_count(coverage_percent, len(values)))


def limit_value(bed: Floats, kind: str, volume_percent: float) -> float:
    """The figure that a `max`, `mean` or `volume` limit bounds."""
    if kind == "mean":
        return float(bed.mean(dtype=np.float64))
    return at_rank(bed, exempt_count(volume_percent, len(bed)) + 1)
