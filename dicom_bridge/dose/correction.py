"""What turns one plan's dose in the dose model into another engine's."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dicom_bridge.arrays import Floats
from dicom_bridge.geometry.grid import Grid

_LOW_DOSE = 0.1  # of the plan's highest


@dataclass(frozen=True, eq=False)
class Correction:
    """A dose d becomes d + relative (d + floor), where `relative` is a volume on an even grid.

    So where the dose is high, the correction is a factor, and follows a change of the weights or a
    scenario. Where it is well under the floor, as in the halo, the correction is added.
    """

    grid: Grid
    relative: Floats
    floor_gy: float

    @staticmethod
    def of(grid: Grid, model_dose: Floats, difference: Floats) -> "Correction":
        """That which adds `difference` to `model_dose`, at the grid's voxels."""
        floor_gy = max(_LOW_DOSE * float(model_dose.max()), 1e-9)
        return Correction(grid, (difference / (model_dose + floor_gy)).astype(np.float32), floor_gy)

    def applied(self, dose: Floats, points_mm: Floats) -> Floats:
        """More than a voxel beyond the grid, a dose stays as it is."""
        first = [axis[0] for axis in self.grid.axes]
        places = ((points_mm[:, ::-1] - first) / self.grid.spacing_mm[::-1]).T
        relative = ndimage.map_coordinates(self.relative, places, order=1, mode="nearest")
        relative *= ((places > -1) & (self.grid.shape > places.T).T).all(axis=0)
        return np.maximum(dose + relative * (dose + self.floor_gy), 0)
