"""Working out, from any system's RT Doses and plans, what was given how often."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations, permutations

import numpy as np

from dicom_bridge.anatomy.patient import Reference
from dicom_bridge.errors import InputError, quoted
from dicom_bridge.geometry.rigid import Rigid
from importers.dicom.dose import RtDose
from importers.dicom.file import DicomFile, DicomFiles
from importers.dicom.fractions import Volume, one_fraction
from importers.dicom.options import CourseOptions, first_named
from importers.dicom.plan import doses_named_by, fraction_groups, related_plans, why_not_given
from importers.dicom.radiation import protracted_brachytherapy, radiation
from importers.dicom.registration import Registrations
from importers.dicom.selection import Phase, file_names, is_sum, leave_out_sum, phases, true_doses


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """Doses that add up to one plan's, given in `fractions` equal fractions."""

    label: str
    plan: Reference | None
    plan_file: DicomFile | None
    doses: tuple[RtDose, ...]
    fractions: int
    fraction_volumes: tuple[Volume, ...]  # each dose's share of one fraction
    is_as_delivered: bool  # `fractions` counts those given, which may not be those planned
    radiation: frozenset[str]
    rbe: float | None  # for its PHYSICAL doses: the user's for this plan, until `with_rbe`
    quadratic_ratio: float = 1.0  # rbe_quadratic / rbe
    to_its_frame: Rigid | None = None  # see `registered`

    @property
    def frame(self) -> str:
        return self.doses[0].file.identity.frame_uid

    @property
    def is_physical(self) -> bool:
        return any(dose.dose_type == "PHYSICAL" for dose in self.doses)


@dataclass(eq=False)
class _Treatment:
    """A plan, whether or not its file is there, and the doses that are its."""

    reference: Reference | None
    plan: DicomFile | None = None
    doses: list[RtDose] = field(default_factory=list)

    def names(self, doses: list[RtDose]) -> list[str]:
        names = [name for dose in doses for name in file_names(dose)]
        return names + (_names_of(self.plan) if self.plan else [])


def _names_of(plan: DicomFile) -> list[str]:
    return [str(plan.path), plan.path.name, plan.text("RTPlanLabel")]


def _describe(plan: DicomFile) -> str:
    counts = " + ".join(str(group.fractions or "?") for group in fraction_groups(plan)) or "?"
    return f'{plan.path.name} ("{plan.text("RTPlanLabel")}", {counts} fractions)'


def _planned(plans: list[DicomFile]) -> dict[str, _Treatment]:
    by_uid: dict[str, _Treatment] = {}
    for plan in plans:
        reference = plan.reference if plan.reference.instance_uid else None
        key = plan.reference.instance_uid or str(plan.path)
        other = by_uid.setdefault(key, _Treatment(reference, plan)).plan
        if other and fraction_groups(other) != fraction_groups(plan):
            raise InputError(
                f"{other.path} and {plan.path} are different plans with one SOPInstanceUID, so "
                "their doses cannot be told apart. Export them again, or keep one."
            )
    return by_uid


def _linked(dose: RtDose, known: Mapping[str, _Treatment]) -> _Treatment | None:
    """The plan that a dose names, or else the one that names the dose."""
    named = known.get(dose.plans[0].instance_uid) if dose.plans else None
    if named and named.plan:
        return named
    instance = dose.file.reference.instance_uid
    naming = [
        treatment
        for treatment in known.values()
        if treatment.plan and instance in doses_named_by(treatment.plan)
    ]
    return naming[0] if len(naming) == 1 else named


def _adopt(dose: RtDose, free: list[_Treatment], notices: list[str]) -> _Treatment | None:
    """For a dose that names no plan: the only one that lacks a dose, in all or in its folder."""
    plans = {
        treatment.plan: treatment
        for treatment in free
        if treatment.plan and not treatment.plan.identity.conflicts(dose.file.identity)
    }
    beside = [plan for plan in plans if plan.path.parent == dose.file.path.parent]
    if len(candidates := beside or list(plans)) != 1:
        return None
    notices.append(
        f"{dose.file.path.name} names no plan. It is taken as the dose of "
        f"{_describe(candidates[0])}, the only plan that it can belong to."
    )
    return plans[candidates[0]]


