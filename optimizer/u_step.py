"""The u-step: argmin_u |B u - a|^2 + |u - b|^2, for one plan's scaled matrix B.

It is exact, by a factor of the smaller of I + B'B and I + BB', unless neither fits in memory.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csc_array, csr_array

from dicom_bridge.arrays import Floats
from optimizer.cholesky import Cholesky, shifted_gram

_CG_STEPS = 40
_CG_REDUCTION = 0.1


class UStep(ABC):
    def __init__(self, matrix: csc_array) -> None:
        self.matrix, self._transposed = matrix, matrix.T

    def forward(self, u: np.ndarray) -> Floats:
        return self.matrix @ u.astype(np.float32, copy=False)

    def backward(self, dose: Floats) -> Floats:
        return self._transposed @ dose.astype(np.float32, copy=False)

    @abstractmethod
    def solve(self, a: Floats, b: Floats, u: Floats, bu: Floats) -> tuple[Floats, Floats]:
        """The minimiser and B times it, given the last such pair."""


class SpotSide(UStep):
    """Solves for the change in u, so that float32 error shrinks along with the change."""

    def __init__(self, matrix: csc_array) -> None:
        super().__init__(matrix)
        self._factor = Cholesky(shifted_gram(matrix.tocsr()))

    def solve(self, a: Floats, b: Floats, u: Floats, bu: Floats) -> tuple[Floats, Floats]:
        u = u + self._factor.solve(self.backward(a - bu) + (b - u))
        return u, self.forward(u)


class VoxelSide(UStep):
    """Woodbury: with (I + BB') s = a - B b, the minimiser is b + B's, and B times it a - s."""

    def __init__(self, matrix: csc_array) -> None:
        super().__init__(matrix)
        # Rows come grouped by structure; the factor wants them in the order of the columns.
        places = np.arange(matrix.shape[1])
        self._order = np.argsort(self.forward(places) / (self.forward(places >= 0) + 1e-30))
        renumbered = np.argsort(self._order).astype(np.int32).take(matrix.indices)
        parts = matrix.data, renumbered, matrix.indptr
        self._factor = Cholesky(shifted_gram(csr_array(parts, shape=matrix.shape[::-1])))

    def solve(self, a: Floats, b: Floats, u: Floats, bu: Floats) -> tuple[Floats, Floats]:
        s = np.empty(len(a), np.float32)
        s[self._order] = self._factor.solve((a - self.forward(b))[self._order])
        return b + self.backward(s), a - s


class MatrixFree(UStep):
    """Conjugate gradients from the last u, until the residual has fallen by a fixed factor."""

    def solve(self, a: Floats, b: Floats, u: Floats, bu: Floats) -> tuple[Floats, Floats]:
        residual = self.backward(a - bu) + (b - u)
        direction, size = residual, residual @ residual
        enough = _CG_REDUCTION**2 * min(size, np.sum(np.square(b - u)) or size)
        for _ in range(_CG_STEPS):
            if size <= enough:
                break
            image = self.forward(direction)
            product = self.backward(image) + direction
            step = size / (direction @ product)
            u, bu, residual = u + step * direction, bu + step * image, residual - step * product
            size, before = residual @ residual, size
            direction = residual + size / before * direction
        return u, bu


def choose_u_step(
    shapes: list[tuple[int, int]], memory_bytes: float, at_once: int
) -> list[type[UStep]]:
    """Each plan's method, settled before anything is allocated. The smallest factors go first.

    A factor of order n keeps 2 n^2 bytes, and takes 6 n^2 more while it is made.
    """
    methods: list[type[UStep]] = [MatrixFree] * len(shapes)
    squares: list[int] = []
    for k in sorted(range(len(shapes)), key=lambda k: min(shapes[k])):
        rows, columns = shapes[k]
        squares.append(min(rows, columns) ** 2)
        if 2 * sum(squares) + 6 * sum(squares[-at_once:]) <= memory_bytes:
            methods[k] = SpotSide if columns <= rows else VoxelSide
    return methods
