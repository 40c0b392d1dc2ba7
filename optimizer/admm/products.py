"""A u and its transpose, with the beams side by side on the cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.parallel import WORKERS
from optimizer.problem.problem import DoseMap, Problem


class Products:
    """For all of a problem's rows, or for those that have a `position`."""

    def __init__(self, problem: Problem, pool: Executor, position: Indices | None = None) -> None:
        self._problem, self._pool = problem, pool
        self._maps: Sequence[DoseMap] = [beam.map for beam in problem.beams]
        self._offset, self.rows = problem.offset, problem.rows
        if position is not None:
            self._maps = list(pool.map(lambda own: own.select(position), self._maps))
            self.rows = int(position.max()) + 1
            if isinstance(problem.offset, np.ndarray):
                self._offset = problem.offset[:, position >= 0]

    def _each_beam(self, work: Callable[[int], None]) -> None:
        beams = iter(range(len(self._maps)))

        def take_turns() -> None:
            for beam in beams:
                work(beam)

        others = [self._pool.submit(take_turns) for _ in range(min(WORKERS, len(self._maps)) - 1)]
        take_turns()
        for other in others:
            other.result()

    def doses(self, weights: Floats) -> Floats:
        """A row for each plan."""
        problem, single = self._problem, weights.astype(np.float32, copy=False)
        by_beam = np.zeros((len(self._maps), self.rows), np.float32)
        self._each_beam(lambda k: self._maps[k].add_to(by_beam[k], single[problem.spans[k]]))
        doses = np.zeros((len(problem.counts), self.rows))
        for beam, own in zip(problem.beams, by_beam, strict=True):
            doses[beam.plan] += own
        return doses + self._offset

    def transposed(self, rows: Floats) -> Floats:
        problem, single = self._problem, rows.astype(np.float32)
        slopes = np.empty(len(problem.plan_of_spot), np.float32)

        def work(k: int) -> None:
            slopes[problem.spans[k]] = self._maps[k].transposed(single[problem.beams[k].plan])

        self._each_beam(work)
        return slopes
