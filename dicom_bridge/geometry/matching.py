"""Finding spots again after they have been through a file."""

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.arrays import Floats, Indices

# In degrees, mm and MeV: wider than float32 rounding, far finer than any spot or layer spacing.
_TOLERANCE = 0.005


def match_rows(rows: Floats, table: Floats) -> Indices:
    """Each row's place in `table`, or -1. Where the table repeats a row, each copy is used once."""
    if rows.shape == table.shape and (np.abs(rows - table) < _TOLERANCE).all():
        return np.arange(len(rows))
    tree = KDTree(table, balanced_tree=False)
    distance, place = tree.query(rows, p=np.inf, distance_upper_bound=_TOLERANCE)
    place = np.where(np.isfinite(distance), place, -1)
    taken, times = np.unique(place[place >= 0], return_counts=True)
    for shared in taken[times > 1]:
        copies = sorted(tree.query_ball_point(table[shared], _TOLERANCE, p=np.inf))
        claimants = np.flatnonzero(place == shared)[: len(copies)]
        place[claimants] = copies[: len(claimants)]
    return place
