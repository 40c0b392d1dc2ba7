"""Checks on the files and DICOM objects: presence, references, fractions and spots."""

import re
import shutil
import subprocess
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pydicom.datadict import keyword_for_tag

from dicom_bridge.anatomy.patient import IDENTITY_KEYWORDS
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.errors import InputError
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.unevenness import PARTIAL_MARK
from exporters.dicom.supplied import referenced_images
from importers.exported_set import member
from multi_impt.validation.stored_set import StoredSet

# Metersets are float32.
_METERSET_TOLERANCE = 1e-5


def files_are_there(stored: StoredSet) -> Iterator[str]:
    listed = stored.summary["files"]
    for name in listed:
        try:
            member(stored.folder, name)
        except InputError as error:
            yield str(error)
    for path in stored.dicom_paths:
        if (name := path.relative_to(stored.folder).as_posix()) not in listed:
            yield f"{name} does not belong to the set."


def references_resolve(stored: StoredSet) -> Iterator[str]:
    dicom = stored.dicom
    files = [*(f for series in dicom.ct_series.values() for f in series), *dicom.structure_sets]
    files += [*dicom.plans, *dicom.doses]
    known = {file.reference.instance_uid for file in files}
    if len(known) != len(stored.dicom_paths):
        yield "Two files have one SOP Instance UID, or a file is no CT or RT object."
    for keyword in ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        values = {file.text(keyword) for file in files if keyword in file.dataset}
        if len(values) > 1:
            yield f"The files disagree on {keyword}: {', '.join(sorted(values))}."
    for file in dicom.plans:
        with file.reading() as dataset:
            for item in dataset.get("ReferencedStructureSetSequence") or []:
                if item.ReferencedSOPInstanceUID not in known:
                    yield f"{file.path.name} refers to a structure set that is not in the set."
    plans = {file.reference for file in dicom.plans}
    for dose in stored.doses:
        is_course = dose.is_derived or dose.summation == "MULTI_PLAN"
        if not set(dose.plans) <= plans or (is_course and set(dose.plans) != plans):
            yield f"{dose.file.path.name} does not refer to the set's plans."


def absent_images(stored: StoredSet) -> Iterator[str]:
    """No fault of the set: a structure set may have been supplied without the CT that it names."""
    images = {
        f.reference.instance_uid for series in stored.dicom.ct_series.values() for f in series
    }
    for file in stored.dicom.structure_sets:
        with file.reading() as dataset:
            absent = referenced_images(dataset) - images
        if absent:
            yield (
                f"{file.path.name} refers to CT images that are not in the set ({len(absent)}). "
                "A viewer may need them to show its contours."
            )


def fractions_agree(stored: StoredSet) -> Iterator[str]:
    scheduled = Counter(name for _, name in stored.schedule)
    for plan in stored.plans:
        if plan.fractions != scheduled[plan.name]:
            yield f"{plan.name} has {plan.fractions} fractions, not {scheduled[plan.name]}."
    by_plan = Counter(number for number, _ in stored.schedule)
    if dict(by_plan) != dict(zip(stored.result.plan_numbers, stored.result.fractions, strict=True)):
        yield "schedule.csv and result.mat give the plans different numbers of fractions."
    total, course = sum(plan.fractions for plan in stored.plans), stored.summary["fractions"]
    if total != course:
        yield f"The plans have {total} fractions in all, but the course has {course}."


def partial_plans_say_so(stored: StoredSet) -> Iterator[str]:
    """A plan of uneven fractions must never pass for a whole treatment, nor the reverse."""
    for plan in stored.plans:
        is_marked = plan.file.text("RTPlanLabel").startswith(PARTIAL_MARK)
        if stored.is_uneven and not is_marked:
            yield f"{plan.name} is no whole treatment by itself, but its label does not say so."
        elif is_marked and not stored.is_uneven:
            yield f"{plan.name} is labelled {PARTIAL_MARK}, but the set's fractions are even."


def spot_maps_agree(stored: StoredSet) -> Iterator[str]:
    result = stored.result
    for plan in stored.plans:
        for beam in plan.beams:
            if not beam.weights_add_up or (beam.meterset < 0).any():
                yield f"{plan.name}: the meterset weights of beam {beam.number} do not add up."
            if beam.unit != stored.summary["meterset_unit"]:
                yield f"{plan.name}: beam {beam.number} is in {beam.unit}, unlike the set."
        if plan.position != stored.summary["patient_position"]:
            yield f"{plan.name}: its patient position, {plan.position}, is not the set's."
        protons = plan.metersets(result.spots) * result.protons_per_meterset
        meant = (
            result.weights[result.plan_numbers.index(stored.number_of(plan))] * PROTONS_PER_WEIGHT
        )
        if wrong := np.sum(np.abs(protons - meant) > _METERSET_TOLERANCE * meant):
            yield f"{plan.name}: {wrong} metersets differ from the weights in result.mat."


def spots_are_deliverable(stored: StoredSet) -> Iterator[str]:
    result = stored.result
    for plan in stored.plans:
        protons = plan.metersets(result.spots) * result.protons_per_meterset
        if small := np.sum((protons > 0) & (protons < result.min_protons * (1 - 1e-6))):
            yield f"{plan.name}: {small} spots are below the minimum."
        if large := np.sum(protons > result.max_protons * (1 + 1e-6)):
            yield f"{plan.name}: {large} spots are above the maximum."


def _is_not_ours(error: str) -> bool:
    """The patient's names are repeated whole, and dciodvfy counts their bytes, not characters.
    Its closing line on invalid values only repeats those before it."""
    length_error = re.search(r"\(0x(\w{4}),0x(\w{4})\).* Length invalid for this VR", error)
    if length_error:
        return (
            keyword_for_tag(int(length_error[1] + length_error[2], 16))
            in IDENTITY_KEYWORDS.values()
        )
    return "contains invalid data values" in error


def dciodvfy_finds_no_error(stored: StoredSet) -> Iterator[str]:
    """On what multi-impt wrote: a supplied CT or structure set is not ours to mend."""
    dicom, program = stored.dicom, shutil.which("dciodvfy") or "dciodvfy"
    files = [*(series[0] for series in dicom.ct_series.values()), *dicom.structure_sets]
    ours = [
        f.path
        for f in (*files, *dicom.plans, *dicom.doses)
        if f.text("Manufacturer") == "multi-impt"
    ]

    def errors(path: Path) -> list[str]:
        run = subprocess.run(
            [program, path.resolve()], capture_output=True, text=True, errors="replace"
        )
        lines = [line for line in run.stderr.splitlines() if line.startswith("Error")]
        lines = lines or (["dciodvfy failed"] if run.returncode else [])
        return [f"{path.name}: {line}" for line in lines if not _is_not_ours(line)]

    for file_errors in thread_map(errors, ours):
        yield from file_errors
