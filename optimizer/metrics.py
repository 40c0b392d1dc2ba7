"""Judging a plan set against its protocol, on the whole dose grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.case import Case
from dicom_bridge.meterset import spot_bounds
from dicom_bridge.planset import (
    Goal,
    Plan,
    StructureFigures,
    TargetFigures,
    fraction_doses,
    structure_bed,
)
from dicom_bridge.protocol import Limit, Protocol, Target
from dicom_bridge.ranks import TREATED, coverage_value, limit_value


def limit_voxels(case: Case, protocol: Protocol, limit: Limit) -> Indices:
    return case.voxels_outside(limit.structure, protocol.targets if limit.exclude_target else ())


def maximum_voxels(case: Case, protocol: Protocol, target: Target) -> Indices:
    """A target's maximum is not judged inside a target that is prescribed more."""
    higher = [t for t in protocol.targets if t.dose_per_fraction > target.dose_per_fraction]
    return case.voxels_outside(target.structure, higher)


def course_dose(plans: Sequence[Plan], protocol: Protocol) -> Floats:
    doses = (plan.fractions * protocol.biology.rbe * plan.physical_dose for plan in plans)
    return sum(doses, np.zeros(plans[0].physical_dose.shape)).ravel()


def _target_goals(
    case: Case, protocol: Protocol, plans: Sequence[Plan], target: Target
) -> Iterator[Goal]:
    name, voxels = target.structure, case.voxels(target.structure)
    doses = fraction_doses(plans, protocol, voxels)
    covered = min(coverage_value(dose, target.coverage) for dose in doses)
    quantity = f"D{target.coverage:g}% of every fraction"
    yield Goal(name, "coverage", quantity, "Gy(RBE)", ">=", target.dose_per_fraction, covered)
    own = maximum_voxels(case, protocol, target)
    if own.size:
        hottest = 100 * fraction_doses(plans, protocol, own).max() / target.dose_per_fraction
        quantity = "max dose of any fraction" + (
            " outside higher targets" if len(own) < len(voxels) else ""
        )
        yield Goal(name, "max_dose", quantity, "%", "<=", target.max_dose, float(hottest))
    if target.min_bed is not None:
        bed = coverage_value(structure_bed(plans, protocol, name, voxels), target.coverage)
        yield Goal(name, "min_bed", f"BED{target.coverage:g}%", "Gy", ">=", target.min_bed, bed)


def _spot_goals(case: Case, protocol: Protocol, plans: Sequence[Plan]) -> Iterator[Goal]:
    """The bounds may differ by energy, so each row shows the spot nearest to its own bound."""
    least, most = spot_bounds(case.spots, protocol.delivery, protocol.machine)
    used = np.concatenate([np.flatnonzero(plan.protons) for plan in plans])
    protons = np.concatenate([plan.protons[plan.protons > 0] for plan in plans])
    if least[used].any():
        k = np.argmax(least[used] / protons)
        asked = float(least[used[k]])
        yield Goal("Spots", "min_spot", "smallest", "protons", ">=", asked, float(protons[k]), 1e-6)
    if np.isfinite(most[used]).any():
        k = np.argmax(protons / most[used])
        asked = float(most[used[k]])
        yield Goal("Spots", "max_spot", "largest", "protons", "<=", asked, float(protons[k]), 1e-6)


def judge(case: Case, protocol: Protocol, plans: Sequence[Plan]) -> tuple[Goal, ...]:
    goals = [goal for t in protocol.targets for goal in _target_goals(case, protocol, plans, t)]
    for limit in protocol.limits:
        bed = structure_bed(plans, protocol, limit.structure, limit_voxels(case, protocol, limit))
        reached = limit_value(bed, limit.kind, limit.volume)
        goals.append(
            Goal(limit.structure, limit.kind, limit.quantity, "Gy", "<=", limit.bed, reached)
        )
    return (*goals, *_spot_goals(case, protocol, plans))


def target_figures(
    case: Case, protocol: Protocol, plans: Sequence[Plan]
) -> tuple[TargetFigures, ...]:
    """The paper's conformity index, V100^2 / (V * V100 of everything), is on the course dose."""
    course = course_dose(plans, protocol)
    found = []
    for target in protocol.targets:
        voxels = case.voxels(target.structure)
        percent = 100 * course / (protocol.fractions * target.dose_per_fraction)
        treated = percent >= 100 * TREATED
        inside, anywhere = int(treated[voxels].sum()), int(treated.sum())
        index = float(inside**2 / max(1, len(voxels) * anywhere))
        found.append(TargetFigures(target.structure, index, float(percent[voxels].max())))
    return tuple(found)


def structure_figures(
    case: Case, protocol: Protocol, plans: Sequence[Plan]
) -> tuple[StructureFigures, ...]:
    course = course_dose(plans, protocol)
    return tuple(
        StructureFigures.of(
            structure.name,
            case.dose_grid.voxel_cc,
            course[voxels],
            structure_bed(plans, protocol, structure.name, voxels),
        )
        for structure in case.anatomy.structures
        if (voxels := case.voxels(structure)).size
    )


def integral_dose(case: Case, protocol: Protocol, plans: Sequence[Plan]) -> float:
    """Course dose times volume in Gy(RBE) litres, within the body outline if there is one."""
    course = course_dose(plans, protocol)
    bodies = [case.voxels(s) for s in case.anatomy.structures if s.role == "body"]
    body = max(bodies, key=len, default=np.empty(0, int))
    return float((course[body] if body.size else course).sum()) * case.dose_grid.voxel_cc / 1000
