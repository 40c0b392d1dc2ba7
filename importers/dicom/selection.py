"""Which RT Doses count, so that each plan's dose is taken once and whole."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dicom_bridge.errors import InputError
from importers.dicom.dose import RtDose, join_slices, read_dose
from importers.dicom.file import DicomFile
from importers.dicom.plan import FractionGroup

# In order of preference. Each describes the same dose, so only one kind is taken for a plan.
_SUMMATIONS = ("PLAN", "FRACTION", "FRACTION_SESSION", "BEAM", "BEAM_SESSION")


@dataclass(frozen=True, eq=False)
class Phase:
    """The doses that add up to one fraction group's. `group` is None if the plan does not say."""

    doses: list[RtDose]
    group: FractionGroup | None


def file_names(dose: RtDose) -> list[str]:
    """What the user may call a dose, the most exact first."""
    return [name for file in dose.files for name in (str(file.path), file.path.name)]


def _is_named(dose: RtDose, named: Collection[str]) -> bool:
    return any(name in named for name in file_names(dose))


def is_sum(dose: RtDose, named: Collection[str]) -> bool:
    """One that only seems to be a sum is none if the user has `named` it."""
    return dose.sums_plans or (bool(dose.sign_of_sum) and not _is_named(dose, named))


def leave_out_sum(
    dose: RtDose, plans: Collection[str], doses: Collection[str], notices: list[str]
) -> None:
    """`plans` and `doses` are the instance UIDs of those that are accounted for without it."""
    if len(dose.sources) > 1 and len(dose.plans) < 2:
        is_covered = all(source in doses for source in dose.sources)
    else:
        is_covered = bool(dose.plans) and all(plan.instance_uid in plans for plan in dose.plans)
    if is_covered and dose.sums_plans:
        notices.append(
            f"{dose.file.path.name} is left out: it sums plans that have their own doses."
            + (
                " It is weighted for the fractions delivered; they are not."
                if dose.is_as_delivered
                else ""
            )
        )
    elif is_covered:
        notices.append(f"{dose.file.path.name} is left out as a sum: {dose.sign_of_sum}.")
    elif dose.sums_plans:
        raise InputError(
            f"{dose.file.path} sums several plans, whose doses per fraction are unknown. "
            "Give each plan's own dose."
        )
    else:
        raise InputError(
            f"{dose.file.path} is taken for a sum of plans, whose doses per fraction are unknown: "
            f"{dose.sign_of_sum}. Give each plan's own dose. If it is one plan's, give "
            f"--fractions {dose.file.path.name}=N."
        )


def _why_no_dose(dose: RtDose, named: Collection[str]) -> str:
    if not dose.has_grid:
        return "it holds no dose grid"
    if dose.is_biological:
        return "it is a BED or an EQD2, not a dose"
    if dose.is_voxelwise:
        return "it is an extreme over error scenarios, not a delivered dose"
    if dose.dose_type == "ERROR":
        return "it is a difference, not a dose"
    if dose.described_as and not _is_named(dose, named):
        return (
            f"its {dose.described_as}, so it is not taken for a dose. If it is one, give "
            f"--fractions {dose.file.path.name}=N"
        )
    return ""


def true_doses(files: list[DicomFile], named: Collection[str], notices: list[str]) -> list[RtDose]:
    """The files that hold dose. One that the user has `named` is a dose whatever its words say."""
    doses, left_out = [], []
    for dose in map(read_dose, files):
        if reason := _why_no_dose(dose, named):
            left_out.append(f"{dose.file.path.name} is left out: {reason}.")
        elif not dose.sums_plans and dose.summation not in _SUMMATIONS:
            raise InputError(
                f'{dose.file.path}: a dose with DoseSummationType "{dose.summation}" cannot be '
                f"used. Export one of {', '.join(_SUMMATIONS)}."
            )
        elif not dose.sums_plans and dose.dose_type not in ("PHYSICAL", "EFFECTIVE"):
            raise InputError(
                f'{dose.file.path}: a dose with DoseType "{dose.dose_type}" cannot be used. '
                "Export it as PHYSICAL or EFFECTIVE."
            )
        else:
            doses.append(dose)
    if not doses:
        raise InputError(" ".join(["The input has no RT Dose to accumulate.", *left_out]))
    notices += left_out
    return join_slices(doses)


def _rank(dose: RtDose) -> tuple[bool, bool, int]:
    return dose.is_as_delivered, dose.dose_type != "EFFECTIVE", _SUMMATIONS.index(dose.summation)


