"""How unevenly each beam's own dose runs along its depth.

The dose grid samples a Bragg peak poorly, so a few heavy layers can look even at its voxels and yet
ripple between them, or wherever bone changes the depth a little. The squared second difference of
each beam's dose along its own axis prices that, and leaves a flat spread-out peak free.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse import csc_array

from dicom_bridge.arrays import Floats
from dicom_bridge.beams import Beam
from dicom_bridge.geometry import beam_frame
from dicom_bridge.sampling import Points

_FEWEST_POINTS, _POINTS_PER_SPOT = 1200, 2.5


@dataclass(frozen=True, eq=False)
class Roughness:
    """`weight` is on the mean, over `points`, of the squared second difference in physical dose."""

    points: Points
    step_mm: float
    weight: float

    def stencil(self, beam: Beam, spots: int) -> list[tuple[Floats, float]]:
        """Three sets of points, with their factors. A sample serves for so many spots."""
        sample = self.points.thinned(max(_FEWEST_POINTS, _POINTS_PER_SPOT * spots))
        step = self.step_mm * beam_frame(beam.gantry, beam.couch)[2]
        factor = float(np.sqrt(self.weight / len(sample)))
        return [(sample.mm - step, factor), (sample.mm, -2 * factor), (sample.mm + step, factor)]


def compressed(matrix: csc_array) -> csc_array:
    """A square R with |R u| = |matrix u| for every u."""
    dense = matrix.toarray()
    gram = (dense.T @ dense).astype(float)
    gram[np.diag_indices_from(gram)] += 1e-5 * gram.diagonal().max(initial=0) + 1e-30
    return csc_array(scipy.linalg.cholesky(gram, check_finite=False).astype(np.float32))
