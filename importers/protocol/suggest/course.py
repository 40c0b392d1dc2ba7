"""The targets, their doses and the fractions: from the options, the input, or a usual course."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.capacity import MAX_FRACTIONS
from dicom_bridge.dose.case import Case
from dicom_bridge.errors import InputError, quoted
from importers.protocol import defaults
from importers.protocol.names import Names
from importers.protocol.table import Table
from importers.protocol.text import ProtocolText

# "NAME" or "NAME=GY", one or several; or each name's course dose, None for the input's
Targets = str | Sequence[str] | Mapping[str, float | None]

DECIMALS = 4  # of a dose in Gy

_USUAL_FRACTION_GY = 2.0
_USUAL_FRACTIONS = 30
_PYRADPLAN_DEFAULT_GY = 60
_HIGHEST_COURSE_GY = 300
_LOWEST_FRACTION_GY = 0.3  # below it, a dose per fraction was typed for the course dose
_TARGET_NAME = re.compile("[pcgi]tv|target|tumou?r|boost", re.IGNORECASE)


@dataclass(frozen=True)
class PrescribedCourse:
    fractions: int
    doses: Mapping[Structure, float]  # of each target, over the course

    def dose_per_fraction(self, target: Structure) -> float:
        return round(self.doses[target] / self.fractions, DECIMALS)


def _entries(targets: Targets, case: Case) -> Iterator[tuple[str, Any]]:
    if isinstance(targets, Mapping):
        yield from targets.items()
        return
    for entry in [targets] if isinstance(targets, str) else targets:
        name, equals, dose = entry.rpartition("=")
        if not equals or case.anatomy.find(entry):
            yield entry, None
            continue
        try:
            yield name, float(dose)
        except ValueError:
            raise InputError(
                f'--target {entry}: "{dose}" is not a number. Give the course dose in Gy, without '
                "a unit and with a point for decimals."
            ) from None


def _named_targets(case: Case, targets: Targets) -> dict[Structure, float | None]:
    option = Table("--target", {}, (), [])
    names, doses = Names(ProtocolText(option.where, {}), case.anatomy), {}
    for typed, dose in _entries(targets, case):
        if not (structure := names.find(option, typed)):
            continue
        if structure in doses:
            option.complain(f'names "{structure.name}" twice.')
        elif dose is not None and not (
            isinstance(dose, Real) and 0 < float(dose) <= _HIGHEST_COURSE_GY
        ):
            option.complain(
                f'gives "{structure.name}" {dose}. That must be the course dose in Gy, not cGy: '
                f"above 0 and up to {_HIGHEST_COURSE_GY}."
            )
        doses[structure] = dose or defaults.course_prescription(structure)
    if option.problems:
        raise InputError("\n".join(option.problems))
    return doses


def _no_target(case: Case) -> InputError:
    present = [s for s in case.anatomy.structures if case.points(s, "patient")]
    if not present:
        return InputError(
            "The input has no target, nor any structure on the dose grid. Add the cst or the "
            "structure set."
        )
    likely = [s for s in present if _TARGET_NAME.search(s.name) or defaults.course_prescription(s)]
    listing = ", ".join(
        f'"{s.name}" ({case.points(s, "patient").volume_cc:.1f} cc)' for s in likely or present
    )
    return InputError(
        "The input has no target: no structure on the dose grid has that type. Name one with "
        f"--target NAME=GY, or in a protocol. {'Likely are' if likely else 'It has'} {listing}."
    )


def _input_targets(case: Case, notices: list[str]) -> dict[Structure, float | None]:
    typed, doses = defaults.typed_targets(case, "patient"), defaults.prescriptions(case, "patient")
    if not typed:
        raise _no_target(case)
    if len(typed) > 1 and not any(map(defaults.course_prescription, typed)):
        notices.append(
            f'The input prescribes to none of its targets, so the largest, "{typed[0].name}", is '
            f"taken. The others are {quoted(s.name for s in typed[1:])}: choose with --target."
        )
    return {s: defaults.course_prescription(s) for s in doses or typed[:1]}


def choose_course(
    case: Case, targets: Targets, fractions: int | None, notices: list[str]
) -> PrescribedCourse:
    if fractions is not None and fractions not in range(1, MAX_FRACTIONS + 1):
        raise InputError(f"--fractions must be a whole number from 1 to {MAX_FRACTIONS:,}.")
    prescribed = _named_targets(case, targets) if targets else _input_targets(case, notices)
    stated = {target: dose or case.prescribed_dose for target, dose in prescribed.items()}
    count = int(fractions or case.fractions or 0)
    if not count:
        highest = max(filter(None, stated.values()), default=None)
        count = max(1, round(highest / _USUAL_FRACTION_GY)) if highest else _USUAL_FRACTIONS
        notices.append(f"The input gives no number of fractions: {count} is assumed. Check it.")
    course = PrescribedCourse(
        count, {s: float(d or count * _USUAL_FRACTION_GY) for s, d in stated.items()}
    )
    for target, dose in course.doses.items():
        each = course.dose_per_fraction(target)
        if targets and each < _LOWEST_FRACTION_GY:
            raise InputError(
                f'--target gives "{target.name}" {dose:g} Gy, which is {each:g} Gy in each of '
                f"{count} fractions. GY is the dose of the whole course."
            )
        if stated[target] is None:
            notices.append(
                f'The input prescribes no dose: {each:g} Gy a fraction to "{target.name}" is '
                "assumed. Check it."
            )
        elif prescribed[target] is None and dose == _PYRADPLAN_DEFAULT_GY:
            notices.append(
                f'{each:g} Gy a fraction to "{target.name}" comes only from pln.prescribedDose = '
                f"{dose:g}, which pyRadPlan writes unless it is given another. Check it, or give "
                "--target NAME=GY."
            )
        elif abs(each * count - dose) > 10**-DECIMALS / 2:
            notices.append(
                f'{dose:g} Gy to "{target.name}" in {count} fractions is rounded to '
                f"{each:.10g} Gy a fraction, which makes {each * count:.10g} Gy."
            )
    return course
