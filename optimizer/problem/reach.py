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
        self._task, protocol = task, task.protocol
        self._reached: dict[int, list[Mask]] = {beam: [] for beam in task.maps}
        for target in protocol.targets:
            points = task.case.points(target.structure, protocol.judge_on).thinned(_POINTS)
            lookup = Lookup(np.arange(len(points), dtype=np.int32), points.mm, NOMINAL, (1.0, 0.0))
            for beam, maps in task.maps.items():
                dose = np.zeros(len(points), np.float32)
                maps.map([lookup]).add_to(
                    dose, (task.spots[beam].max_weight > 0).astype(np.float32)
                )
                self._reached[beam].append(dose > _FAINT * dose.max())

    def shortfall(self, beams: Sequence[int]) -> str | None:
        for number, target in enumerate(self._task.protocol.targets):
            reached = np.any([self._reached[beam][number] for beam in beams], axis=0)
            if np.count_nonzero(reached) < covered_count(target.coverage, len(reached)):
                advice = "Check that the matrix was computed for this target, or give"
                return (
                    f'reach only {reached.mean():.0%} of "{target.structure}", and every plan must '
                    f"cover {target.coverage:g}% by itself. "
                    f"{advice if self._task.case.influence else 'Give'} the plan more beams."
                )
        return None
