"""Working out, from any system's RT Doses and plans, what was given how often."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from dicom_bridge.errors import InputError
from dicom_bridge.patient import Reference
from importers.dicom.dose import RtDose, read_dose
from importers.dicom.file import DicomFile, DicomFiles
from importers.dicom.plan import FractionGroup, fraction_groups

# In order of preference. Each describes the same dose, so only one kind is taken for a plan.
_SUMMATIONS = ("PLAN", "FRACTION", "FRACTION_SESSION", "BEAM", "BEAM_SESSION")


@dataclass(frozen=True, eq=False)
class Part:
    """Doses that add up to one plan's, given in `fractions` equal fractions."""

    label: str
    plan: Reference
    doses: tuple[RtDose, ...]
    fractions: int

    @property
    def to_one_fraction(self) -> float:
        return 1.0 if self.doses[0].summation.endswith("_SESSION") else 1 / self.fractions


@dataclass(frozen=True)
class FractionCounts:
    """The user's counts: for plans that give none, and for named dose files or plan labels."""

    default: int | None
    named: Mapping[str, int]


def _names(doses: list[RtDose], plan: DicomFile | None) -> set[str]:
    names = {name for dose in doses for name in (dose.file.path.name, str(dose.file.path))}
    return names | ({plan.text("RTPlanLabel"), plan.path.name} if plan else set())


def _preferred(doses: list[RtDose], notices: list[str]) -> list[RtDose]:
    """One description of the plan's dose: RBE-weighted over physical, whole over beam by beam."""
    best = min((dose.dose_type != "EFFECTIVE", _SUMMATIONS.index(dose.summation)) for dose in doses)
    taken = [
        d for d in doses if (d.dose_type != "EFFECTIVE", _SUMMATIONS.index(d.summation)) == best
    ]
    notices += [
        f"{dose.file.path.name} is left out: {taken[0].file.path.name} covers its plan."
        for dose in doses
        if dose not in taken
    ]
    return taken


def _check_beams(doses: list[RtDose], group: FractionGroup | None, notices: list[str]) -> None:
    by_beam = doses[0].summation.startswith("BEAM")
    beams = [beam for dose in doses for beam in dose.beams]
    if len(doses) > 1 and (not by_beam or len(set(beams)) < max(len(beams), len(doses))):
        raise InputError(
            f"{doses[0].file.path} and {doses[1].file.path} are doses of one plan that may "
            "overlap. Keep one dose for the plan, or one for each beam."
        )
    if by_beam and group is None:
        notices.append(f"Without its plan, {doses[0].file.path.name} may lack other beams' doses.")
    elif (
        by_beam
        and group
        and (lacking := [n for n, m in group.metersets.items() if m != 0 and n not in beams])
    ):
        raise InputError(
            f"{doses[0].file.path} is a beam dose, and no dose of beam(s) {lacking} of that "
            "plan is given. BED needs the whole fraction: add them, or the plan's dose."
        )


def _part(
    doses: list[RtDose], plan: DicomFile | None, counts: FractionCounts, notices: list[str]
) -> Part:
    dose = doses[0]
    groups = fraction_groups(plan) if plan else []
    groups = [group for group in groups if dose.fraction_group in (None, group.number)]
    if len(groups) > 1:
        raise InputError(
            f"{dose.file.path} sums {len(groups)} fraction groups, whose doses per fraction are "
            "unknown. Export a dose for each group."
        )
    _check_beams(doses, groups[0] if groups else None, notices)
    planned = groups[0].fractions if groups else None
    named = next(
        (counts.named[name] for name in sorted(_names(doses, plan) & counts.named.keys())), None
    )
    fractions = named or planned or counts.default
    label = (plan.text("RTPlanLabel") if plan else "") or dose.file.path.name
    if fractions is None:
        raise InputError(
            f"{dose.file.path}: its number of fractions is unknown. Add its RT Plan, or give "
            f"--fractions N, or --fractions {dose.file.path.name}=N."
        )
    if planned and named not in (None, planned):
        notices.append(
            f'"{label}" is taken as {named} fractions, although its plan says {planned}.'
        )
    return Part(label, dose.plans[0], tuple(doses), fractions)


def read_course(dicom: DicomFiles, counts: FractionCounts, notices: list[str]) -> list[Part]:
    by_plan: dict[str, list[RtDose]] = defaultdict(list)
    sums = []
    for dose in map(read_dose, dicom.doses):
        path = dose.file.path
        if dose.is_biological or dose.dose_type == "ERROR":
            notices.append(
                f"{path.name} is left out: it is a BED, an EQD2 or a difference, not a dose."
            )
        elif dose.summation == "MULTI_PLAN" or len(dose.plans) > 1:
            sums.append(dose)
        elif dose.summation not in _SUMMATIONS or dose.dose_type not in ("PHYSICAL", "EFFECTIVE"):
            raise InputError(
                f'{path}: a "{dose.dose_type}" dose of "{dose.summation}" cannot be used.'
            )
        elif not dose.plans:
            raise InputError(
                f"{path}: it refers to no plan, so it cannot be told from other doses."
            )
        else:
            by_plan[dose.plans[0].instance_uid].append(dose)
    for dose in sums:
        if not dose.plans or any(plan.instance_uid not in by_plan for plan in dose.plans):
            raise InputError(
                f"{dose.file.path} sums several plans, whose doses per fraction are unknown. "
                "Give each plan's own dose."
            )
        notices.append(
            f"{dose.file.path.name} is left out: it sums plans that have their own doses."
        )
    if not by_plan:
        raise InputError("The input has no RT Dose to accumulate.")

    plans = {plan.reference.instance_uid: plan for plan in dicom.plans}
    known = set().union(*(_names(doses, plans.get(key)) for key, doses in by_plan.items()))
    for name in counts.named.keys() - known:
        raise InputError(
            f'--fractions names "{name}", which is no dose file or plan label of the input.'
        )
    notices += [
        f"{plans[key].path.name} has no dose and is not counted."
        for key in plans
        if key not in by_plan
    ]
    parts = []
    for key, doses in by_plan.items():
        by_group = defaultdict(list)
        for dose in _preferred(doses, notices):
            by_group[dose.fraction_group].append(dose)
        parts += [_part(own, plans.get(key), counts, notices) for own in by_group.values()]
        given = [group.number for group in fraction_groups(plans[key])] if key in plans else []
        if None not in by_group and (lacking := set(given) - set(by_group)):
            notices.append(
                f"Fraction group(s) {sorted(lacking)} of {plans[key].path.name} have no dose."
            )
    return parts
