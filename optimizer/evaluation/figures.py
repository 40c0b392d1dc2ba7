"""The figures of a plan set that are no goals."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.sampling import Field
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import RbeModel
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL
from dicom_bridge.plan.planset import LetFigures, StructureFigures, TargetFigures
from dicom_bridge.plan.protocol import Protocol, Target
from dicom_bridge.plan.ranks import TREATED
from optimizer.problem.demands import higher_levels, in_targets, points_near

_VOXELS_AT_ONCE = 200_000


def mean_fraction(course: Course) -> Floats:
    """The course's physical dose on the dose grid, divided by its fractions."""
    grid, shares = course.uncertainty.case.dose_grid, course.counts / course.counts.sum()
    parts = (share * field.on(grid) for share, field in zip(shares, course.fields(), strict=True))
    return sum(parts, np.zeros(grid.shape))


def target_figures(protocol: Protocol, course: Course, target: Target) -> TargetFigures:
    """The paper's conformity index, V100^2 / (V * V100 of everything), is on the course dose.
    A target counts those with a higher prescription as its own."""
    case, prescribed = course.uncertainty.case, protocol.fractions * target.dose_per_fraction
    levels = [target, *higher_levels(protocol, target)]
    own = [case.points(t.structure, protocol.judge_on, levels[:k]) for k, t in enumerate(levels)]
    inside = in_targets(case, protocol, levels)
    level = target.dose_per_fraction / protocol.biology.rbe
    near = points_near(case, inside, mean_fraction(course), level)
    parts = [*own, near.where(~np.isin(near.voxels, inside.voxels, kind="table"))]
    shares = [course.counts @ course.doses(points.mm) / prescribed for points in parts]
    *treated, beyond = (
        np.count_nonzero(share >= TREATED) * points.grid.voxel_cc
        for share, points in zip(shares, parts, strict=True)
    )
    volume = sum(points.volume_cc for points in own)
    index = sum(treated) ** 2 / max(1e-30, volume * (sum(treated) + beyond))
    return TargetFigures(target.structure, float(index), float(100 * shares[0].max()))


def structure_figures(protocol: Protocol, course: Course) -> tuple[StructureFigures, ...]:
    case, found = course.uncertainty.case, []
    for structure in case.anatomy.structures:
        if len(points := case.points(structure, protocol.judge_on)):
            received = course.dose_and_bed(
                points.mm, protocol.biology.alpha_beta_of(structure.name)
            )
            found.append(StructureFigures.of(structure.name, points.grid.voxel_cc, *received))
    return tuple(found)


def let_figures(protocol: Protocol, course: Course) -> tuple[LetFigures, ...]:
    """Each structure under constant RBE and under the protocol's model, or else McNamara's."""
    case, biology = course.uncertainty.case, protocol.biology
    models: tuple[RbeModel, ...] = (
        "constant",
        biology.rbe_model if biology.needs_let else "mcnamara",
    )
    found = []
    for structure in case.anatomy.structures if case.let_influence else ():
        if len(points_mm := case.points(structure, protocol.judge_on).mm):
            dose, let_dose = (course.physical(points_mm, NOMINAL, own) for own in (False, True))
            alpha_beta = biology.alpha_beta_of(structure.name)
            beds = {
                str(model): course.counts
                @ replace(biology, rbe_model=model).fraction_bed(dose, let_dose, alpha_beta)
                for model in models
            }
            let = (course.counts @ let_dose).sum() / max(1e-30, (course.counts @ dose).sum())
            mean = {model: float(bed.mean()) for model, bed in beds.items()}
            most = {model: float(bed.max()) for model, bed in beds.items()}
            found.append(LetFigures(structure.name, float(let), mean, most))
    return tuple(found)


def integral_dose(protocol: Protocol, course: Course) -> float:
    """Course dose times volume in Gy(RBE) litres, within the body outline if there is one."""
    case = course.uncertainty.case
    dose = mean_fraction(course).ravel() * protocol.fractions * protocol.biology.rbe
    bodies = [case.voxels(s) for s in case.anatomy.structures if s.role == "body"]
    body = max(bodies, key=len, default=np.empty(0, int))
    return float((dose[body] if body.size else dose).sum()) * case.dose_grid.voxel_cc / 1000


def extremes(protocol: Protocol, course: Course) -> tuple[Field, ...]:
    """Over the scenarios, each dose voxel's lowest and highest course dose, and highest BED."""
    case, scenarios = course.uncertainty.case, course.uncertainty.scenarios
    grid = case.dose_grid
    moved_mm = max(np.abs(own.shift_mm).max() + 4 * abs(own.range_percent) for own in scenarios)
    reach = 2 * np.ceil(moved_mm / np.array(grid.spacing_mm[::-1])).astype(int) + 1
    voxels = np.flatnonzero(ndimage.maximum_filter(mean_fraction(course) > 0, reach))
    alpha_beta = np.broadcast_to(case.alpha_beta_map(protocol, grid), grid.shape).ravel()
    volumes = np.zeros((3, grid.size), np.float32)
    for part in np.array_split(voxels, len(voxels) // _VOXELS_AT_ONCE + 1):
        points_mm = grid.points_mm(part)
        received = [course.dose_and_bed(points_mm, alpha_beta[part], own) for own in scenarios]
        doses, beds = np.swapaxes(received, 0, 1)
        volumes[:, part] = doses.min(axis=0), doses.max(axis=0), beds.max(axis=0)
    return tuple(Field(grid, volume.reshape(grid.shape)) for volume in volumes)
