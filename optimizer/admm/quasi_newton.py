"""L-BFGS in a box: a quasi-Newton step in the free variables, projected onto the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.compiled import kernel
from optimizer.admm.preconditioner import Preconditioner

_ARMIJO, _BACKTRACKS = 1e-4, 12


class Iterate(NamedTuple):
    x: Floats
    value: float
    gradient: Floats


@kernel
def _direction(
    steps: Floats, changes: Floats, order: Indices, free: Floats, g: Floats, diagonal: Floats
) -> Floats:
    """The two-loop recursion, newest pair first. `free` is 1 or 0 for each variable, and `diagonal`
    is the first guess at the inverse Hessian, but for a factor."""
    q, alphas, curvatures, scale = g * free, np.zeros(len(order)), np.zeros(len(order)), 0.0
    for n, k in enumerate(order):
        s, y = steps[k], changes[k]
        sy = yy = sq = np.float32(0)
        for i in range(len(q)):
            masked = y[i] * free[i]
            sy, yy, sq = sy + s[i] * masked, yy + masked * masked * diagonal[i], sq + s[i] * q[i]
        if sy > 0 and yy > 0:
            curvatures[n], alphas[n], scale = sy, sq / sy, scale or float(sy / yy)
            alpha = np.float32(alphas[n])
            for i in range(len(q)):
                q[i] -= alpha * y[i] * free[i]
    q *= np.float32(scale) * diagonal
    for n in range(len(order) - 1, -1, -1):
        if curvatures[n] > 0:
            s, y, yq = steps[order[n]], changes[order[n]], np.float32(0)
            for i in range(len(q)):
                yq += y[i] * q[i]
            factor = np.float32(alphas[n] - yq / curvatures[n])
            for i in range(len(q)):
                q[i] += factor * s[i] * free[i]
    return -q


class QuasiNewton:
    """It keeps its memory from one function to the next, for as long as that gives descent."""

    def __init__(self, size: int, memory: int) -> None:
        self._steps, self._changes = np.zeros((2, memory, size), np.float32)
        self._count, self._preconditioner = 0, Preconditioner(size)

    def step(
        self, evaluate: Callable[[Floats], Iterate], at: Iterate, lower: Floats, upper: Floats
    ) -> Iterate | None:
        """None if no lower value can be found. Otherwise, the last that was evaluated."""
        x, g, memory = at.x, at.gradient, len(self._steps)
        free = (((x > lower) | (g < 0)) & ((x < upper) | (g > 0))).astype(np.float32)
        order = (self._count - 1 - np.arange(min(self._count, memory))) % memory
        diagonal = self._preconditioner.diagonal(x)
        direction = _direction(self._steps, self._changes, order, free, g, diagonal)
        is_newton = float(direction @ g) < 0
        if not is_newton:
            direction = -g * free
            direction *= 0.1 * (np.linalg.norm(x) or 1) / (np.linalg.norm(direction) + 1e-30)
        length = 1.0
        for _ in range(_BACKTRACKS):
            moved = np.minimum(np.maximum(x + np.float32(length) * direction, lower), upper)
            step = moved - x
            if (slope := float(g @ step)) >= 0:
                length /= 4
                continue
            trial = evaluate(moved)
            if (rise := trial.value - at.value) <= _ARMIJO * slope:
                self._steps[self._count % memory] = step
                self._changes[self._count % memory] = change = trial.gradient - g
                self._preconditioner.observe(change)
                self._count += 1
                return trial
            length *= min(max(slope / (2 * (slope - rise)), 0.1), 0.5)  # a parabola's minimum
        self._count = 0
        return self.step(evaluate, at, lower, upper) if is_newton else None
