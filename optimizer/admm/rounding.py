"""The minimum spot: each weight is to be zero, or at least that.

To round all spots at every step, as the paper's y-step does, makes the iteration cycle. So a spot
is fixed on or off through its bounds, and the other spots make up for it.
"""

from dataclasses import replace

import numpy as np

from optimizer.admm.loop import Admm


def round_spots(admm: Admm, share: float) -> bool:
    """Decide that share of the spots between zero and their minimum. Returns whether there were
    any. With a share of 1, each passes its rounding error on to the next."""
    weights, least = admm.state.weights, admm.problem.spots.min_weight
    is_open = admm.open_spots
    on, off = is_open & (weights >= least), is_open & (weights == 0)
    between = np.flatnonzero(is_open & ~on & ~off)
    part = weights[between] / least[between]
    if share < 1:
        clearest = np.argsort(np.minimum(part, 1 - part), kind="stable")
        between = between[clearest := clearest[: int(share * len(between)) + 1]]
        is_up = part[clearest] >= 0.5
    else:
        is_up = np.diff(np.floor(np.cumsum(part) + 0.5), prepend=0) > 0
    on[between], off[between] = is_up, ~is_up
    lower, upper = np.where(on, least, admm.state.lower), np.where(off, 0, admm.state.upper)
    admm.move_to(replace(admm.state, lower=lower, upper=upper))
    return bool(between.size)
