"""Closed-form projections. Doses have a row for each plan and a column for each voxel.

With shares s and c = 1 / (2 q), completing the square turns a voxel's BED per fraction,
sum_p s_p (d_p + q d_p^2), into q (r^2 - c^2), where r^2 = sum_p s_p (d_p + c)^2. So a BED bound is
a ball round -c in the norm weighted by s, and the projection only rescales d + c. Here r - c is
called the equivalent dose: the same in every fraction, it would give the same BED.
"""

import numpy as np

from dicom_bridge.arrays import Floats, Indices

_NEWTON_STEPS = 8


def equivalent_dose(dose: Floats, shares: Floats, quadratic: float) -> Floats:
    centre = 0.5 / quadratic
    return np.sqrt(shares @ np.square(dose + centre)) - centre


def mean_equivalent_dose(dose: Floats, shares: Floats, quadratic: float) -> float:
    """The uniform dose that has the voxels' mean BED."""
    centre = 0.5 / quadratic
    return float(np.sqrt(shares @ np.square(dose + centre).mean(axis=1)) - centre)


def _rescale(dose: Floats, quadratic: float, now: Floats | float, wanted: Floats | float) -> Floats:
    """z = (d + c) (wanted + c) / (now + c) - c"""
    centre = 0.5 / quadratic
    return dose + (dose + centre) * ((wanted - now) / np.maximum(now + centre, 1e-300))


def project_bed_max(
    dose: Floats, shares: Floats, quadratic: float, level: Floats | float
) -> Floats:
    """No voxel's equivalent dose is above `level`."""
    now = equivalent_dose(dose, shares, quadratic)
    return _rescale(dose, quadratic, now, np.minimum(now, level))


def project_bed_min(
    dose: Floats, shares: Floats, quadratic: float, level: Floats | float
) -> Floats:
    """No voxel's equivalent dose is below `level`."""
    now = equivalent_dose(dose, shares, quadratic)
    return _rescale(dose, quadratic, now, np.maximum(now, level))


def project_bed_mean(dose: Floats, shares: Floats, quadratic: float, level: float) -> Floats:
    """The voxels' mean BED is at most that of the uniform dose `level`."""
    now = mean_equivalent_dose(dose, shares, quadratic)
    return _rescale(dose, quadratic, now, min(now, level))


def project_paraboloid(
    x: Floats, y: Floats, shares: Floats, quadratic: float, bed: Floats | float, of_mean: bool
) -> tuple[Floats, Floats]:
    """sum_p s_p (x_p + q y_p^2) is at most `bed`: in each voxel, or in their mean.

    With a variable RBE, x and y are two doses. The nearest point is x - t, y / (1 + 2 q t), and its
    BED is convex and falls with t, so Newton's method climbs to the root without passing it.
    """
    linear, squares = shares @ x, quadratic * (shares @ np.square(y))
    if of_mean:
        linear, squares = linear.mean(keepdims=True), squares.mean(keepdims=True)
    excess = linear + squares - bed
    over, t = np.flatnonzero(excess > 0), np.zeros(len(excess))
    own, squares, room = t[over], squares[over], (squares - excess)[over]
    for _ in range(_NEWTON_STEPS):
        shrink = 1 / (1 + 2 * quadratic * own)
        own += (squares * shrink**2 - own - room) / (1 + 4 * quadratic * squares * shrink**3)
    t[over] = own
    return x - t, y / (1 + 2 * quadratic * t)


def project_spots(weights: Floats, least: Floats, most: Floats) -> Floats:
    """Each weight is zero, or between `least` and `most`."""
    return np.where(weights >= least / 2, np.clip(weights, least, most), 0.0)


def highest(values: Floats, count: int) -> Indices:
    """The places of the `count` largest values: the active set of a dose-volume goal."""
    return np.argsort(-values, kind="stable")[:count]


def prox_dose(
    dose: Floats, penalty: Floats, pull: Floats, aim: Floats, push: Floats, cap: Floats
) -> Floats:
    """argmin_z  pull (z - aim)^2 + push max(z - cap, 0)^2 + penalty / 2 (z - dose)^2"""
    stiffness = penalty + 2 * pull
    free = (penalty * dose + 2 * pull * aim) / stiffness
    return free - np.maximum(free - cap, 0) * (2 * push / (stiffness + 2 * push))


def concession(excess: Floats, penalty: Floats, budget: float) -> float:
    """argmin_{t >= 0}  budget t + sum penalty / 2 max(excess - t, 0)^2

    How far a bound gives way when holding it would take a greater force than `budget`.
    """
    over = excess > 0
    excess, penalty = excess[over], np.broadcast_to(penalty, over.shape)[over]
    if penalty @ excess <= budget:
        return 0.0
    order = np.argsort(-excess)
    return float(
        np.max((np.cumsum((penalty * excess)[order]) - budget) / np.cumsum(penalty[order]))
    )
