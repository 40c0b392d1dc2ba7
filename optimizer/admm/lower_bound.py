"""How far a convex function with a ridge can still fall, judged by the points visited."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from dicom_bridge.arrays import Floats
from optimizer.admm.quasi_newton import Iterate

_PASSES = 3


def most_descent(iterates: Sequence[Iterate], ridge: Floats, lower: Floats, upper: Floats) -> float:
    """Below the last iterate's value, anywhere in the box.

    The function lies above each of its tangents plus the ridge's curvature, and so above any mean
    of those, whose minimum has a closed form. The gradients swing about from step to step, so a
    well-chosen mean bounds far more tightly than the last tangent does.
    """
    if not (is_open := upper > lower).all():
        moving = np.flatnonzero(is_open)
        ridge, lower, upper = ridge[moving], lower[moving], upper[moving]
        iterates = [Iterate(x[moving], value, gradient[moving]) for x, value, gradient in iterates]
    last = iterates[-1]
    steps = last.x - np.array([iterate.x for iterate in iterates])
    gradients, bends = np.array([iterate.gradient for iterate in iterates]), steps * ridge
    # Each tangent with its ridge, at the last iterate: how far it is below, and its slope
    rises = np.einsum("ij,ij->i", gradients + bends, steps)
    below = np.maximum(last.value - np.array([iterate.value for iterate in iterates]) - rises, 0)
    slopes, shares, least = gradients + 2 * bends, np.full(len(iterates), 1 / len(iterates)), np.inf
    for _ in range(_PASSES + 1):
        slope = shares.astype(np.float32) @ slopes
        free = -slope / (2 * ridge)
        step = np.clip(free, lower - last.x, upper - last.x)
        least = min(least, shares @ below - np.sum(step * (slope + ridge * step), dtype=np.float64))
        # For the same free variables the bound is a quadratic in the shares.
        is_free = step == free
        scaled = slopes * (is_free / np.sqrt(2 * ridge))
        linear = below - slopes @ np.where(is_free, 0, step)
        shares = _on_simplex((scaled @ scaled.T).astype(float), linear)
    return float(least)


def _on_simplex(quadratic: Floats, linear: Floats) -> Floats:
    """About argmin of  s'Qs / 2 + linear . s,  for s >= 0 that sum to 1."""
    size = np.trace(quadratic) + np.abs(linear).max() + 1e-30
    values, vectors = np.linalg.eigh(quadratic / size + 10)
    roots = np.sqrt(values.clip(0) + 1e-7)  # rounding may have left it indefinite
    shares = nnls((vectors * roots).T, (10 - linear / size) @ vectors / roots, maxiter=10_000)[0]
    return shares / shares.sum()