def _treatments(
    doses: list[RtDose], plans: list[DicomFile], options: CourseOptions, notices: list[str]
) -> list[_Treatment]:
    """Every plan and every dose, paired. Those with doses are in the order of their doses."""
    by_uid, loose = _planned(plans), []
    for dose in doses:
        if treatment := _linked(dose, by_uid):
            treatment.doses.append(dose)
        elif dose.plans:
            by_uid[dose.plans[0].instance_uid] = _Treatment(dose.plans[0], doses=[dose])
        else:
            loose.append(dose)
    free = [treatment for treatment in by_uid.values() if not treatment.doses]
    named = [dose for dose in loose if options.names.keys() & file_names(dose)]
    for dose in loose:
        is_apart = dose in named and len(loose) > 1
        if not is_apart and (treatment := _adopt(dose, free, notices)):
            treatment.doses.append(dose)
        elif dose in named or len(doses) == 1:
            by_uid[str(dose.file.path)] = _Treatment(None, doses=[dose])
        else:
            raise InputError(
                f"{dose.file.path}: it refers to no plan, so it may repeat another dose. If it is "
                f"a treatment of its own, give --fractions {dose.file.path.name}=N."
            )
    return sorted(by_uid.values(), key=lambda t: doses.index(t.doses[0]) if t.doses else len(doses))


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


def _parts(
    treatment: _Treatment, idle: list[DicomFile], options: CourseOptions, notices: list[str]
) -> Iterator[Part]:
    plan = treatment.plan
    if plan and (kind := protracted_brachytherapy(plan)):
        raise InputError(
            f"{plan.path} is {kind}. Tissue repairs while it is given, so its BED does not follow "
            f"from its dose and fractions. Leave it out with --delivered {plan.path.name}=0."
        )
    for phase in phases(treatment.doses, fraction_groups(plan) if plan else [], notices):
        if first_named(options.delivered, treatment.names(phase.doses)) != 0:
            yield _part(treatment, phase, idle, options, notices)


def _part(
    treatment: _Treatment,
    phase: Phase,
    idle: list[DicomFile],
    options: CourseOptions,
    notices: list[str],
) -> Part:
    dose, plan = min(phase.doses, key=lambda rt_dose: not rt_dose.is_as_delivered), treatment.plan
    label = (plan.text("RTPlanLabel") if plan else "") or dose.file.path.name
    names, planned = treatment.names(phase.doses), phase.group.fractions if phase.group else None
    delivered = first_named(options.delivered, names)
    held = first_named(options.plan_fractions, names)
    held = held or (delivered if dose.is_as_delivered else planned) or options.fractions
    if held is None:
        raise _unknown_count(dose, plan, idle)
    if delivered and delivered > held:
        raise InputError(f'--delivered gives "{label}" {delivered} fractions, but it has {held}.')
    volumes, peak, is_divided = one_fraction(phase.doses, int(held), options.dose_is, notices)
    if planned not in (None, held):
        said = f'"{label}" is taken as {held} fractions, although its plan says {planned}.'
        if planned and not dose.is_as_delivered and is_divided:
            said += (
                f" That makes {peak:.3g} Gy a fraction at its peak, "
                f"not {peak * held / planned:.3g}."
                + (
                    f' If it stopped early, give --delivered "{label}={held}" instead.'
                    if held < planned
                    else ""
                )
            )
        notices.append(said)
    notices += [
        f"The dose slices beside {rt_dose.file.path} are unevenly spaced. Add any that are missing."
        for rt_dose, (grid, _) in zip(phase.doses, volumes, strict=True)
        if len(rt_dose.files) > 1 and not grid.is_even
    ]
    return Part(
        label=label,
        plan=treatment.reference,
        plan_file=plan,
        doses=tuple(phase.doses),
        fractions=int(delivered or held),
        fraction_volumes=tuple(volumes),
        is_as_delivered=dose.is_as_delivered or delivered not in (None, held),
        radiation=radiation(plan) if plan else frozenset(),
        rbe=first_named(options.plan_rbe, names),
    )


def _are_twins(a: Part, b: Part) -> bool:
    """A course that is exported fraction by fraction repeats its doses, and rightly so."""
    (grid, values), (other_grid, other) = a.fraction_volumes[0], b.fraction_volumes[0]
    return (
        a.fractions == b.fractions > 1
        and grid.matches(other_grid)
        and np.array_equal(values, other)
    )


