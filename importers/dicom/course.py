"""Working out, from any system's RT Doses and plans, what was given how often."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from dicom_bridge.anatomy.patient import Reference
from dicom_bridge.capacity import MAX_FRACTIONS
from dicom_bridge.errors import InputError
from importers.dicom.dose import RtDose
from importers.dicom.file import DicomFile, DicomFiles
from importers.dicom.fractions import DoseIs, Volume, one_fraction
from importers.dicom.plan import doses_named_by, fraction_groups
from importers.dicom.selection import Phase, file_names, is_sum, phases, true_doses


@dataclass(frozen=True, eq=False)
class Part:
    """Doses that add up to one plan's, given in `fractions` equal fractions."""

    label: str
    plan: Reference | None
    plan_file: DicomFile | None
    doses: tuple[RtDose, ...]
    fractions: int
    fraction_volumes: tuple[Volume, ...]  # each dose's share of one fraction


@dataclass(frozen=True)
class FractionCounts:
    """The user's counts: for plans that give none, and for named dose files or plan labels."""

    default: int | None
    named: Mapping[str, int]
    dose_is: DoseIs | None = None

    def __post_init__(self) -> None:
        for count in (self.default, *self.named.values()):
            if count is not None and not (1 <= count <= MAX_FRACTIONS and count % 1 == 0):
                raise InputError(
                    f"A number of fractions is whole, from 1 to {MAX_FRACTIONS}, not {count}."
                )
        if self.dose_is not in (None, "fraction", "course"):
            raise InputError(f'A dose is "fraction" or "course", not "{self.dose_is}".')

    def of(self, names: list[str]) -> int | None:
        return next((self.named[name] for name in names if name in self.named), None)


@dataclass(eq=False)
class _Treatment:
    """A plan, whether or not its file is there, and the doses that are its."""

    reference: Reference | None
    plan: DicomFile | None = None
    doses: list[RtDose] = field(default_factory=list)

    def names(self, doses: list[RtDose]) -> list[str]:
        names = [name for dose in doses for name in file_names(dose)]
        return names + ([self.plan.path.name, self.plan.text("RTPlanLabel")] if self.plan else [])


def _describe(plan: DicomFile) -> str:
    counts = " + ".join(str(group.fractions or "?") for group in fraction_groups(plan)) or "?"
    return f'{plan.path.name} ("{plan.text("RTPlanLabel")}", {counts} fractions)'


def _planned(plans: list[DicomFile]) -> dict[str, _Treatment]:
    found: dict[str, _Treatment] = {}
    for plan in plans:
        reference = plan.reference if plan.reference.instance_uid else None
        key = plan.reference.instance_uid or str(plan.path)
        other = found.setdefault(key, _Treatment(reference, plan)).plan
        if other and fraction_groups(other) != fraction_groups(plan):
            raise InputError(
                f"{other.path} and {plan.path} are different plans with one SOPInstanceUID, so "
                "their doses cannot be told apart. Export them again, or keep one."
            )
    return found


def _linked(dose: RtDose, known: Mapping[str, _Treatment]) -> _Treatment | None:
    """The plan that a dose names, or else the one that names the dose."""
    named = known.get(dose.plans[0].instance_uid) if dose.plans else None
    if named and named.plan:
        return named
    instance = dose.file.reference.instance_uid
    naming = [own for own in known.values() if own.plan and instance in doses_named_by(own.plan)]
    return naming[0] if len(naming) == 1 else named


def _adopt(dose: RtDose, free: list[_Treatment], notices: list[str]) -> _Treatment | None:
    """For a dose that names no plan: the only one that lacks a dose, in all or in its folder."""
    plans = {
        own.plan: own
        for own in free
        if own.plan and not own.plan.identity.conflicts(dose.file.identity)
    }
    beside = [plan for plan in plans if plan.path.parent == dose.file.path.parent]
    if len(found := beside or list(plans)) != 1:
        return None
    notices.append(
        f"{dose.file.path.name} names no plan. It is taken as the dose of {_describe(found[0])}, "
        "the only plan that it can belong to."
    )
    return plans[found[0]]


def _treatments(
    doses: list[RtDose], plans: list[DicomFile], counts: FractionCounts, notices: list[str]
) -> list[_Treatment]:
    """Every plan and every dose, paired. Those with doses are in the order of their doses."""
    found, loose = _planned(plans), []
    for dose in doses:
        if treatment := _linked(dose, found):
            treatment.doses.append(dose)
        elif dose.plans:
            found[dose.plans[0].instance_uid] = _Treatment(dose.plans[0], doses=[dose])
        else:
            loose.append(dose)
    free = [treatment for treatment in found.values() if not treatment.doses]
    named = [dose for dose in loose if counts.of(file_names(dose))]
    for dose in loose:
        is_apart = dose in named and len(loose) > 1
        if not is_apart and (treatment := _adopt(dose, free, notices)):
            treatment.doses.append(dose)
        elif dose in named or len(doses) == 1:
            found[str(dose.file.path)] = _Treatment(None, doses=[dose])
        else:
            raise InputError(
                f"{dose.file.path}: it refers to no plan, so it may repeat another dose. If it is "
                f"a treatment of its own, give --fractions {dose.file.path.name}=N."
            )
    return sorted(found.values(), key=lambda t: doses.index(t.doses[0]) if t.doses else len(doses))


