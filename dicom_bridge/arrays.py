"""Names for the array types in signatures, and what SciPy does too slowly."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def keep_rows(matrix: csc_array, place: Indices, count: int) -> csc_array:
    """Row r moves to `place[r]`, or is dropped where that is negative."""
    entries = np.flatnonzero((place >= 0).take(matrix.indices, mode="clip"))
    rows = place.take(matrix.indices.take(entries, mode="clip"), mode="clip")
    starts = np.searchsorted(entries, matrix.indptr).astype(matrix.indptr.dtype)
    values = matrix.data.take(entries, mode="clip")
    return csc_array((values, rows, starts), shape=(count, matrix.shape[1]))
