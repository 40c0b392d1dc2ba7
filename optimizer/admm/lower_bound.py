"""How far a convex function with a ridge can still fall, judged by the points visited."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.compiled import kernel
from optimizer.admm.quasi_newton import Iterate

_PASSES = 3


@kernel
def _carry(
    start: Floats, gradient: Floats, moving: Indices, x: Floats, ridge: Floats, slopes: Floats
) -> float:
    """Follow a tangent with its ridge from `start` to `x`. Returns how far it rises, and fills in
    its slopes there. The last three arrays have only the `moving` variables."""
    rise = 0.0
    for n, variable in enumerate(moving):
        step = x[n] - start[np.uint64(variable)]
        halfway = gradient[np.uint64(variable)] + ridge[n] * step
        rise += halfway * step
        slopes[n] = halfway + ridge[n] * step
    return rise


def most_descent(
    iterates: Sequence[Iterate], ridge: Floats, lower: Floats, upper: Floats
) -> tuple[float, Iterate]:
    """Below the last iterate's value, anywhere in the box; and the tangent that shows it.

    The function lies above each of its tangents plus the ridge's curvature, and so above any mean
    of those, whose minimum has a closed form. The gradients swing about from step to step, so a
    well-chosen mean bounds far more tightly than the last tangent does. The mean holds for this box
    only.
    """
    last, moving = iterates[-1], np.flatnonzero(upper > lower)
    x, ridge = last.x[moving], ridge[moving]
    down, up = lower[moving] - x, upper[moving] - x
    slopes, below = np.empty((len(iterates), len(x)), np.float32), np.empty(len(iterates))
    for number, iterate in enumerate(iterates):
        rise = _carry(iterate.x, iterate.gradient, moving, x, ridge, slopes[number])
        below[number] = max(last.value - iterate.value - rise, 0)
    shares = np.full(len(iterates), 1 / len(iterates))
    tried = []
    for number in range(_PASSES + 1):
        slope = shares.astype(np.float32) @ slopes
        free = -slope / (2 * ridge)
        step = np.clip(free, down, up)
        descent = shares @ below - np.sum(step * (slope + ridge * step), dtype=np.float64)
        tried.append((float(descent), float(shares @ below), slope))
        if number < _PASSES:  # For the same free variables the bound is a quadratic in the shares.
            is_free = step == free
            scaled = slopes.compress(is_free, axis=1)
            scaled /= np.sqrt(2 * ridge[is_free])
            linear = below - slopes @ np.where(is_free, 0, step)
            shares = _on_simplex((scaled @ scaled.T).astype(float), linear)
    least, its_depth, its_slope = min(tried, key=lambda mean: mean[0])
    gradient = np.zeros_like(last.gradient)
    gradient[moving] = its_slope
    return least, Iterate(last.x, last.value - its_depth, gradient)


def _on_simplex(quadratic: Floats, linear: Floats) -> Floats:
    """About argmin of  s'Qs / 2 + linear . s,  for s >= 0 that sum to 1."""
    size = np.trace(quadratic) + np.abs(linear).max() + 1e-30
    values, vectors = np.linalg.eigh(quadratic / size + 10)
    roots = np.sqrt(values.clip(0) + 1e-7)  # rounding may have left it indefinite
    shares = nnls((vectors * roots).T, (10 - linear / size) @ vectors / roots, maxiter=10_000)[0]
    return shares / shares.sum()