def _unknown_count(dose: RtDose, plan: DicomFile | None, idle: list[DicomFile]) -> InputError:
    remedy = f"--fractions N, or --fractions {dose.file.path.name}=N"
    if dose.is_as_delivered:
        cause = (
            "it is weighted for the fractions delivered (derivation code 121378), which may not be "
            f"those planned. Give their number with {remedy}"
        )
    elif plan:
        cause = f"{plan.path.name} gives no NumberOfFractionsPlanned. Give {remedy}"
    elif dose.plans and idle:
        cause = (
            f"it refers to the plan {dose.plans[0].instance_uid}, and no plan of the input has "
            f"that UID. No dose refers to {', '.join(map(_describe, idle))}. If the plan was saved "
            f"again under a new UID and the dose still holds, give {remedy}"
        )
    elif idle:
        cause = f"it names none of the input's plans. Keep only its own, or give {remedy}"
    else:
        cause = f"its RT Plan is not in the input. Add that, or give {remedy}"
    return InputError(f"{dose.file.path}: its number of fractions is unknown: {cause}.")


def _part(
    treatment: _Treatment,
    phase: Phase,
    idle: list[DicomFile],
    counts: FractionCounts,
    notices: list[str],
) -> Part:
    dose, plan = min(phase.doses, key=lambda own: not own.is_as_delivered), treatment.plan
    planned = phase.group.fractions if phase.group else None
    named = counts.of(treatment.names(phase.doses))
    fractions = named or (None if dose.is_as_delivered else planned) or counts.default
    label = (plan.text("RTPlanLabel") if plan else "") or dose.file.path.name
    if fractions is None:
        raise _unknown_count(dose, plan, idle)
    if planned not in (None, fractions):
        notices.append(
            f'"{label}" is taken as {fractions} fractions, although its plan says {planned}.'
        )
    volumes = one_fraction(phase.doses, int(fractions), counts.dose_is, notices)
    notices += [
        f"The dose slices beside {own.file.path} are unevenly spaced. Add any that are missing."
        for own, (grid, _) in zip(phase.doses, volumes, strict=True)
        if len(own.files) > 1 and not grid.is_even
    ]
    return Part(
        label, treatment.reference, plan, tuple(phase.doses), int(fractions), tuple(volumes)
    )


def _are_twins(a: Part, b: Part) -> bool:
    """A course that is exported fraction by fraction repeats its doses, and rightly so."""
    (grid, values), (other_grid, other) = a.fraction_volumes[0], b.fraction_volumes[0]
    return (
        a.fractions == b.fractions > 1
        and grid.matches(other_grid)
        and np.array_equal(values, other)
    )


def read_course(dicom: DicomFiles, counts: FractionCounts, notices: list[str]) -> list[Part]:
    doses = true_doses(dicom.doses, counts.named, notices)
    treatments = _treatments([d for d in doses if not is_sum(d)], dicom.plans, counts, notices)
    given = [treatment for treatment in treatments if treatment.doses]
    covered = {treatment.reference.instance_uid for treatment in given if treatment.reference}
    for dose in filter(is_sum, doses):
        if not dose.plans or any(plan.instance_uid not in covered for plan in dose.plans):
            raise InputError(
                f"{dose.file.path} sums several plans, whose doses per fraction are unknown. "
                "Give each plan's own dose."
            )
        notices.append(
            f"{dose.file.path.name} is left out: it sums plans that have their own doses."
            + " It is weighted for the fractions delivered; they are not." * dose.is_as_delivered
        )
    for name in counts.named.keys() - {name for own in given for name in own.names(own.doses)}:
        raise InputError(
            f'--fractions names "{name}", which is no dose file or plan label of the input.'
        )
    idle = [treatment.plan for treatment in treatments if treatment.plan and not treatment.doses]
    parts = [
        _part(treatment, phase, idle, counts, notices)
        for treatment in given
        for phase in phases(
            treatment.doses, fraction_groups(treatment.plan) if treatment.plan else [], notices
        )
    ]
    notices += [f"{plan.path.name} has no dose and is not counted." for plan in idle]
    notices += [
        f"{a.doses[0].file.path} and {b.doses[0].file.path} hold the same dose, and both are "
        "counted. If one plan is a copy of the other, remove its dose."
        for a, b in combinations(parts, 2)
        if _are_twins(a, b)
    ]
    return parts
