"""From a case and a protocol to the problem's arrays."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.beams import PROTONS_PER_WEIGHT
from dicom_bridge.case import Case
from dicom_bridge.errors import InputError
from dicom_bridge.grid import Grid
from dicom_bridge.meterset import spot_bounds
from dicom_bridge.parallel import thread_map
from dicom_bridge.protocol import PlanSpec, Protocol
from dicom_bridge.ranks import covered_count
from optimizer.metrics import limit_voxels, maximum_voxels
from optimizer.problem import LimitGoal, Organ, PlanMatrix, Problem, TargetGoal

# Weights per voxel, against 1 for a target voxel's squared error in units of the prescription.
# A target's own hot spots: squared excess over this share of its prescription.
_HOT_FROM, _HOT_WEIGHT = 1.04, 15.0
# Conformity: squared excess in the shell of voxels that touch a target, and a price on dose that
# falls to nothing across the ring.
_SHELL_CAP, _SHELL_WEIGHT = 0.93, 0.5
_RING_MM, _RING_PRICE = 20.0, 0.004
# Sparing: a price on dose in the organs that have limits, and everywhere outside the targets.
_ORGAN_PRICE, _TISSUE_PRICE = 0.004, 0.001


@dataclass(frozen=True, eq=False)
class Formulation:
    problem: Problem
    columns: tuple[Indices, ...]  # each plan's columns of the case's matrix


def _ring(inside: Mask, grid: Grid) -> Floats:
    """1 at the surface of `inside`, falling to 0 at the ring's width."""
    steps = np.array(grid.spacing_mm[::-1])
    reach = np.ceil(_RING_MM / steps).astype(int)
    (extent,) = ndimage.find_objects(inside.view(np.uint8))
    box = tuple(slice(max(0, s.start - r), s.stop + r) for s, r in zip(extent, reach, strict=True))
    ring = np.zeros(grid.shape, np.float32)
    distance = ndimage.distance_transform_edt(~inside[box], sampling=steps)
    ring[box] = np.maximum(1 - distance / _RING_MM, 0)
    return ring


def _check_reach(plan: PlanMatrix, number: int, goal: TargetGoal, name: str) -> None:
    dose = plan.matrix @ (plan.max_weight > 0).astype(np.float32)
    reached = np.count_nonzero(dose[goal.rows])
    if reached < covered_count(goal.coverage, len(goal.rows)):
        raise InputError(
            f'The beams of plan {number} reach only {reached / len(goal.rows):.0%} of "{name}", '
            f"and every plan must cover {goal.coverage:g}% by itself. Check that the matrix was "
            "computed for this target, or give the plan more beams."
        )


def formulate(case: Case, protocol: Protocol) -> Formulation:
    """Reads the matrix once, and keeps the rows of the targets, their shell and limited organs."""
    grid, biology, emphasis = case.dose_grid, protocol.biology, protocol.objective
    prescribed, beside = np.zeros(grid.shape), np.zeros(grid.shape)
    for target in sorted(protocol.targets, key=lambda target: target.dose_per_fraction):
        mask = case.mask(target.structure)
        prescribed[mask] = target.dose_per_fraction
        if emphasis.conformity:
            beside[ndimage.binary_dilation(mask)] = target.dose_per_fraction
    inside = prescribed > 0

    ring = _ring(inside, grid)
    price = emphasis.conformity * _RING_PRICE * ring
    price += emphasis.sparing * _TISSUE_PRICE
    organs = [limit_voxels(case, protocol, limit) for limit in protocol.limits]
    in_organs = np.unique(np.concatenate([np.empty(0, int), *organs]))
    if in_organs.size:
        thinning = min(1.0, 4 * np.count_nonzero(inside) / len(in_organs))
        price.flat[in_organs] += emphasis.sparing * _ORGAN_PRICE * thinning
    price[inside] = 0

    near = np.flatnonzero(inside | (beside > 0))
    spared = {limit.structure: own for limit, own in zip(protocol.limits, organs, strict=True)}
    if protocol.chooses_schedule and not spared:
        in_organs = spared[""] = np.flatnonzero((ring > 0) & ~inside)
    voxels = np.concatenate([near, np.setdiff1d(in_organs, near, assume_unique=True)])
    row_of = np.full(grid.size, -1, np.int32)
    row_of[voxels] = np.arange(len(voxels))
    least, most = spot_bounds(case.spots, protocol.delivery, protocol.machine)
    columns = tuple(case.spots.of_beams(plan.beams) for plan in protocol.plans)

    def read(item: tuple[PlanSpec, Indices]) -> PlanMatrix:
        plan, own = item
        matrix, cost = case.influence.extract(own, voxels, price)
        matrix.data *= np.float32(biology.rbe)
        bounds = least[own] / PROTONS_PER_WEIGHT, most[own] / PROTONS_PER_WEIGHT
        return PlanMatrix(matrix, cost * biology.rbe, *bounds, plan.fractions)

    def quadratic(structure: str) -> float:
        return float(biology.quadratic(biology.alpha_beta_of(structure)))

    aim, is_target = prescribed.flat[near], inside.flat[near]
    problem = Problem(
        plans=tuple(thread_map(read, zip(protocol.plans, columns, strict=True))),
        pull=is_target.astype(float),
        aim=aim,
        push=np.where(is_target, _HOT_WEIGHT, emphasis.conformity * _SHELL_WEIGHT),
        cap=np.where(is_target, _HOT_FROM * aim, _SHELL_CAP * beside.flat[near]),
        targets=tuple(
            TargetGoal(
                rows=row_of[case.voxels(target.structure)],
                dose=target.dose_per_fraction,
                coverage=target.coverage,
                max_rows=row_of[maximum_voxels(case, protocol, target)],
                max_dose=target.dose_per_fraction * target.max_dose / 100,
                min_bed=target.min_bed,
                quadratic=quadratic(target.structure),
            )
            for target in protocol.targets
        ),
        limits=tuple(
            LimitGoal(row_of[own], limit.kind, limit.bed, quadratic(limit.structure), limit.volume)
            for limit, own in zip(protocol.limits, organs, strict=True)
        ),
        organs=tuple(Organ(row_of[own], quadratic(name)) for name, own in spared.items()),
    )
    for number, plan in enumerate(problem.plans, 1):
        for goal, target in zip(problem.targets, protocol.targets, strict=True):
            _check_reach(plan, number, goal, target.structure)
    return Formulation(problem, columns)
