"""`--earlier`: reading what a patient has had, and what that leaves of each limit."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypedDict

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.points import Where, millimetres
from dicom_bridge.anatomy.regions import Region
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.earlier import EarlierCourses, EarlierCt, GivenPlan
from dicom_bridge.errors import InputError, quoted
from dicom_bridge.file_state import file_states
from dicom_bridge.goals.listing import goal_specs
from dicom_bridge.goals.spec import GoalSpec
from dicom_bridge.plan.protocol import Protocol
from exporters.dicom.plan_set import study_of
from importers.anatomy import AnatomyChoice, join_identities
from importers.dicom.course import Part, read_course, registered
from importers.dicom.ct import is_reformat, read_ct
from importers.dicom.dose import read_dose
from importers.dicom.dose_frames import registered_in_frame
from importers.dicom.file import DicomFile, DicomFiles, sort_dicom
from importers.dicom.fractions import DoseIs
from importers.dicom.options import CourseOptions
from importers.dicom.registration import Registrations
from importers.dicom.weighting import with_rbe
from importers.discovery import Paths, discover, expanded
from importers.exported_set import delivered_by_file
from importers.inputs import Inputs
from multi_impt.accumulation import given_plan


class Counting(TypedDict, total=False):
    """How earlier doses are counted: as by `bed`."""

    delivered: Mapping[str, int] | None
    plan_fractions: Mapping[str, int] | None
    rbe: float | None
    plan_rbe: Mapping[str, float] | None
    dose_is: DoseIs | None


@dataclass(frozen=True, eq=False)
class _Courses:
    parts: list[Part]
    anatomy: Anatomy
    rbe: float | None
    ct: EarlierCt | None

    def plans(self, biology: Biology, has_rbe: bool, notices: list[str]) -> tuple[GivenPlan, ...]:
        if self.rbe:
            biology, has_rbe = replace(biology, rbe=self.rbe, rbe_quadratic=self.rbe), True
        parts = with_rbe(self.parts, biology, has_rbe, notices, beside_protons=True)
        return tuple(given_plan(part, self.anatomy) for part in parts)


def _is_ours(file: DicomFile) -> bool:
    return file.text("Manufacturer") == "multi-impt"


def _without_our_sums(dicom: DicomFiles, notices: list[str]) -> DicomFiles:
    """A set's BED and course dose follow from its plans' doses, and need no notice."""
    ours = {file: read_dose(file) for file in dicom.doses if _is_ours(file)}
    notices += [
        f"{file.path.parent.parent} was itself planned on earlier dose, which counts only if it "
        "is given too."
        for file in ours
        if file.text("SeriesDescription").startswith("Total BED")
    ]
    dosed = {plan for dose in ours.values() if len(dose.plans) == 1 for plan in dose.plans}
    idle = [
        file
        for file, dose in ours.items()
        if dose.is_derived or (dose.sums_plans and dosed >= set(dose.plans))
    ]
    return replace(dicom, doses=[file for file in dicom.doses if file not in idle])


def _frame(case: Case, parts: list[Part], joins: Registrations, notices: list[str]) -> str:
    """A case that states none has the frame that its sets get, or else the doses'."""
    frame, theirs = study_of(case).identity.frame_uid, {part.frame for part in parts} - {""}
    if case.anatomy.identity.frame_uid or not theirs or any(joins.join(frame, f) for f in theirs):
        return frame
    if case.anatomy.ct and all(_is_ours(part.doses[0].file) for part in parts):
        return frame  # they were planned on another CT
    notices.append(
        "The input states no frame of reference, so the earlier dose is taken to be in its "
        "coordinates. Check that in the report, or add the DICOM CT to the input."
    )
    return next(part.frame for part in parts if part.frame)


def _earlier_ct(dicom: DicomFiles, parts: list[Part]) -> EarlierCt | None:
    """For the report: the longest axial series in the frame of a dose that was moved."""
    motions = {part.frame: part.to_its_frame for part in parts if part.to_its_frame}
    in_moved_frames = (
        images for images in dicom.ct_series.values() if images[0].identity.frame_uid in motions
    )
    if series := max(
        (images for images in in_moved_frames if not is_reformat(images)), key=len, default=None
    ):
        with suppress(InputError):  # no figure depends on it
            return EarlierCt(read_ct(series, []), motions[series[0].identity.frame_uid])
    return None


def _given_dicom(paths: Paths, notices: list[str]) -> DicomFiles:
    files = discover(paths)
    notices += [f"{path} is not opened: it is {what}." for path, what in files.unopened.items()]
    return _without_our_sums(sort_dicom(files.dicom), notices)


def _in_patient(
    case: Case, parts: list[Part], dicom: DicomFiles, joins: Registrations, notices: list[str]
) -> tuple[list[Part], tuple[Path, ...]]:
    """The doses in the case's frame of reference, if they are of its patient; and their files."""
    sources = [(str(part.doses[0].file.path), part.doses[0].file.identity) for part in parts]
    sources += [("the input", case.anatomy.identity)]
    join_identities([(name, replace(identity, frame_uid="")) for name, identity in sources])
    frame = _frame(case, parts, joins, notices)
    parts = registered(parts, frame, joins)
    parts = registered_in_frame(parts, frame, case.anatomy, joins, notices, dicom.others)
    read: list[Path] = [file.path for part in parts for dose in part.doses for file in dose.files]
    read += [file.path for file in (*(part.plan_file for part in parts), *joins.used) if file]
    return parts, tuple(dict.fromkeys(read))


