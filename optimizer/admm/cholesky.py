"""Factoring I + B'B for a sparse B, in float32.

Dose is local, so with spots and voxels both ordered along z a run of B's rows touches only a run
of its columns. Working on those runs as dense blocks gives BLAS speed at a fraction of the dense
work, and loses nothing but time if the order is poor.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from dicom_bridge.arrays import Floats

_GRAM_ROWS = 1536
_STRIP = 256


def blocks(matrix: csr_array) -> Iterator[tuple[slice, Floats]]:
    """Runs of rows, each dense over the run of columns that it touches."""
    for start in range(0, matrix.shape[0], _GRAM_ROWS):
        pointers = matrix.indptr[start : start + _GRAM_ROWS + 1]
        entries = slice(pointers[0], pointers[-1])
        columns = matrix.indices[entries]
        if columns.size:
            low, high = columns.min(), columns.max() + 1
            parts = matrix.data[entries], columns - low, pointers - pointers[0]
            yield (
                slice(low, high),
                csr_array(parts, shape=(len(pointers) - 1, high - low)).toarray(),
            )


def shifted_gram(matrix: csr_array) -> Floats:
    """I + B'B"""
    gram = np.eye(matrix.shape[1], dtype=np.float32)
    for touched, block in blocks(matrix):
        gram[touched, touched] += block.T @ block
    return gram


class Cholesky:
    """A lower factor kept in strips without their leading zeros.

    That takes under half the memory of the square, and the solve is plain NumPy products, which
    let other threads run.
    """

    def __init__(self, symmetric: Floats) -> None:
        """Overwrites `symmetric`."""
        upper, failed = scipy.linalg.lapack.spotrf(symmetric.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("not positive definite")
        lower = upper.T
        self._strips = []
        for start in range(0, len(lower), _STRIP):
            own = slice(start, start + _STRIP)
            used = np.flatnonzero(lower[own, :start].any(axis=0))
            before = slice(used[0] if used.size else start, start)
            inverse, _ = scipy.linalg.lapack.strtri(lower[own, own], lower=True)
            self._strips.append((own, before, lower[own, before].copy(), inverse))

    @property
    def nbytes(self) -> int:
        return sum(strip.nbytes + inverse.nbytes for _, _, strip, inverse in self._strips)

    def solve(self, right_side: Floats) -> Floats:
        x = right_side.astype(np.float32)
        for own, before, strip, inverse in self._strips:
            x[own] = np.dot(inverse, x[own] - np.dot(strip, x[before]))
        for own, before, strip, inverse in reversed(self._strips):
            x[own] = np.dot(x[own], inverse)
            x[before] -= np.dot(x[own], strip)
        return x
