"""The targets and doses that the input prescribes, for a protocol that leaves them out."""

from typing import Any

from scipy import ndimage

from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.anatomy.structures import MatradObjective, Structure
from dicom_bridge.dose.case import Case
from dicom_bridge.plan.protocol import Target

# Objectives whose first parameter is the dose that a target should get, by preference.
_PRESCRIBING = (
    *("SquaredDeviation", "MinDVH", "SquaredUnderdosing", "MinMaxDose", "MinMaxDVH"),
    *("MeanDose", "EUD", "MinMaxMeanDose"),
)


def prescribing_objective(structure: Structure) -> MatradObjective | None:
    for kind in _PRESCRIBING:
        for objective in structure.objectives:
            match objective.kind, objective.parameters:
                case "MinDVH" | "MinMaxDVH", (_, 0, *_):
                    pass  # no volume has to get its dose
                case its_kind, (dose, *_) if its_kind == kind and 0 < dose < float("inf"):
                    return objective
    return None


def course_prescription(structure: Structure) -> float | None:
    objective = prescribing_objective(structure)
    return objective.parameters[0] if objective else None


def typed_targets(case: Case, judge_on: JudgeOn) -> list[Structure]:
    """The structures of type TARGET that have points, the largest first."""
    typed = (s for s in case.anatomy.structures if s.role == "target" and not s.is_ignored)
    with_points = [structure for structure in typed if case.points(structure, judge_on)]
    return sorted(with_points, key=lambda structure: -case.points(structure, judge_on).volume_cc)


def prescriptions(case: Case, judge_on: JudgeOn) -> dict[Structure, float]:
    """Course doses: each that `cst` prescribes; or else pyRadPlan's, to the largest target."""
    typed = typed_targets(case, judge_on)
    doses = {s: d for s in case.anatomy.structures if s in typed and (d := course_prescription(s))}
    return (
        {typed[0]: case.prescribed_dose} if typed and case.prescribed_dose and not doses else doses
    )


def target_tables(case: Case, fractions: int, judge_on: JudgeOn) -> list[dict[str, Any]]:
    doses, tables = prescriptions(case, judge_on), []
    for structure, dose in doses.items():
        tables.append({"structure": structure.name, "dose_per_fraction": dose / fractions})
        if judge_on == "dose_grid" and len(doses) > 1:
            # Dose cannot step down at once, so a level that touches a higher one gets its room.
            near = ndimage.binary_dilation(case.mask(structure))
            touched = [d for other, d in doses.items() if near[case.mask(other)].any()]
            tables[-1]["max_dose"] = round(Target.max_dose * max([dose, *touched]) / dose, 1)
    return tables
