"""The files of a Monte Carlo check, and its tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from dicom_bridge.anatomy.patient import Reference
from dicom_bridge.delivery.built_in import CAVEAT
from dicom_bridge.errors import counted
from dicom_bridge.plan.verification import Verification
from dicom_bridge.plan.volumes import CourseVolumes, course_volumes
from dicom_bridge.simulation.source import ATTRIBUTION
from exporters.dicom.base import Study
from exporters.dicom.dose import write_course, write_dose
from exporters.nifti import write_volumes
from exporters.report.page import write_verification_report
from exporters.summary import InputFile, describe, list_files, write_summary

_FROM_SET = "goals_met", "verdict", "judge_on", "fractions", "biology", "metrics", "monte_carlo"


def _write_dicom(
    folder: Path,
    verification: Verification,
    volumes: CourseVolumes,
    references: Sequence[Reference],
    first_files: Sequence[tuple[Reference, int]],
) -> None:
    folder.mkdir()
    case, biology = verification.simulated.case, verification.simulated.protocol.biology
    caveat = " ".join([ATTRIBUTION, *([CAVEAT] if case.has_built_in_machine else [])])
    study = Study(case.anatomy.identity, case.anatomy.position, "Monte Carlo", caveat)
    each = zip(verification.simulated.plans, volumes.fraction_doses, first_files, strict=True)
    for plan, dose, (reference, fractions) in each:
        write_dose(
            folder / f"RD_plan_{plan.number:02}.dcm",
            fractions * dose,
            *(volumes.grid, study, [reference], 10 + plan.number),
            study.series_description(f"Dose of Plan {plan.number}", counted(fractions, "fraction")),
            f"MCsquare's physical dose times RBE {biology.rbe:g}",
            is_effective=biology.rbe != 1,
        )
    write_course(
        folder,
        volumes,
        biology,
        study,
        references,
        is_effective=biology.rbe != 1,
        with_dose=len(references) > 1,
    )


def write_verification(
    folder: Path,
    verification: Verification,
    references: Sequence[Reference],
    first_files: Sequence[tuple[Reference, int]],
    inputs: Sequence[InputFile],
    seconds: Mapping[str, float],
) -> None:
    """`references` are all the set's plan files. `first_files` has each plan's first, with the
    number of fractions in it."""
    simulated = verification.simulated
    volumes = course_volumes(simulated, simulated.case.dose_grid)
    _write_dicom(folder / "dicom", verification, volumes, references, first_files)
    write_volumes(folder / "nifti", volumes, [plan.number for plan in simulated.plans], None, ())
    write_verification_report(folder / "report.html", verification, inputs)
    described = describe(simulated)
    goals = [
        record | {"planned": goal.reached, "planned_met": goal.met}
        for record, goal in zip(described["goals"], verification.planned.goals, strict=True)
    ]
    content = {name: described[name] for name in _FROM_SET} | {
        "goals": goals,
        "planned_targets": [asdict(target) for target in verification.planned_targets],
        "gamma": [asdict(gamma) for gamma in verification.gamma],
        "notices": simulated.notices,
        "inputs": [asdict(file) for file in inputs],
        "files": list_files(folder),
        "seconds": dict(seconds),
    }
    write_summary(folder, "verification", content)
