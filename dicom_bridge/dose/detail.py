"""A plan's dose on a fine grid, in the organs that have goals.

Beside bone or air, a dose can change by several percent between two voxels of an RT Dose. A set
keeps this detail, so that it has the BED that it reported when it is read as earlier dose.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.points import Points
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.dose.field import Field
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.masks import box_round, grown

_STEP_MM = 1.0  # at most
_MOST_VOXELS = 600_000  # of more, the hottest are kept
_FAINT = 0.1  # of the highest dose in the organs


@dataclass(frozen=True, eq=False)
class Detail:
    """One fraction's dose, which is zero where it was not kept."""

    grid: Grid
    dose: Floats

    @cached_property
    def _field(self) -> Field:
        return Field(self.grid, self.dose)

    @cached_property
    def _is_whole(self) -> Mask:
        """The voxels that have all the neighbours which the interpolation reads."""
        return np.asarray(ndimage.minimum_filter(self.dose > 0, 5, mode="constant"))

    def refine(self, doses: Floats, points_mm: Floats) -> None:
        """Replace the doses at those of the points where it is known."""
        is_known = self._is_whole.ravel()[self.grid.nearest(points_mm)]
        doses[is_known] = self._field.at(points_mm[is_known], limited=False)


def details(
    organs: Sequence[Points], grid: Grid, course_dose: Floats, doses: Callable[[Points], Floats]
) -> list[Detail]:
    """One for each plan, or none. `course_dose` is on the `grid`, and `doses` gives each plan's."""
    is_kept = np.zeros(grid.shape, bool)
    for points in organs:
        is_kept.flat[grid.nearest(points.mm)] = True
    is_kept = grown(is_kept, 1)
    around, nearby = box_round(is_kept, 1), np.zeros_like(course_dose)
    nearby[around] = ndimage.maximum_filter(course_dose[around], 3)
    parts = [math.ceil(step / _STEP_MM - 1e-6) for step in grid.spacing_mm[::-1]]
    hottest_first = np.sort(nearby[is_kept])[::-1][: _MOST_VOXELS // math.prod(parts)]
    if not hottest_first.any():
        return []
    is_kept &= nearby >= max(hottest_first[-1], _FAINT * hottest_first[0])
    box = box_round(is_kept, 0)
    is_kept, axes = is_kept[box], []
    for number, (axis, count) in enumerate(zip(grid.part(box).axes, parts, strict=True)):
        offsets = grid.spacing_mm[2 - number] * ((np.arange(count) + 0.5) / count - 0.5)
        axes.append((axis[:, None] + offsets).ravel())
        is_kept = is_kept.repeat(count, number)
    points = Points(Grid(axes[2], axes[1], axes[0]), np.flatnonzero(is_kept))
    result = []
    for dose in doses(points):
        volume = np.zeros(is_kept.shape, np.float32)
        volume[is_kept] = np.maximum(dose, 1e-9)
        result.append(Detail(points.grid, volume))
    return result
