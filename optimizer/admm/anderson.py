"""Anderson acceleration of a fixed-point map x -> f(x), with a safeguard."""

import numpy as np

from dicom_bridge.arrays import Floats

_MEMORY = 12
_DAMPING = 1e-6


class Anderson:
    """Proposes the mix of recent images whose residuals f(x) - x cancel best.

    A proposal whose residual turns out larger than the last is withdrawn, so it never does worse
    than the plain iteration, apart from the step that it spent.
    """

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None
        self._steps = 0

    def next_point(self, point: Floats, image: Floats) -> Floats:
        residual, last = image - point, self._last
        self._last = image, residual
        if last is None:
            self._image_changes, self._residual_changes = np.empty((2, _MEMORY, len(point)))
            self._gram, self._steps = np.empty((_MEMORY, _MEMORY)), 0
            return image
        if self._steps and residual @ residual > last[1] @ last[1]:
            self._last = None
            return last[0]
        slot, held = self._steps % _MEMORY, min(self._steps + 1, _MEMORY)
        self._steps += 1
        self._image_changes[slot], self._residual_changes[slot] = (
            image - last[0],
            residual - last[1],
        )
        changes = self._residual_changes[:held]
        self._gram[slot, :held] = self._gram[:held, slot] = changes @ changes[slot]
        gram = self._gram[:held, :held]
        damping = _DAMPING * (gram.trace() + residual @ residual) + 1e-300
        mix = np.linalg.solve(gram + damping * np.eye(held), changes @ residual)
        return image - mix @ self._image_changes[:held]
