"""The linked DICOM objects of a plan set."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path

from dicom_bridge.anatomy.patient import Reference
from dicom_bridge.anatomy.structures import VoxelStructure
from dicom_bridge.delivery.beams import spot_table
from dicom_bridge.delivery.built_in import CAVEAT
from dicom_bridge.dose.case import Case
from dicom_bridge.errors import counted
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.volumes import CourseVolumes
from exporters.dicom.base import Study, digest
from exporters.dicom.ct import write_ct
from exporters.dicom.dose import write_course, write_dose, write_voxelwise
from exporters.dicom.ion_plan import IonPlanWriter
from exporters.dicom.structures import write_structure_set
from exporters.dicom.supplied import copy_structure_set


def study_of(case: Case, arm: str = "") -> Study:
    anatomy = case.anatomy
    content = anatomy.ct.hu if anatomy.ct else spot_table(case.beams, case.spots)
    fingerprint = "" if anatomy.ct and anatomy.ct.files else digest(content.tobytes())
    fingerprint = digest(
        f"{fingerprint} {case.ct_grid} {anatomy.identity} {anatomy.position}".encode()
    )
    # Dated by the input and not by the clock, so that runs which share the study agree on it.
    saved = [datetime.fromtimestamp(path.stat().st_mtime) for path in case.files if path.exists()]
    day = min(saved, default=None)
    study = Study.of(anatomy.identity, anatomy.position, fingerprint, day, arm)
    return replace(study, caveat=CAVEAT * case.has_built_in_machine)


def _write_anatomy(plan_set: PlanSet, study: Study, folder: Path) -> Reference | None:
    """Returns the structure set that the plans refer to."""
    case = plan_set.case
    ct = write_ct(case.anatomy.ct, study, folder) if case.anatomy.ct else None
    masks = [s for s in case.anatomy.structures if isinstance(s, VoxelStructure)]
    if (supplied := case.anatomy.structure_set) is None:
        return (
            write_structure_set(masks, case.ct_grid, ct, study, folder / "RS.dcm")
            if masks
            else None
        )
    # A viewer must be able to show every structure that the protocol names.
    if named := [s for s in masks if s.name in plan_set.protocol.structures]:
        write_structure_set(named, case.ct_grid, ct, study, folder / "RS_cst.dcm")
    return copy_structure_set(supplied, ct, study, folder / "RS.dcm")


def write_dicom(
    folder: Path,
    plan_set: PlanSet,
    volumes: CourseVolumes,
    per_fraction: bool,
    bed_folder: Path | None,
    arm: str,
) -> list[str]:
    """Returns the name of the plan file for each fraction."""
    folder.mkdir()
    study, biology = study_of(plan_set.case, arm), plan_set.protocol.biology
    structures = _write_anatomy(plan_set, study, folder)
    writers = {plan: IonPlanWriter(plan_set, plan, study) for plan in plan_set.plans}
    doses = dict(zip(plan_set.plans, volumes.fraction_doses, strict=True))
    if per_fraction:
        entries = [
            (plan, 1, f"fraction_{n:03}", f"Fx {n} plan {plan.number}")
            for n, plan in enumerate(plan_set.schedule, 1)
        ]
    else:
        entries = [
            (plan, plan.fractions, f"plan_{plan.number:02}", f"Plan {plan.number}")
            for plan in plan_set.plans
        ]
    references, is_effective = [], biology.rbe != 1
    for number, (plan, fractions, stem, label) in enumerate(entries, 1):
        path = folder / f"RP_{stem}.dcm"
        references.append(writers[plan].write(path, label, fractions, number, structures))
        write_dose(
            folder / f"RD_{stem}.dcm",
            fractions * doses[plan],
            *(volumes.grid, study, references[-1:], 10 + number),
            study.series_description(f"Dose of {label}", counted(fractions, "fraction")),
            f"Physical dose times RBE {biology.rbe:g}",
            is_effective=is_effective,
        )
    write_course(
        folder,
        volumes,
        biology,
        study,
        references,
        is_effective=is_effective,
        with_dose=len(entries) > 1,
        bed_folder=bed_folder,
    )
    if (robustness := plan_set.protocol.robustness) and robustness.scenarios == "combined":
        write_voxelwise(bed_folder or folder, volumes, study, references, is_effective=is_effective)
    if per_fraction:
        return [f"RP_{stem}.dcm" for _, _, stem, _ in entries]
    return [f"RP_plan_{plan.number:02}.dcm" for plan in plan_set.schedule]
