"""What a protocol leaves out, taken from the case."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from dicom_bridge.biology import Biology
from dicom_bridge.case import Case
from dicom_bridge.protocol import Limit, LimitKind, Target
from dicom_bridge.sampling import JudgeOn
from dicom_bridge.structures import Objective, Structure

# Objectives whose first parameter is the dose that a target should get, by preference.
_PRESCRIBING = ("SquaredDeviation", "MinDVH", "SquaredUnderdosing", "MinMaxDose", "MinMaxDVH")


def course_prescription(structure: Structure) -> float | None:
    for kind in _PRESCRIBING:
        for objective in structure.objectives:
            if objective.kind == kind and objective.parameters and objective.parameters[0] > 0:
                return objective.parameters[0]
    return None


def target_structures(case: Case) -> list[Structure]:
    return [s for s in case.anatomy.structures if s.role == "target" and case.voxels(s).size]


def default_targets(case: Case, fractions: int) -> list[Target]:
    """Each target that `cst` prescribes to; or else the largest, at pyRadPlan's prescription."""
    candidates = target_structures(case)
    doses = {s.name: dose for s in candidates if (dose := course_prescription(s))}
    if not doses and candidates and case.prescribed_dose:
        doses = {max(candidates, key=lambda s: len(case.voxels(s))).name: case.prescribed_dose}
    targets = []
    for name, dose in doses.items():
        # Dose cannot step down at once, so a lower level that touches a higher one gets its room.
        near = ndimage.binary_dilation(case.mask(name)) if len(doses) > 1 else None
        hottest = max(d for n, d in doses.items() if near is None or near[case.mask(n)].any())
        targets.append(Target(name, dose / fractions, max_dose=round(110 * hottest / dose, 1)))
    return targets


def target_tables(case: Case, fractions: int, judge_on: JudgeOn) -> list[dict[str, Any]]:
    return [
        {"structure": target.structure, "dose_per_fraction": target.dose_per_fraction}
        | ({"max_dose": target.max_dose} if judge_on == "dose_grid" else {})
        for target in default_targets(case, fractions)
    ]


@dataclass
class Translation:
    limits: list[Limit] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)


def _as_limit(objective: Objective) -> tuple[LimitKind, float, float] | None:
    """Kind, course dose and volume."""
    match objective.kind, objective.parameters:
        case ("SquaredOverdosing", (dose, *_)) | ("MinMaxDose", (_, dose, *_)):
            return "max", dose, 0.0
        case ("MeanDose", (dose, *_)) | ("MinMaxMeanDose", (_, dose, *_)):
            return "mean", dose, 0.0
        case ("MaxDVH", (dose, volume, *_)) | ("MinMaxDVH", (dose, _, volume, *_)):
            if 0 <= volume < 100:
                return "volume" if volume else "max", dose, volume
    return None


def translate_objectives(case: Case, fractions: int, biology: Biology) -> Translation:
    """matRad's objectives as limits, where they state a bound.

    A penalty on the body is matRad's way to ask for conformity: as a bound it could never hold
    beside a target, and the built-in conformity term does its job.
    """
    found = Translation()
    targets = {target.structure for target in default_targets(case, fractions)}
    inside = np.concatenate([np.empty(0, int), *(case.voxels(name) for name in targets)])
    for structure in case.anatomy.structures:
        outside = ~np.isin(case.voxels(structure), inside)
        for objective in structure.objectives:
            bound, is_penalty = _as_limit(objective), not objective.kind.startswith("MinMax")
            if structure.name in targets and objective.kind in _PRESCRIBING:
                continue
            if objective.kind == "MATLAB object":
                reason = "only MATLAB can read it; save it with struct() or use the plugin"
            elif not outside.any():
                reason = "the structure has no voxel outside the targets"
            elif structure.role == "body" and is_penalty:
                reason = "the conformity term does this"
            elif bound is None or not 0 < bound[1] < float("inf"):
                reason = "it states no upper bound on dose"
            else:
                kind, dose, volume = bound
                bed = biology.bed_of_course(dose, fractions, structure.name)
                found.limits.append(
                    Limit(
                        structure.name,
                        kind,
                        bed,
                        volume,
                        not outside.all(),
                        dose,
                        robust=kind == "max",
                    )
                )
                continue
            values = ", ".join(f"{value:g}" for value in objective.parameters)
            found.left_out.append(f'{objective.kind}({values}) on "{structure.name}": {reason}.')
    return found
