"""A diagonal guess at the inverse Hessian, from which L-BFGS starts.

The optimum has a few heavy spots and many empty ones, so a heavy spot gets longer steps. A spot
that reaches a goal's active points is far stiffer than the others, as its swinging gradient shows,
and gets shorter steps. Neither changes the optimum.
"""

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.compiled import kernel

# Relative to the mean: an empty spot must still be able to grow, and no step may be endless.
_LEAST_WEIGHT, _LEAST_STIFFNESS = 0.1, 0.01
_NEWEST_SHARE = 0.03  # of the stiffness; a third or three times as much does about as well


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
    def __init__(self, size: int) -> None:
        self._stiffness = np.ones(size, np.float32)

    def observe(self, change: Floats) -> None:
        """Take in how the gradient changed over one step."""
        _blend(self._stiffness, change, _NEWEST_SHARE)

    def diagonal(self, x: Floats) -> Floats:
        """The guess for these weights, but for a factor."""
        weight = x + np.float32(_LEAST_WEIGHT * x.mean() or 1)
        return np.sqrt(weight / (self._stiffness + np.float32(_LEAST_STIFFNESS)))
