"""How unevenly each beam's own dose runs along its depth.

The dose grid samples a Bragg peak poorly, so a few heavy layers can look even at its voxels and yet
ripple between them, or wherever bone changes the depth a little. Two squares price that, and both
leave a flat spread-out peak free:

- the *bends* that the grid shows: the second difference of the beam's dose along its own axis;
- the *ripple* that it can hide, with a period of two voxels, from the spots' ranges and weights.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse import csc_array

from dicom_bridge.anatomy.sampling import Points
from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.geometry.frames import beam_frame

_FEWEST_POINTS, _POINTS_PER_SPOT = 1200, 2.5
_SPOT_MM, _PEAK_MM = 6.0, 1.5  # a usual spot's standard deviation: across, and of its Bragg peak


@dataclass(frozen=True, eq=False)
class Roughness:
    """The weights are for one voxel of the dose grid. `points` are its voxels round the targets."""

    points: Points
    bend_weight: float
    ripple_weight: float

    @property
    def _voxel_mm(self) -> float:
        return max(self.points.grid.spacing_mm)

    def stencil(self, beam: Beam, spots: int) -> list[tuple[Floats, float]]:
        """The bends: three sets of points, with their factors. A sample serves so many spots."""
        sample = self.points.thinned(max(_FEWEST_POINTS, _POINTS_PER_SPOT * spots))
        step = self._voxel_mm / 2 * beam_frame(beam.gantry, beam.couch)[2]
        factor = float(np.sqrt(self.bend_weight * len(self.points) / len(sample)))
        return [(sample.mm - step, factor), (sample.mm, -2 * factor), (sample.mm + step, factor)]

    def _ripple(self, spots: Spots, columns: Indices) -> Floats:
        """How the ripples of each two spots add: they cancel if the peaks lie one voxel apart."""
        # The Bragg-Kleeman rule for water
        range_mm = 0.022 * spots.energy_mev[columns] ** 1.77 - spots.shifter_thickness_mm[columns]
        places = np.array([spots.x_mm[columns], spots.y_mm[columns], range_mm], np.float32)
        x, y, depth = (own[:, None] - own for own in places)
        wavenumber = np.pi / self._voxel_mm
        apart = (x * x + y * y) / (2 * _SPOT_MM) ** 2 + (depth / self._voxel_mm) ** 2 / 2
        strength = float(np.exp(-((wavenumber * _PEAK_MM) ** 2)))
        return strength * np.exp(-np.minimum(apart, 30)) * np.cos(wavenumber * depth)

    def matrix(self, bends: csc_array, sizes: Floats, spots: Spots, columns: Indices) -> csc_array:
        """For one beam, the triangular R whose |R u|^2 is both squares. `sizes` are the norms of
        the spots' doses."""
        dense = bends.toarray()
        ripple = self.ripple_weight * sizes * sizes[:, None] * self._ripple(spots, columns)
        gram = (dense.T @ dense + ripple).astype(float)
        gram[np.diag_indices_from(gram)] += 1e-4 * gram.diagonal().max(initial=0) + 1e-30
        factor = scipy.linalg.cholesky(gram, check_finite=False)
        factor[np.abs(factor) < 1e-4 * factor.diagonal().max(initial=0)] = 0
        return csc_array(factor.astype(np.float32))
