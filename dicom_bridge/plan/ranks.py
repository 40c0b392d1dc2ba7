"""The ranks by which dose-volume goals are judged, counted from the hottest voxel."""

import math

from dicom_bridge.arrays import Floats, at_rank

# A goal counts as met within this share of what was asked.
GOAL_TOLERANCE = 0.005
# However noisy a simulation is, it excuses no more than this share besides.
NOISE_ALLOWANCE = 0.01
# A voxel counts as treated from this share of the prescription, which allows for rounding.
TREATED = 0.9995


def covered_count(coverage_percent: float, voxels: int) -> int:
    """How many voxels must reach the prescription."""
    return max(1, math.ceil(coverage_percent * voxels / 100 - 1e-9))


def coverage_value(values: Floats, coverage_percent: float) -> float:
    return float(at_rank(values, covered_count(coverage_percent, len(values))))
