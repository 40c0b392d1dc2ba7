"""The figures of a plan set that are no goals."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dicom_bridge.anatomy.points import Points, Where
from dicom_bridge.anatomy.regions import Region
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import RbeModel, eqd2
from dicom_bridge.dose.complications import Risk
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.field import Field
from dicom_bridge.dose.scenarios import NOMINAL
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import resample_nearest
from dicom_bridge.geometry.masks import grown
from dicom_bridge.plan.planset import LetFigures, StructureFigures, TargetFigures
from dicom_bridge.plan.protocol import Protocol, Target
from dicom_bridge.plan.ranks import TREATED
from dicom_bridge.plan.tissues import alpha_beta_map

_VOXELS_AT_ONCE = 100_000
_FAINT = 0.005  # of the highest dose


def _course_dose(course: Course) -> Floats:
    """On the dose grid."""
    weights = (course.biology.rbe * course.counts).astype(np.float32)
    return np.tensordot(weights, course.volumes(course.case.dose_grid), 1)


def target_figures(protocol: Protocol, course: Course, target: Target) -> TargetFigures:
    """The paper's conformity index, V100^2 / (V * V100 of everything), is on the course dose.
    A target counts those with a higher prescription as its own."""
    case, prescribed = course.case, protocol.fractions * target.dose_per_fraction
    levels = [*protocol.higher_levels(target), target]
    inside = [case.points(t.structure, protocol.judge_on, levels[:k]) for k, t in enumerate(levels)]
    outside = case.nodes(None, protocol.judge_on, levels)
    is_warm = grown(_course_dose(course) > prescribed / 2, 1)
    is_warm = resample_nearest(is_warm, case.dose_grid, outside.grid, reach=1)
    parts = [*inside, outside.where(is_warm.ravel()[outside.voxels])]

    def share(where: Where) -> Floats:
        return (course.counts @ course.doses(where) / prescribed)[None]

    *treated, beyond = (np.sum(share(part) >= TREATED) * part.grid.voxel_cc for part in parts)
    volume = sum(points.volume_cc for points in inside)
    index = sum(treated) ** 2 / max(1e-30, volume * (sum(treated) + beyond))
    hottest = case.region(target.structure, protocol.judge_on).hottest(share).figures[0]
    return TargetFigures(target.structure, float(index), float(100 * hottest))


def _regions(protocol: Protocol, course: Course) -> list[tuple[str, Region]]:
    """Of the structures that have points, with their names. Two may have the same name."""
    case = course.case
    named = ((each.name, case.region(each, protocol.judge_on)) for each in case.anatomy.structures)
    return [(name, region) for name, region in named if region.points]


def structure_figures(protocol: Protocol, course: Course) -> tuple[StructureFigures, ...]:
    figures = []
    for name, region in _regions(protocol, course):
        received = partial(course.dose_and_bed, alpha_beta=protocol.biology.alpha_beta_of(name))
        figures.append(StructureFigures.of(name, region, received))
    return tuple(figures)


def let_figures(
    protocol: Protocol, course: Course, structures: Sequence[StructureFigures]
) -> tuple[LetFigures, ...]:
    """Each structure under constant RBE and under the protocol's model, or else McNamara's. The
    figures of the `structures` already have the protocol's own BED."""
    if not course.case.has_let:
        return ()
    biology = protocol.biology
    models: list[RbeModel] = ["constant", biology.rbe_model if biology.needs_let else "mcnamara"]
    other = replace(biology, rbe_model=models[0 if biology.needs_let else 1])

    def other_bed(alpha_beta: float, where: Where) -> Floats:
        doses = course.physical(where), course.physical(where, NOMINAL, True), alpha_beta
        return np.dot(course.counts, other.fraction_bed(*doses))[None]

    def by_model(as_planned: float, by_other: float) -> dict[str, float]:
        return {m: float(by_other) if m == other.rbe_model else as_planned for m in models}

    figures = []
    for (_, region), known in zip(_regions(protocol, course), structures, strict=True):
        dose, let_dose = (course.physical(region.points, NOMINAL, kind) for kind in (False, True))
        let = (course.counts @ let_dose).sum() / max(1e-30, (course.counts @ dose).sum())
        bed = partial(other_bed, biology.alpha_beta_of(known.structure))
        mean = by_model(known.mean_bed, bed(region.points).mean())
        most = by_model(known.max_bed, region.hottest(bed).figures[0])
        figures.append(LetFigures(known.structure, float(let), mean, most))
    return tuple(figures)


def risks(protocol: Protocol, course: Course) -> tuple[Risk, ...]:
    """Of this course alone, in the whole of each structure. EQD2 is from each fraction's dose."""

    def doses(structure: str, alpha_beta: float | None) -> tuple[Floats, float]:
        points = course.case.points(structure, protocol.judge_on)
        if not points:
            raise InputError(f'[[ntcp]] names "{structure}", which lies beyond the dose grid.')
        if alpha_beta is None:
            return course.counts @ course.doses(points), points.volume_cc
        return eqd2(course.dose_and_bed(points, alpha_beta)[1], alpha_beta), points.volume_cc

    return tuple(model.risk(doses) for model in protocol.risks)


def integral_dose(course: Course) -> float:
    """Course dose times volume in Gy(RBE) litres, within the body outline if there is one."""
    case, dose = course.case, _course_dose(course).ravel()
    body = max(map(case.voxels, case.anatomy.body_outlines), key=len, default=np.empty(0, int))
    total = (dose[body] if body.size else dose).sum(dtype=float)
    return float(total) * case.dose_grid.voxel_cc / 1000


def extremes(protocol: Protocol, course: ComputedCourse) -> tuple[Field, ...]:
    """Over the scenarios, each dose voxel's lowest and highest course dose, and highest BED.
    Where all dose within an error's reach is faint, they are the nominal ones."""
    case, scenarios, grid = course.case, course.scenarios, course.case.dose_grid
    moved_mm = max(scenario.reach_mm for scenario in scenarios)
    reach = [math.ceil(moved_mm / step) for step in grid.spacing_mm[::-1]]
    nominal, tissues = _course_dose(course), alpha_beta_map(case, protocol, grid)
    is_near = grown(nominal > _FAINT * nominal.max(), reach)
    voxels = np.flatnonzero(is_near & ((nominal > 0) | case.patient_points(grid).mask()))
    let_doses = course.volumes(grid, True) if course.biology.needs_let else 0.0
    bed = course.biology.fraction_bed(course.volumes(grid), let_doses, tissues)
    volumes = np.array([nominal, nominal, np.tensordot(course.counts, bed, 1)], np.float32)
    volumes, alpha_beta = volumes.reshape(3, -1), np.broadcast_to(tissues, grid.shape).ravel()
    for part in np.array_split(voxels, len(voxels) // _VOXELS_AT_ONCE + 1):
        points = Points(grid, part)
        course.prefetch(points, scenarios)
        lowest, highest = np.full(len(part), np.inf), np.zeros((2, len(part)))
        tissue = alpha_beta[part]
        for scenario in scenarios:
            dose_and_bed = course.dose_and_bed(points, tissue, scenario)
            np.minimum(lowest, dose_and_bed[0], out=lowest)
            np.maximum(highest, dose_and_bed, out=highest)
        volumes[0, part], volumes[1:, part] = lowest, highest
    return tuple(Field(grid, volume.reshape(grid.shape)) for volume in volumes)