def _check_names(treatments: list[_Treatment], options: CourseOptions) -> None:
    for name, option in options.names.items():
        meant = [treatment for treatment in treatments if name in treatment.names(treatment.doses)]
        if not meant:
            raise InputError(
                f'{option} names "{name}", which is no dose file or plan label of the input.'
            )
        if name not in options.delivered:
            continue
        if len(meant) > 1:
            files = quoted(str(treatment.doses[0].file.path) for treatment in meant)
            raise InputError(
                f'--delivered names "{name}", as several plans are. Name one of {files}.'
            )
        groups = {dose.fraction_groups for dose in meant[0].doses} - {()}
        if options.delivered[name] and len(groups) > 1 and name in meant[0].names([]):
            raise InputError(
                f'--delivered names "{name}", which has {len(groups)} fraction groups. Name the '
                "dose file of the group that stopped early."
            )


def _given(
    treatments: list[_Treatment], options: CourseOptions, notices: list[str]
) -> list[_Treatment]:
    """A plan that says it was not given counts only if an option has a name for it that no
    other plan shares."""
    doubts = {
        treatment: why_not_given(treatment.plan) if treatment.plan else ""
        for treatment in treatments
    }
    taken = {
        name
        for treatment in treatments
        if not doubts[treatment]
        for name in treatment.names(treatment.doses)
    }
    named, counted, left_out = options.names.keys() - taken, [], []
    for candidate in treatments:
        if (
            candidate.plan
            and doubts[candidate]
            and named.isdisjoint(candidate.names(candidate.doses))
        ):
            left_out.append(
                f"{_describe(candidate.plan)} is left out: it is {doubts[candidate]}. If it was "
                f"given, give --delivered {candidate.plan.path.name}=N."
            )
        else:
            counted.append(candidate)
    if left_out and not counted:
        raise InputError(" ".join(["The input has no dose that was given.", *left_out]))
    notices += left_out
    _check_names(counted, options)
    return [
        treatment
        for treatment in counted
        if first_named(options.delivered, treatment.names([])) != 0
    ]


def _doubts(parts: list[Part], options: CourseOptions) -> Iterator[str]:
    """Pairs of plans that may not both have been given in full."""
    for a, b in combinations(parts, 2):
        if _are_twins(a, b):
            yield (
                f"{a.doses[0].file.path} and {b.doses[0].file.path} hold the same dose, and both "
                "are counted. If one plan is a copy of the other, remove its dose."
            )
    for a, b in permutations(parts, 2):
        if not (a.plan and a.plan_file and b.plan_file) or a.is_as_delivered:
            continue
        if options.names.keys() & {*_names_of(a.plan_file), *file_names(a.doses[0])}:
            continue
        for relationship in "PREDECESSOR", "ALTERNATIVE":
            if a.plan.instance_uid in related_plans(b.plan_file, relationship):
                yield (
                    f'"{b.label}" names "{a.label}" as its {relationship} plan, and both count in '
                    f'full. If less was given, give --delivered "{a.label}=N".'
                )


def registered(parts: list[Part], frame: str, joins: Registrations) -> list[Part]:
    """Each part that lies in another frame of reference, with the way there from `frame`."""
    return [
        replace(part, to_its_frame=joins.motion(frame, part.frame, str(part.doses[0].file.path)))
        if frame and part.frame not in ("", frame)
        else part
        for part in parts
    ]


def read_course(dicom: DicomFiles, options: CourseOptions, notices: list[str]) -> list[Part]:
    """What was given. `weighting.with_rbe` then settles each part's RBE."""
    named = options.names
    doses = true_doses(dicom.doses, named, notices)
    single = [dose for dose in doses if not is_sum(dose, named)]
    treatments = _treatments(single, dicom.plans, options, notices)
    dosed = [treatment for treatment in treatments if treatment.doses]
    covered = {treatment.reference.instance_uid for treatment in dosed if treatment.reference}
    instances = {file.reference.instance_uid for dose in single for file in dose.files}
    for dose in doses:
        if dose not in single:
            leave_out_sum(dose, covered, instances, notices)
    idle = [treatment.plan for treatment in treatments if treatment.plan and not treatment.doses]
    given = _given(dosed, options, notices)
    parts = [part for treatment in given for part in _parts(treatment, idle, options, notices)]
    if not parts:
        raise InputError("--delivered leaves no fraction to accumulate.")
    notices += [
        f"{plan.path.name} has no dose and is not counted."
        for plan in idle
        if not why_not_given(plan)
    ]
    notices += dict.fromkeys(_doubts(parts, options))
    return parts
