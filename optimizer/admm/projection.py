"""The z-step: the projection of a goal's values onto its bound, which a slack may move."""

from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats


class Projection(NamedTuple):
    slack: float
    multipliers: Floats  # rho (v - z), which is also the gradient of `penalty` in the excess
    penalty: float  # weight slack + sum of rho / 2 (v - z)^2
    complementarity: float  # |multipliers . (excess - slack)|, their part of the duality gap


def best_slack(excess: Floats, rho: Floats, weight: float) -> float:
    """argmin over t >= 0 of  weight t + sum rho / 2 max(excess - t, 0)^2"""
    is_over = excess > 0
    excess, rho = excess[is_over], rho[is_over]
    if rho @ excess <= weight:
        return 0.0
    order = np.argsort(-excess)
    return float(np.max((np.cumsum((rho * excess)[order]) - weight) / np.cumsum(rho[order])))


def project(excess: Floats, shift: Floats, rho: Floats, weight: float) -> Projection:
    """With v = excess + shift, the projection is z = min(v, slack). The shift is y / rho."""
    slack = best_slack(excess + shift, rho, weight)
    beyond = np.maximum(excess + shift - slack, 0)
    multipliers = rho * beyond
    return Projection(
        slack=slack,
        multipliers=multipliers,
        penalty=weight * slack + float(multipliers @ beyond) / 2,
        complementarity=abs(float(multipliers @ (excess - slack))),
    )