def _is_by_beam(dose: RtDose) -> bool:
    return dose.summation.startswith("BEAM")


def _best(doses: list[RtDose]) -> RtDose:
    """One of several descriptions of a dose. Equally good ones must be the same."""
    best = min(doses, key=_rank)
    for other in doses:
        if other is not best and _rank(other) == _rank(best):
            (grid, values, _), (other_grid, other_values, _) = best.volume(), other.volume()
            is_known = bool(best.plans and other.plans and (best.beams or not _is_by_beam(best)))
            if not (is_known and grid.matches(other_grid) and np.array_equal(values, other_values)):
                raise _overlap(best, other)
    return best


def _overlap(dose: RtDose, other: RtDose) -> InputError:
    return InputError(
        f"{dose.file.path} and {other.file.path} are doses of one plan that may overlap. Keep one "
        "dose for the plan, or one for each beam."
    )


def _preferred(doses: list[RtDose], notices: list[str]) -> list[RtDose]:
    """RBE-weighted over physical, and whole over beam by beam."""
    rivals = defaultdict(list)
    if _is_by_beam(min(doses, key=_rank)):
        for dose in filter(_is_by_beam, doses):
            rivals[dose.beams].append(dose)
    else:
        rivals[()] = doses
    taken = {beams: _best(same_beams) for beams, same_beams in rivals.items()}
    for dose in doses:
        if dose not in taken.values():
            cover = taken.get(dose.beams) if _is_by_beam(dose) else None
            names = ", ".join(
                rt_dose.file.path.name for rt_dose in ([cover] if cover else taken.values())
            )
            cause = (
                ", and it is weighted for the fractions delivered" if dose.is_as_delivered else ""
            )
            notices.append(
                f"{dose.file.path.name} is left out: its treatment's dose is in {names}{cause}."
            )
    return list(taken.values())


def _check_beams(phase: Phase, notices: list[str]) -> None:
    first, group = phase.doses[0], phase.group
    if not _is_by_beam(first):
        return
    beams = [beam for dose in phase.doses for beam in dose.beams]
    if phase.doses[1:] and (len(set(beams)) < len(beams) or not all(d.beams for d in phase.doses)):
        raise _overlap(*phase.doses[:2])
    if group is None or not group.metersets:
        notices.append(
            f"No plan lists the beams, so {first.file.path.name} may lack other beams' doses."
        )
    elif lacking := [
        n for n, meterset in group.metersets.items() if meterset != 0 and n not in beams
    ]:
        raise InputError(
            f"{first.file.path} is a beam dose, and no dose of beam(s) {lacking} of that "
            "plan is given. BED needs the whole fraction: add them, or the plan's dose."
        )


def phases(doses: list[RtDose], groups: list[FractionGroup], notices: list[str]) -> list[Phase]:
    """One plan's doses by fraction group. `groups` is empty if the plan is absent."""
    planned = {group.number: group for group in groups}
    numbers = set(planned).union(*(dose.fraction_groups for dose in doses))
    by_group: dict[int | None, list[RtDose]] = defaultdict(list)
    for dose in doses:
        its_groups = dose.fraction_groups or tuple(planned or numbers)
        by_group[its_groups[0] if len(its_groups) == 1 else None].append(dose)
    for number in by_group.keys() - planned.keys() - {None} if planned else ():
        raise InputError(
            f"{by_group[number][0].file.path} is the dose of fraction group {number}, but its "
            f"plan has only {sorted(planned)}. Export them together."
        )
    lacking = sorted(numbers - by_group.keys())
    wholes = by_group.pop(None, []) if numbers else []
    if lacking and (sums := wholes or [dose for dose in doses if dose.summation == "PLAN"]):
        raise InputError(
            f"{sums[0].file.path} sums {len(numbers)} fraction groups, whose doses per fraction "
            "are unknown. Export a dose for each group."
        )
    notices += [
        f"{dose.file.path.name} is left out: it sums fraction groups that have their own doses."
        for dose in wholes
    ]
    if lacking:
        notices.append(
            f"Fraction group(s) {lacking} of the plan of {doses[0].file.path.name} have no dose, "
            "and are not counted."
        )
    course_phases = [
        Phase(_preferred(group_doses, notices), None if number is None else planned.get(number))
        for number, group_doses in by_group.items()
    ]
    for phase in course_phases:
        _check_beams(phase, notices)
    return course_phases
