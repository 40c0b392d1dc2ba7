"""The u-step: argmin_u |B u - a|^2 + |u - b|^2, for one plan's scaled map B.

It goes by a factor of the smaller of I + B'B and I + BB', unless neither fits in memory.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csc_array, csr_array, vstack

from dicom_bridge.arrays import Floats
from optimizer.admm.cholesky import Cholesky, shifted_gram
from optimizer.problem import sparse
from optimizer.problem.maps import Operator
from optimizer.settings import Settings

_CG_STEPS = 40
_CG_REDUCTION = 0.1
_FEWEST_ROWS = 2000  # are not worth sampling


def spread_evenly(sizes: Floats, count: float) -> Floats:
    """Chances in proportion to `sizes`, none above 1, that add up to about `count`."""
    chances = np.ones(len(sizes))
    if count < len(sizes):
        chances[:] = 0
        for _ in range(12):
            is_open = chances < 1
            factor = (count - np.count_nonzero(~is_open)) / max(sizes[is_open].sum(), 1e-300)
            chances[is_open] = np.minimum(factor * sizes[is_open], 1)
    return chances


def draw(chances: Floats) -> np.ndarray:
    """Which are taken. Golden-ratio steps spread them more evenly than random draws would."""
    return np.flatnonzero(np.arange(1, len(chances) + 1) * 0.6180339887498949 % 1 < chances)


class Scaled:
    """B: an operator above its roughness, with the rows scaled by their penalties and the columns
    to a fixed norm.

    `sample` is a matrix with about the same B'B. It has all of B's rows, unless they are many times
    the columns. Then it has some, with weights that make up for the others. `rows` are their
    numbers, which run by height among the operator's.
    """

    def __init__(
        self, operator: Operator, row_scale: Floats, heights: Floats, tie: float, settings: Settings
    ) -> None:
        self._operator, self._row_scale, self._split = operator, row_scale, len(heights)
        self._rough = operator.roughness
        wanted = max(_FEWEST_ROWS, settings.factor_rows * self._rough.shape[1])
        chances = np.ones(len(row_scale))
        chances[: self._split] = spread_evenly(row_scale[: self._split] ** 2, wanted)
        rows = draw(chances[: self._split])
        rows = rows[np.argsort(heights[rows], kind="stable")]
        sample = operator.explicit(rows)
        if self._rough.shape[0]:
            sample = vstack([sample, self._rough], format="csc")
        self.rows = rows = np.r_[rows, self._split : len(row_scale)]
        factors = row_scale[rows] / np.sqrt(chances[rows])
        sample.data *= factors.astype(np.float32).take(sample.indices)
        squares = csc_array((np.square(sample.data), sample.indices, sample.indptr), sample.shape)
        norms = tie * (squares.T @ np.ones(len(rows), np.float32)).astype(float)
        typical = np.median(norms[norms > 0]) if norms.any() else 1.0
        self.column_scale = np.sqrt(np.maximum(norms, 0.05 * typical))
        sample.data /= self.column_scale.astype(np.float32).repeat(np.diff(sample.indptr))
        self.sample: csc_array | None = sample

    def take_sample(self) -> csc_array:
        """Once: it is not kept."""
        sample, self.sample = self.sample, None
        return sample

    def forward(self, u: Floats) -> Floats:
        u = (u / self.column_scale).astype(np.float32)
        return self._row_scale * np.concatenate([self._operator.forward(u), self._rough @ u])

    def backward(self, values: Floats) -> Floats:
        dose, rough = np.split((self._row_scale * values).astype(np.float32), [self._split])
        slope = self._operator.backward(dose) + sparse.transposed_product(self._rough, rough)
        return slope / self.column_scale


class UStep(ABC):
    def __init__(self, scaled: Scaled) -> None:
        self.forward, self.backward = scaled.forward, scaled.backward
        self._prepare(scaled.take_sample(), scaled.rows)

    @abstractmethod
    def _prepare(self, sample: csc_array, rows: np.ndarray) -> None: ...

    @abstractmethod
    def solve(self, a: Floats, b: Floats, u: Floats, bu: Floats) -> tuple[Floats, Floats]:
        """The minimiser and B times it, given the last such pair."""


class SpotSide(UStep):
    """A Newton step from the last u, so that float32 error shrinks along with the change. It is
    exact if the factor has all the rows; if not, the line search keeps it a descent."""

    def _prepare(self, sample: csc_array, rows: np.ndarray) -> None:
        self._factor = Cholesky(shifted_gram(sample.tocsr()))

    def solve(self, a: Floats, b: Floats, u: Floats, bu: Floats) -> tuple[Floats, Floats]:
        residual = self.backward(a - bu) + (b - u)
        direction = self._factor.solve(residual).astype(float)
        image = self.forward(direction)
        length = residual @ direction / (image @ image + direction @ direction + 1e-300)
        return u + length * direction, bu + length * image


class VoxelSide(UStep):
    """Woodbury: with (I + BB') s = a - B b, the minimiser is b + B's, and B times it a - s."""

    def _prepare(self, sample: csc_array, rows: np.ndarray) -> None:
        parts = sample.data, sample.indices, sample.indptr
        self._order, self._factor = (
            rows,
            Cholesky(shifted_gram(csr_array(parts, sample.shape[::-1]))),
        )

    def solve(self, a: Floats, b: Floats, u: Floats, bu: Floats) -> tuple[Floats, Floats]:
        s = np.empty(len(a), np.float32)
        s[self._order] = self._factor.solve((a - self.forward(b))[self._order])
        return b + self.backward(s), a - s


class MatrixFree(UStep):
    """Conjugate gradients from the last u, until the residual has fallen by a fixed factor."""

    def _prepare(self, sample: csc_array, rows: np.ndarray) -> None:
        pass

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
