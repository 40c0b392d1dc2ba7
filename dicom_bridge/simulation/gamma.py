"""The gamma index (Low et al., Med Phys 25, 1998), global and in three dimensions."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dicom_bridge.arrays import Floats
from dicom_bridge.geometry.grid import Grid

DOSE_PERCENT, DISTANCE_MM, CUTOFF_PERCENT = 3.0, 3.0, 10.0
CRITERIA = (
    f"The criteria are {DOSE_PERCENT:g}% of the highest dose and {DISTANCE_MM:g} mm, in voxels "
    f"with {CUTOFF_PERCENT:g}% of it or more."
)
_STEPS = 6  # of the search, within the distance


@dataclass(frozen=True)
class Gamma:
    """Of one plan, or with no `plan` of the course."""

    plan: int | None
    pass_percent: float


def pass_percent(reference: Floats, evaluated: Floats, grid: Grid) -> float:
    """Of the reference's voxels above the cutoff. Percents are of its highest dose."""
    highest = float(reference.max())
    places = np.array(np.nonzero(reference >= CUTOFF_PERCENT / 100 * highest), float)
    wanted = reference[reference >= CUTOFF_PERCENT / 100 * highest]
    count, steps = len(wanted), np.linspace(-1, 1, 2 * _STEPS + 1)
    offsets = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    for offset in sorted(offsets[np.square(offsets).sum(axis=1) < 1], key=np.linalg.norm):
        moved = places + (DISTANCE_MM * offset / grid.spacing_mm[::-1])[:, None]
        moved_dose = ndimage.map_coordinates(evaluated, moved, order=1, mode="nearest")
        allowed = DOSE_PERCENT / 100 * highest * np.sqrt(1 - offset @ offset)
        fails = np.abs(moved_dose - wanted) > allowed
        places, wanted = places[:, fails], wanted[fails]
    return 100 * (1 - len(wanted) / count)
