"""The dose and BED volumes of a course."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.biology import cumulative_bed, eqd2
from dicom_bridge.grid import Grid, resample_linear
from dicom_bridge.planset import PlanSet


@dataclass(frozen=True, eq=False)
class CourseVolumes:
    """Doses are RBE-weighted. `alpha_beta` is a volume only if it varies."""

    grid: Grid
    fraction_doses: Sequence[Floats]
    counts: Sequence[int]
    alpha_beta: Floats | float
    bed: Floats
    let: Floats | None = None  # the course's, dose-averaged, in keV/um
    # Each voxel's extremes over the scenarios, for the whole course
    lowest_dose: Floats | None = None
    highest_dose: Floats | None = None
    highest_bed: Floats | None = None

    @property
    def course_dose(self) -> Floats:
        return cumulative_bed(self.fraction_doses, self.counts, 0.0)

    @property
    def eqd2(self) -> Floats:
        return eqd2(self.bed, self.alpha_beta)


def course_volumes(plan_set: PlanSet, grid: Grid) -> CourseVolumes:
    """BED is not linear in dose, so each fraction's dose is interpolated first."""
    case, biology = plan_set.case, plan_set.protocol.biology
    doses = [
        resample_linear(biology.rbe * plan.physical_dose, case.dose_grid, grid)
        for plan in plan_set.plans
    ]
    alpha_beta: Floats | float = biology.alpha_beta
    if biology.structure_alpha_beta:
        masks = {
            name: case.anatomy.find(name)[0].mask(grid) for name in plan_set.protocol.structures
        }
        alpha_beta = biology.alpha_beta_map(masks, grid.shape)
    counts = [plan.fractions for plan in plan_set.plans]
    bed = cumulative_bed(doses, counts, biology.quadratic(alpha_beta))
    return CourseVolumes(grid, doses, counts, alpha_beta, bed.astype(np.float32, copy=False))
