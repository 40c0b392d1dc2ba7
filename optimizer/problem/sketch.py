"""The problem on few points, as plain matrices. Spots, beams and shares are chosen on it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array, hstack

from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.protocol import PlanSpec
from optimizer.problem.formulate import Formulation
from optimizer.problem.maps import MatrixMap
from optimizer.problem.problem import PlanMatrix, Problem, SpotTerms
from optimizer.problem.task import Task
from optimizer.settings import Detail, Search

_FAINT = 2e-3  # of a spot's largest entry; smaller ones are dropped


class Sketch:
    """For a `search`, a beam with many spots keeps an even sample of them."""

    def __init__(
        self, task: Task, detail: Detail, beams: Iterable[int], search: Search | None = None
    ) -> None:
        self._formulation = Formulation(task, detail)
        self._most_spots = search.spots_per_beam if search else None
        self._smoothing = search.smoothing if search else 1.0
        self._empty, beams = self._formulation.problem([]), sorted(set(beams))
        self._beams = dict(zip(beams, thread_map(self._read, beams), strict=True))

    def _read(self, beam: int) -> tuple[csc_array, SpotTerms]:
        plan = self._formulation.plan((beam,), 1)
        count = len(plan.spots.cost)
        if not count:
            return csc_array((self._empty.rows, 0), dtype=np.float32), plan.spots
        share = min(1.0, (self._most_spots or count) / count)
        columns = np.flatnonzero(np.arange(count) * 0.6180339887498949 % 1 < share)
        matrix = plan.map.hold(columns).explicit(np.arange(self._empty.rows))
        largest = abs(matrix).max(axis=0).toarray().repeat(np.diff(matrix.indptr))
        matrix.data[np.abs(matrix.data) < _FAINT * largest] = 0
        matrix.eliminate_zeros()
        # A spot that stands for several has their weight, and must not pay more for it.
        spots = plan.spots.of(columns)
        least, most = np.zeros(len(columns)), spots.max_weight / share
        ridge = spots.ridge * share * self._smoothing
        return matrix.copy(), replace(spots, ridge=ridge, min_weight=least, max_weight=most)

    @property
    def entries(self) -> int:
        return sum(matrix.nnz for matrix, _ in self._beams.values())

    def spots_of(self, beam: int) -> SpotTerms:
        return self._beams[beam][1]

    def problem(self, plans: Sequence[PlanSpec]) -> Problem:
        def joined(plan: PlanSpec) -> PlanMatrix:
            matrices, spots = zip(*(self._beams[beam] for beam in plan.beams), strict=True)
            matrix = MatrixMap(hstack(matrices, format="csc"))
            return PlanMatrix(matrix, SpotTerms.join(list(spots)), plan.fractions)

        return replace(self._empty, plans=tuple(map(joined, plans)))
