"""Linear maps from a plan's weights to the problem's rows.

A map over all of a plan's spots may be too large for memory. The solver asks it to `hold` the
spots that are in play, and goes through the others a part at a time.
"""

import typing
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array

from dicom_bridge.arrays import Floats, Indices


class Operator(typing.Protocol):
    """Some columns of a map, in memory. Vectors are float32."""

    entries: int
    is_explicit: bool  # if not, `explicit` only comes near the map
    roughness: csc_array  # R, such that |R u|^2 is part of the objective

    def forward(self, weights: Floats) -> Floats: ...

    def backward(self, values: Floats) -> Floats: ...

    def explicit(self, rows: Indices) -> csc_array:
        """These rows as a new matrix."""
        ...


class DoseMap(typing.Protocol):
    @property
    def parts(self) -> Sequence[Indices]:
        """All the columns in order, in groups that are small enough to hold."""
        ...

    def hold(self, columns: Indices, with_roughness: bool = False) -> Operator: ...


class MatrixMap:
    """A map that is a matrix, and so its own operator."""

    is_explicit = True

    def __init__(self, matrix: csc_array, rough: csc_array | None = None) -> None:
        self.roughness = (
            csc_array((0, matrix.shape[1]), dtype=np.float32) if rough is None else rough
        )
        self.matrix, self._transposed, self.entries = matrix, matrix.T, int(matrix.nnz)

    @property
    def parts(self) -> Sequence[Indices]:
        return [np.arange(self.matrix.shape[1])]

    def hold(self, columns: Indices, with_roughness: bool = False) -> "MatrixMap":
        if np.array_equal(columns, self.parts[0]):
            return self
        return MatrixMap(self.matrix[:, columns], self.roughness[:, columns])

    def forward(self, weights: Floats) -> Floats:
        return self.matrix @ weights

    def backward(self, values: Floats) -> Floats:
        return self._transposed @ values

    def explicit(self, rows: Indices) -> csc_array:
        return self.matrix[rows]


def transposed_product(dose_map: DoseMap, values: Floats) -> Floats:
    values = values.astype(np.float32)
    return np.concatenate([dose_map.hold(part).backward(values) for part in dose_map.parts])
