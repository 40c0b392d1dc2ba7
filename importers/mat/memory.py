"""Python objects that are ready for `scipy.io.savemat`, as if they had been saved and read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from importers.mat.values import Record, SparseColumns


def _cell(entries: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    cell = np.empty(len(entries), object)
    for place, entry in enumerate(entries):
        cell[place] = as_read(entry)
    return np.atleast_2d(cell.reshape(shape))


def as_read(value: Any) -> Any:
    """In the types that `values` describes. Numbers are not copied."""
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return Record(value, lambda name: as_read(value[name]))
    if scipy.sparse.issparse(value):
        matrix = value.tocsc()
        return SparseColumns(matrix.shape, matrix.indptr, matrix.indices, matrix.data)
    if value is None:
        return np.empty((0, 0))
    if isinstance(value, list | tuple):
        if all(isinstance(element, int | float | np.number) for element in value):
            return np.array([value], float)
        if all(isinstance(row, list) and len(row) == len(value[0]) for row in value):
            return _cell([entry for row in value for entry in row], (len(value), len(value[0])))
        return _cell(list(value), (len(value),))
    array = np.asarray(value)
    if array.dtype.names:
        return [as_read({n: record[n] for n in array.dtype.names}) for record in array.ravel("F")]
    if array.dtype.kind == "U":
        return "".join(array.ravel().tolist())
    return _cell(list(array.flat), array.shape) if array.dtype == object else np.atleast_2d(array)
