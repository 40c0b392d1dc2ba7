"""A u and its transpose, with the beams side by side on the cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.parallel import WORKERS
from optimizer.problem.problem import BeamTerms, DoseMap, Problem


class Products:
    """For the working set: those of each plan's rows that are used. Doses are one vector, in which
    each such row has its `position`."""

    def __init__(
        self, problem: Problem, pool: Executor, working_set: tuple[Mask, Mask] | None = None
    ) -> None:
        """`working_set` has the rows that are used, and the spots that may have weight. By default
        those are all."""
        self._problem, self._pool = problem, pool
        self._maps: Sequence[DoseMap] = [beam.map for beam in problem.beams]
        self._offset = np.ravel(problem.offset)
        counts = np.full(len(problem.counts), problem.rows)
        if working_set is not None:
            is_used, is_open = working_set
            counts = is_used.sum(axis=1)
            in_plan = np.where(is_used, np.cumsum(is_used, axis=1, dtype=np.int32) - 1, -1)

            def select(beam: BeamTerms, span: slice) -> DoseMap:
                return beam.map.select(in_plan[beam.plan], is_open[span])

            self._maps = list(pool.map(select, problem.beams, problem.spans))
            self.position = np.where(is_used, in_plan + (np.cumsum(counts) - counts)[:, None], -1)
            if isinstance(problem.offset, np.ndarray):
                self._offset = problem.offset[is_used]
        ends, self.rows = np.cumsum(counts), int(counts.sum())
        plans = (beam.plan for beam in problem.beams)
        self._parts = [slice(ends[plan] - counts[plan], ends[plan]) for plan in plans]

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
        spans, single = self._problem.spans, weights.astype(np.float32, copy=False)
        by_beam = [np.zeros(part.stop - part.start, np.float32) for part in self._parts]
        self._each_beam(lambda k: self._maps[k].add_to(by_beam[k], single[spans[k]]))
        doses = np.zeros(self.rows) + self._offset
        for part, beam_doses in zip(self._parts, by_beam, strict=True):
            doses[part] += beam_doses
        return doses

    def transposed(self, rows: Floats) -> Floats:
        problem, single = self._problem, rows.astype(np.float32)
        slopes = np.empty(len(problem.plan_of_spot), np.float32)

        def work(k: int) -> None:
            slopes[problem.spans[k]] = self._maps[k].transposed(single[self._parts[k]])

        self._each_beam(work)
        return slopes


def all_doses(problem: Problem, pool: Executor, weights: Floats) -> Floats:
    """A row for each plan, and a column for each of the problem's rows."""
    return Products(problem, pool).doses(weights).reshape(len(problem.counts), -1)
