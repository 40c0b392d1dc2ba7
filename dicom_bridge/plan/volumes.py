"""The dose and BED volumes of a course."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import RbeModel, course_sum, dose_for_bed, eqd2
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.course import Course
from dicom_bridge.geometry.grid import Grid, resample_linear
from dicom_bridge.geometry.masks import box_round, continuation
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.tissues import alpha_beta_map, recovery_map

EARLIER_VOLUMES = "Earlier BED", "Total BED", "Total EQD2"
# Our own derivation code, its scheme and its meaning, for a voxel-wise minimum or maximum
VOXELWISE_CODE = "VOXELWISE", "99MULTIIMPT", "Each voxel's extreme over error scenarios"
_FAINT = 1e-3  # of the highest dose
_SKIN_VOXELS = 3  # a cubic spline rings by under 1% this far from a step


def file_stem(title: str) -> str:
    return title.lower().replace(" ", "_")


@dataclass(frozen=True, eq=False)
class CourseVolumes:
    """Doses are weighted by the constant RBE. `alpha_beta` is a volume only if it varies."""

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
    # With a variable RBE: each plan's physical dose times LET, and the course's weighted dose
    let_doses: Sequence[Floats] = ()
    variable_rbe_dose: Floats | None = None
    rbe_model: RbeModel = "constant"
    scenario_source: str = ""
    has_built_in_machine: bool = False
    # With earlier dose: what still counts of its BED, and the percent that does not
    earlier_bed: Floats | None = None
    recovery: Floats | float = 0.0
    recovery_assumed: str = ""

    @property
    def course_dose(self) -> Floats:
        return course_sum(self.fraction_doses, self.counts)

    @property
    def eqd2(self) -> Floats:
        return eqd2(self.bed, self.alpha_beta)

    def with_earlier(self) -> dict[str, Floats]:
        """The further volumes of a course that follows others, by their titles."""
        if self.earlier_bed is None:
            return {}
        total = self.earlier_bed + self.bed
        volumes = self.earlier_bed, total, eqd2(total, self.alpha_beta)
        return dict(zip(EARLIER_VOLUMES, volumes, strict=True))


def _continued_past_skin(volumes: Floats, case: Case, grid: Grid) -> list[Floats]:
    """A viewer that interpolates would draw the dose in the skin down towards the zeros outside, or
    ring beside them. So the voxels just outside repeat the nearest one inside."""
    # Dose is carried up to a cube's diagonal from where it is, unless another voxel is nearer.
    # A box with twice that margin holds all of them, so other plans do not change a volume.
    box = box_round(np.asarray(volumes.any(axis=0)), 4 * _SKIN_VOXELS)
    continued = list(volumes.copy())
    outside, inside = case.remembered(
        "voxels past the skin",
        (case.anatomy, grid, box),
        lambda: continuation(case.patient_points(grid).mask()[box], _SKIN_VOXELS),
    )
    for volume in continued:
        volume[box].flat[outside] = volume[box].flat[inside]
    return continued


def physical_volumes(
    course: Course, judge_on: JudgeOn, grid: Grid, of_let: bool, ends_at_skin: bool = False
) -> list[Floats]:
    """Each plan's. With goals on the dose grid, they are interpolated from it as matRad does. A
    matrix's dose is left as it is, and so is a stored one. Before format 4, all `ends_at_skin`."""
    if judge_on == "patient":
        volumes, case = course.volumes(grid, of_let), course.case
        if isinstance(course, ComputedCourse) and case.influence is None and not ends_at_skin:
            return _continued_past_skin(volumes, case, grid)
        return list(volumes)
    dose_grid = course.case.dose_grid
    return [
        resample_linear(volume, dose_grid, grid) for volume in course.volumes(dose_grid, of_let)
    ]


def _dose_averaged_let(
    doses: Sequence[Floats], let_doses: Sequence[Floats], counts: Sequence[int]
) -> Floats:
    """The course's, from each plan's dose and that times LET. It is zero where dose is faint."""
    dose, let = course_sum(doses, counts), np.zeros(doses[0].shape, np.float32)
    box = box_round(is_clear := dose > _FAINT * dose.max(), 0)
    let_dose = course_sum([volume[box] for volume in let_doses], counts)
    np.divide(let_dose, dose[box], let[box], where=is_clear[box])
    return let


def course_volumes(plan_set: PlanSet, grid: Grid) -> CourseVolumes:
    """BED is not linear in dose, so it is formed on the grid itself."""
    case, protocol, course = plan_set.case, plan_set.protocol, plan_set.course
    biology, counts = protocol.biology, course.counts.tolist()
    physical = physical_volumes(course, protocol.judge_on, grid, False)
    let_doses = physical_volumes(course, protocol.judge_on, grid, True) if course.has_let else []
    alpha_beta = alpha_beta_map(case, protocol, grid)
    let = _dose_averaged_let(physical, let_doses, counts) if let_doses else None
    bed = np.zeros(grid.shape, np.float32)
    weighted = np.zeros(grid.shape, np.float32) if biology.needs_let else None
    for number, (dose, count) in enumerate(zip(physical, counts, strict=True)):
        box = box_round(dose != 0, 0)  # most of a grid has no dose
        tissue = alpha_beta[box] if isinstance(alpha_beta, np.ndarray) else alpha_beta
        let_dose = let_doses[number][box] if let_doses else 0.0
        fraction_bed = biology.fraction_bed(dose[box], let_dose, tissue)
        bed[box] += count * fraction_bed
        if weighted is not None:
            weighted[box] += count * dose_for_bed(fraction_bed, 1 / tissue)
        physical[number] = dose * np.float32(biology.rbe)
    extremes: Sequence[Floats | None] = thread_map(
        lambda field: field.exported(grid, protocol.judge_on), plan_set.extremes
    ) or (None, None, None)
    earlier, recovery = case.earlier_dose, recovery_map(case, protocol, grid)
    return CourseVolumes(
        grid=grid,
        fraction_doses=physical,
        counts=counts,
        alpha_beta=alpha_beta,
        bed=bed,
        let=let,
        lowest_dose=extremes[0],
        highest_dose=extremes[1],
        highest_bed=extremes[2],
        let_doses=let_doses if biology.needs_let else (),
        variable_rbe_dose=weighted,
        rbe_model=biology.rbe_model,
        scenario_source=course.source,
        has_built_in_machine=case.has_built_in_machine,
        earlier_bed=earlier.volume(grid, alpha_beta, recovery) if earlier else None,
        recovery=recovery,
        recovery_assumed=earlier.recovery_assumed if earlier else "",
    )
