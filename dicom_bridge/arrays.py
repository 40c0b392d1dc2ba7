"""Names for the array types in signatures, and what NumPy does too slowly."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def distinct_rows(table: Floats) -> tuple[Floats, Indices]:
    """In ascending order, and each row's place among them. `np.unique` takes ten times as long."""
    order = np.lexsort(table.T[::-1])
    ordered, is_first = table[order], np.ones(len(table), bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    places = np.empty(len(table), np.intp)
    places[order] = np.cumsum(is_first) - 1
    return ordered[is_first], places


def nth_highest(row: Floats, rank: int) -> Any:
    """Counted from 1. `np.partition` gets only the values above a floor: that is quicker, and it
    takes very long over many equal ones, such as the zeros of a dose."""
    stride = math.isqrt(len(row) // rank)
    floor = np.sort(row[::stride])[-rank] if stride > 3 else row.min()
    above = row[row > floor]
    return np.partition(above, -rank)[-rank] if len(above) >= rank else floor


def at_rank(values: Floats, rank: int) -> Floats:
    """The `nth_highest` along the last axis."""
    rows = values.reshape(-1, values.shape[-1])
    return np.reshape([nth_highest(row, rank) for row in rows], values.shape[:-1])
