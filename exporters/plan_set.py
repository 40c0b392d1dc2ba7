"""All the data files of a plan set."""

from pathlib import Path
from typing import Any

from dicom_bridge.delivery.meterset import protons_per_meterset
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.volumes import course_volumes
from dicom_bridge.version import VERSION
from exporters.dicom.plan_set import write_dicom
from exporters.nifti import write_volumes
from exporters.protocol_toml import protocol_toml
from exporters.result_mat import write_result
from exporters.tables import angles, structure_rows, total_rows, write_csv


def write_plan_set(
    folder: Path,
    plan_set: PlanSet,
    grid: Grid,
    per_fraction: bool,
    separate_bed: bool = False,
    arm: str = "",
) -> dict[str, Any]:
    """Everything but the report and the summary. Returns what the summary says of the files.

    `arm` names an arm of a comparison in series descriptions and plan labels.
    """
    case, volumes = plan_set.case, course_volumes(plan_set, grid)
    bed_folder = folder / "dicom_bed" if separate_bed else None
    plan_files = write_dicom(folder / "dicom", plan_set, volumes, per_fraction, bed_folder, arm)
    numbers = [plan.number for plan in plan_set.plans]
    measured = {figures.structure for figures in plan_set.structures}
    structures = [s for s in case.anatomy.structures if s.name in measured]
    masks = write_volumes(folder / "nifti", volumes, numbers, case.anatomy.ct, structures)

    protocol_text = protocol_toml(plan_set.protocol, case, [f"As run by multi-impt {VERSION}."])
    (folder / "protocol.toml").write_text(protocol_text, encoding="utf-8")
    write_result(folder / "result.mat", plan_set, volumes, protocol_text)
    described = {plan: angles(plan_set, plan) for plan in plan_set.plans}
    write_csv(
        folder / "schedule.csv",
        ["fraction", "plan", "angles", "file"],
        (
            [number, plan.number, described[plan], f"dicom/{name}"]
            for number, (plan, name) in enumerate(
                zip(plan_set.schedule, plan_files, strict=True), 1
            )
        ),
    )
    headings, *rows = structure_rows(plan_set.structures)
    write_csv(folder / "structures.csv", headings, rows)
    if plan_set.totals:
        headings, *rows = total_rows(plan_set.totals)
        write_csv(folder / "total_bed.csv", headings, rows)
    return {
        "patient_position": case.anatomy.position,
        "meterset_unit": protons_per_meterset(case.spots, plan_set.protocol.machine)[0],
        "per_fraction": per_fraction,
        "masks": masks,
    }
