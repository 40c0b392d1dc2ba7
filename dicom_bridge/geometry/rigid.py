"""Rigid motions between frames of reference."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class Rigid:
    """`matrix` is 4 x 4, and acts on columns of x, y, z in mm and 1."""

    matrix: Floats

    def __call__(self, points_mm: Floats) -> Floats:
        return points_mm @ self.matrix[:3, :3].T + self.matrix[:3, 3]

    @property
    def inverse(self) -> "Rigid":
        return Rigid(np.linalg.inv(self.matrix))

    def grid_round(self, grid: Grid) -> Grid:
        """One of the same voxel size that holds the moved grid's voxel centres."""
        ends = [axis[[0, -1]] for axis in (grid.x, grid.y, grid.z)]
        corners, steps = self(np.array(list(product(*ends)))), grid.spacing_mm
        counts = np.ceil(np.ptp(corners, axis=0) / steps - 1e-6) + 1
        along = zip(corners.min(axis=0), steps, counts, strict=True)
        x, y, z = (first + step * np.arange(count) for first, step, count in along)
        return Grid(x, y, z, steps)

    def __str__(self) -> str:
        cosine = np.clip((np.trace(self.matrix[:3, :3]) - 1) / 2, -1, 1)
        shift_mm = np.linalg.norm(self.matrix[:3, 3])
        return f"{np.degrees(np.arccos(cosine)):.1f} degrees and {shift_mm:.1f} mm"


def by_slice(values_at: Callable[[Floats], Floats | Mask], grid: Grid) -> Floats:
    """A volume of what a function gives for rows of x, y, z."""
    slices = (grid.part((slice(k, k + 1), slice(None), slice(None))) for k in range(len(grid.z)))
    images = [values_at(plane.all_points_mm()).astype(np.float32) for plane in slices]
    return np.reshape(images, grid.shape)
