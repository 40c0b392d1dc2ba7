"""A diagonal guess at the inverse Hessian, from which L-BFGS starts.

The optimum has a few heavy spots and many empty ones, so a heavy spot gets longer steps. A spot
that reaches a goal's active points is far stiffer than the others, as its swinging gradient shows,
and gets shorter steps. Neither changes the optimum.
"""

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.compiled import kernel
from optimizer.settings import Settings


@kernel
def _blend(stiffness: Floats, change: Floats, share: float) -> None:
    """Mix in that share of the change's squares, scaled to a mean of 1."""
    total = np.float32(1e-25)
    for each in change:
        total += each * each
    kept, gain = np.float32(1 - share), np.float32(share * len(change) / total)
    for n in range(len(change)):
        stiffness[n] = kept * stiffness[n] + gain * change[n] * change[n]


class Preconditioner:
    def __init__(self, size: int, settings: Settings) -> None:
        self._stiffness, self._settings = np.ones(size, np.float32), settings

    def observe(self, change: Floats) -> None:
        """Take in how the gradient changed over one step."""
        _blend(self._stiffness, change, self._settings.stiffness_share)

    def diagonal(self, x: Floats) -> Floats:
        """The guess for these weights, but for a factor."""
        weight = x + np.float32(self._settings.least_weight * x.mean() or 1)
        return np.sqrt(weight / (self._stiffness + np.float32(self._settings.least_stiffness)))
