"""A protocol on a case: what all its formulations share."""

from collections.abc import Iterable, Sequence

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.correction import Correction
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.dose.scenarios import NOMINAL
from dicom_bridge.goals.listing import goal_specs
from dicom_bridge.parallel import blas_on_one_thread, thread_map
from dicom_bridge.plan.protocol import PlanSpec, Protocol
from dicom_bridge.plan.start import BeamWeights
from optimizer.problem.maps import BeamMaps
from optimizer.problem.objective import Objective
from optimizer.problem.problem import SpotTerms
from optimizer.settings import Settings


class Task:
    def __init__(
        self,
        model: DoseModel,
        protocol: Protocol,
        settings: Settings,
        corrections: Sequence[Correction] = (),
    ) -> None:
        """`corrections` has one for each of the protocol's plans, or none."""
        self.corrections = corrections
        self.case, self.model, self.protocol, self.settings = model.case, model, protocol, settings
        is_robust = protocol.robustness is not None and protocol.robustness.optimise
        self.scenarios = model.scenarios if is_robust else (NOMINAL,)
        self.goals = goal_specs(self.case, protocol)
        self.objective = Objective(self.case, protocol, settings)
        self.maps: dict[int, BeamMaps] = {}
        self.spots: dict[int, SpotTerms] = {}
        is_free = protocol.chooses_beams
        named = {beam for plan in protocol.plans for beam in plan.beams}
        self._prepare(range(len(self.case.beams)) if is_free else sorted(named))

    def _prepare(self, beams: Iterable[int]) -> None:
        def prepare(beam: int) -> None:
            self.maps[beam] = maps = BeamMaps(self.model, beam)
            self.spots[beam] = self.objective.spot_terms(maps, self.model.beam(beam).columns)

        self.objective.prepare()
        with blas_on_one_thread():
            thread_map(prepare, beams)

    def by_beam(self, plans: Sequence[PlanSpec], weights: Floats) -> tuple[BeamWeights, ...]:
        """From a problem's weights to each plan's."""
        sizes = [len(self.spots[beam].cost) for plan in plans for beam in plan.beams]
        parts = iter(np.split(weights, np.cumsum(sizes)))
        return tuple({beam: next(parts) for beam in plan.beams} for plan in plans)

    def case_weights(self, plans: Sequence[BeamWeights]) -> list[Floats]:
        """Each plan's, with an entry for every spot of the case."""
        placed = np.zeros((len(plans), len(self.case.spots)))
        for by_beam, row in zip(plans, placed, strict=True):
            for beam, weights in by_beam.items():
                row[self.model.beam(beam).columns] = weights
        return list(placed)

    def course(
        self, plans: Sequence[PlanSpec], weights: Sequence[BeamWeights], is_coarse: bool = False
    ) -> ComputedCourse:
        """A coarse one is without the residual, if the maps are."""
        placed, counts = self.case_weights(weights), [plan.fractions for plan in plans]
        with_residual = not is_coarse or not self.model.fits_well
        course = ComputedCourse(
            self.model, self.protocol.biology, placed, counts, with_residual, expects_let=False
        )
        return course.corrected(self.corrections)