def _read_case(
    inputs: Inputs,
    choice: AnatomyChoice,
    with_weights: bool,
    earlier: Paths | None,
    counting: Counting,
) -> Case:
    if unknown := counting.keys() - Counting.__annotations__:
        raise TypeError(f"unexpected keyword argument {quoted(sorted(unknown))}")
    if not earlier:
        if any(counting.values()):
            raise InputError(
                "--delivered, --rbe, --dose-is and --fractions NAME=N describe earlier doses. "
                "Name those with --earlier."
            )
        if not with_weights:
            return inputs.case(choice)
        joins = Registrations(inputs.dicom)
        case = inputs.without_registrations().case(choice, with_weights, joins)
        return replace(case, notices=(*case.notices, *joins.unused()))
    notices, paths, rbe = list[str](), expanded(earlier), counting.get("rbe")
    if rbe is not None and not 0.5 <= rbe <= 5:
        raise InputError(f"--rbe {rbe}: an RBE is a number from 0.5 to 5.")
    options = CourseOptions(
        plan_fractions=counting.get("plan_fractions") or {},
        delivered=delivered_by_file(counting.get("delivered") or {}, paths),
        plan_rbe=counting.get("plan_rbe") or {},
        dose_is=counting.get("dose_is"),
    )
    dicom = _given_dicom(paths, notices)
    try:
        parts = read_course(dicom, options, notices)
    except InputError as error:  # a bare --fractions is the new course's
        said = str(error).replace("--fractions N, or ", "")
        raise InputError(f"The earlier dose cannot be counted. {said}") from error
    joins = Registrations(dicom, inputs.dicom)
    case = inputs.without_registrations().case(choice, with_weights, joins)
    parts, files = _in_patient(case, parts, dicom, joins, notices)
    notices += joins.unused()
    return replace(
        case,
        earlier=_Courses(parts, case.anatomy, rbe, _earlier_ct(dicom, parts)),
        earlier_files=files,
        notices=(*case.notices, *notices),
    )


def _unweighted_if_unknown(part: Part, notices: list[str]) -> Part:
    """A dose that is set beside a proton plan is often of photons, and must not get its RBE."""
    if part.radiation or part.rbe is not None or not part.is_physical:
        return part
    notices.append(
        f'The radiation of "{part.label}" is unknown, so its PHYSICAL dose is taken as it is. If '
        f"it is of protons, give --rbe {part.doses[0].file.path.name}=1.1."
    )
    return replace(part, rbe=1.0)


def read_given_courses(
    case: Case, patient: Inputs, paths: Paths, options: CourseOptions, notices: list[str]
) -> tuple[EarlierCourses, tuple[Path, ...]]:
    """Some finished doses of a case's patient, and the files that they were read from."""
    dicom = _given_dicom(paths, notices)
    parts = read_course(dicom, options, notices)
    parts, files = _in_patient(case, parts, dicom, Registrations(dicom, patient.dicom), notices)
    parts = [_unweighted_if_unknown(part, notices) for part in parts]
    return _Courses(parts, case.anatomy, None, None), files


def read_case(
    inputs: Inputs,
    choice: AnatomyChoice,
    with_weights: bool,
    earlier: Paths | None,
    counting: Counting,
) -> Case:
    """With `earlier`, or else with what the input's result.mat was planned on."""
    case = _read_case(inputs, choice, with_weights, earlier, counting)
    return replace(case, file_states=file_states([*case.files, *case.earlier_files]))


def _on_total(case: Case, protocol: Protocol) -> list[tuple[GoalSpec, Region]]:
    goals = goal_specs(case, protocol) if case.earlier_dose else []
    return [
        (goal, case.region(goal.structure, protocol.judge_on, goal.without))
        for goal in goals
        if goal.quantity.name == "total_bed"
    ]


def uncovered(case: Case, protocol: Protocol) -> Iterator[str]:
    """A fault, if a goal needs the earlier BED where that is neither known nor stated."""
    if (earlier := case.earlier_dose) is None or earlier.beyond_grid_bed is not None:
        return
    shares = {
        goal.name: earlier.is_unknown(region.points.mm).mean()
        for goal, region in _on_total(case, protocol)
    }
    if parts := [f'{100 * share:.3g}% of "{name}"' for name, share in shares.items() if share]:
        yield (
            f"The earlier dose's grid does not cover {', '.join(parts)}, so the total BED there is "
            "unknown. Export that dose on a larger grid, or state what to assume: "
            "beyond_grid_bed under [earlier], in Gy."
        )


def _earlier_alone(goal: GoalSpec, where: Where) -> Floats:
    return np.array([goal.quantity.earlier(where)])


def used_up(case: Case, protocol: Protocol) -> Iterator[str]:
    """A fault for each limit that the earlier dose alone reaches."""
    for goal, region in _on_total(case, protocol):
        if goal.relation == ">=":
            continue
        measured = goal.measure(region, partial(_earlier_alone, goal))
        if (figure := float(measured.figures[0])) >= goal.level:
            x, y, z = millimetres(measured.where)[measured.values[0].argmax()]
            yield (
                f'The earlier dose has used up the limit on "{goal.name}", {goal.label}: it '
                f"gave {figure:.1f} Gy, which is {figure - goal.level:.1f} over the "
                f"{goal.level:.4g} allowed, and is highest at ({x:.0f}, {y:.0f}, {z:.0f}) mm. "
                "Raise the limit, or state a recovery under [earlier.recovery]."
            )


def refuse(*faults: str) -> None:
    if faults:
        raise InputError("\n".join(faults))
