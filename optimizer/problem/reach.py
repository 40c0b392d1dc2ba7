"""Whether some beams reach the targets at all."""

from collections.abc import Sequence

import numpy as np

from dicom_bridge.arrays import Mask
from dicom_bridge.dose.scenarios import NOMINAL
from dicom_bridge.plan.ranks import covered_count
from optimizer.problem.rows import Lookup
from optimizer.problem.task import Task

_POINTS = 2000
_FAINT = 1e-3  # of the beam's highest dose in the target, with all its spots alike


class Reach:
    def __init__(self, task: Task) -> None:
        self._task, self._lookups = task, list[Lookup]()
        for target in task.protocol.targets:
            points = task.case.points(target.structure, task.protocol.judge_on).thinned(_POINTS)
            rows = np.arange(len(points), dtype=np.int32)
            self._lookups.append(Lookup(rows, points.mm, NOMINAL, (1.0, 0.0)))
        self._known: dict[tuple[int, int], Mask] = {}

    def _reached(self, beam: int, target: int) -> Mask:
        if (beam, target) not in self._known:
            lookup, is_usable = self._lookups[target], self._task.spots[beam].max_weight > 0
            dose = np.zeros(len(lookup.rows), np.float32)
            self._task.maps[beam].map([lookup]).add_to(dose, is_usable.astype(np.float32))
            self._known[beam, target] = dose > _FAINT * dose.max()
        return self._known[beam, target]

    def shortfall(self, beams: Sequence[int]) -> str | None:
        for number, target in enumerate(self._task.protocol.targets):
            reached = np.zeros(len(self._lookups[number].rows), bool)
            for beam in beams:
                if not reached.all():
                    reached |= self._reached(beam, number)
            if np.count_nonzero(reached) < covered_count(target.coverage, len(reached)):
                advice = "Check that the matrix was computed for this target, or give"
                return (
                    f'reach only {reached.mean():.0%} of "{target.structure}", and every plan must '
                    f"cover {target.coverage:g}% by itself. "
                    f"{advice if self._task.case.influence else 'Give'} the plan more beams."
                )
        return None
