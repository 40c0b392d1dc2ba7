"""A protocol on a case: what all its formulations share."""

from collections.abc import Iterator, Sequence

import numpy as np

from dicom_bridge.anatomy.sampling import Points
from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL
from dicom_bridge.dose.uncertainty import Uncertainty
from dicom_bridge.plan.protocol import PlanSpec, Protocol
from optimizer.problem.demands import demands, in_targets
from optimizer.problem.prices import Prices, distances
from optimizer.settings import Settings


class Task:
    def __init__(self, uncertainty: Uncertainty, protocol: Protocol, settings: Settings) -> None:
        self.case, self.uncertainty = uncertainty.case, uncertainty
        is_robust = protocol.robustness is not None and protocol.robustness.optimise
        self.protocol = protocol
        self.settings = settings.for_robust_plans() if is_robust else settings
        self.scenarios = uncertainty.scenarios if is_robust else (NOMINAL,)
        self.demands = demands(self.case, protocol, self.scenarios)
        self.prices = Prices(self.case, protocol, self.settings.weights)
        beams = {beam for plan in protocol.plans for beam in plan.beams}
        is_free = protocol.beam_choice == "optimise"
        self.prices.read(range(len(self.case.beams)) if is_free else sorted(beams))
        self.levels = sorted(protocol.targets, key=lambda target: -target.dose_per_fraction)
        self.shells = list(self._shells())

    def _shells(self) -> Iterator[tuple[Points, float]]:
        """The points just outside the targets, by the highest prescription that they touch."""
        sampling = self.case.sampling(self.protocol.judge_on)
        grid = sampling.grid
        depth_mm = 1.001 * max(*grid.spacing_mm, self.settings.weights.shell_mm)
        free = sampling.has_dose(grid) & ~in_targets(self.case, self.protocol, self.levels).mask()
        for target in self.levels:
            inside = in_targets(self.case, self.protocol, [target]).mask()
            if not inside.any():  # it is smaller than a voxel
                centre_mm = self.case.points(target.structure, self.protocol.judge_on).mm.mean(
                    axis=0
                )
                inside.flat[grid.nearest(centre_mm[None])] = True
            shell = free & (distances(inside, grid, 2 * depth_mm) <= depth_mm)
            free &= ~shell
            yield Points(grid, np.flatnonzero(shell)), target.dose_per_fraction

    def columns(self, beams: tuple[int, ...]) -> Indices:
        """A plan's spots among the case's, in the order of its weights."""
        return np.concatenate([self.case.spots.of_beams((beam,)) for beam in beams])

    def case_weights(self, plans: Sequence[PlanSpec], weights: Sequence[Floats]) -> list[Floats]:
        found: list[Floats] = list(np.zeros((len(plans), len(self.case.spots))))
        for plan, own, placed in zip(plans, weights, found, strict=True):
            placed[self.columns(plan.beams)] = own
        return found

    def course(self, plans: Sequence[PlanSpec], weights: Sequence[Floats]) -> Course:
        placed, counts = self.case_weights(plans, weights), [plan.fractions for plan in plans]
        return Course(self.uncertainty, self.protocol.biology, placed, counts)

    def organ_bed(self, plans: Sequence[PlanSpec], weights: Sequence[Floats]) -> float:
        """The spared organs' mean BEDs at all their points, averaged."""
        course, organs = self.course(plans, weights), self.prices.spared
        beds = (course.dose_and_bed(organ.points.mm, organ.alpha_beta)[1] for organ in organs)
        return sum(own.share * float(bed.mean()) for own, bed in zip(organs, beds, strict=True))
