"""result.mat: the weights, the schedule, and cubes in matRad's axis order."""

import io
import struct
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io
from isal import isal_zlib

from dicom_bridge.anatomy.planning_scan import PlanningScan
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT, spot_table
from dicom_bridge.delivery.meterset import protons_per_meterset, spot_bounds
from dicom_bridge.dose.detail import Detail, details
from dicom_bridge.dose.earlier import GivenPlan
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.start import Finish, Start
from dicom_bridge.plan.volumes import CourseVolumes
from dicom_bridge.version import RESULT_FORMAT, VERSION
from exporters.dicom.plan_set import study_of
from exporters.machine_mat import machine_record

_HEADER_BYTES, _COMPRESSED = 128, 15  # of a MAT file, and the type of a compressed element


def _append_variable(file: BinaryIO, name: str, value: object) -> None:
    """SciPy's own compression would take several times as long, for a file of about this size."""
    scipy.io.savemat(plain := io.BytesIO(), {name: value}, oned_as="column")
    if file.tell() == 0:
        file.write(plain.getbuffer()[:_HEADER_BYTES])
    deflated = isal_zlib.compress(plain.getbuffer()[_HEADER_BYTES:])
    file.write(struct.pack("=II", _COMPRESSED, len(deflated)))
    file.write(deflated)


def _cube(volume: Floats) -> Floats:
    return np.asfortranarray(volume.transpose(1, 2, 0), np.float32)


def _sample_points(plan_set: PlanSet) -> np.ndarray:
    """For each structure with figures: a grid, and runs of the voxels that hold its points."""
    case, judge_on = plan_set.case, plan_set.protocol.judge_on
    sampled = [
        (s.name, structure_points)
        for s in case.anatomy.structures
        if len(structure_points := case.points(s, judge_on))
    ]
    names = "nameUtf8", "x", "y", "z", "spacing", "runStarts", "runLengths", "seed", "anchor"
    records = np.empty(len(sampled), [(name, object) for name in names])
    for number, (name, points) in enumerate(sampled):
        grid, first = points.grid, np.flatnonzero(np.diff(points.voxels, prepend=-2) != 1)
        runs = points.voxels[first].astype(float), np.diff(first, append=len(points)).astype(float)
        text = np.frombuffer(name.encode(), np.uint8)
        seed = np.empty(0) if points.seed is None else float(points.seed)
        records[number] = (
            text,
            grid.x,
            grid.y,
            grid.z,
            np.array(grid.spacing_mm),
            *runs,
            seed,
            points.anchor_mm,
        )
    return records


def _axes(grid: Grid) -> dict[str, Floats]:
    return {"x": grid.x, "y": grid.y, "z": grid.z, "spacing": np.array(grid.spacing_mm)}


def _geometry(plan_set: PlanSet) -> dict[str, object]:
    """What the dose was computed on, and the CT alone does not settle."""
    medium = plan_set.computed.model.calibration.medium
    step = max(float(medium.stopping_power.max()), 1e-3) / 65535
    levels = np.rint(medium.stopping_power / np.float32(step)).astype(np.uint16)
    return {
        "doseGrid": _axes(plan_set.case.dose_grid),
        "mediumGrid": _axes(medium.grid),
        "stoppingPower": levels.transpose(1, 2, 0),
        "stoppingPowerStep": step,
    }


def _planned_on(plan_set: PlanSet) -> dict[str, object]:
    """The patient and CT, by which `convert` tells a repeat scan from a stranger's."""
    scan = PlanningScan.of(plan_set.case.anatomy, study_of(plan_set.case).identity.frame_uid)
    texts = {
        "patientName": scan.identity.patient_name,
        "patientId": scan.identity.patient_id,
        "birthDate": scan.identity.birth_date,
        "frame": scan.identity.frame_uid,
        "setFrame": scan.set_frame,
        "images": " ".join(sorted(scan.images)),
    }
    record: dict[str, object] = {
        f"{name}Utf8": np.frombuffer(text.encode(errors="replace"), np.uint8)
        for name, text in texts.items()
    }
    record["position"] = scan.position
    if scan.ct:
        record["ct"] = {
            "sha256": scan.ct.digest,
            "bounds": scan.ct.bounds_mm.ravel(),
            "grid": _axes(scan.ct.grid),
            "sampleHU": _cube(scan.ct.hu),
        }
    return record


def _detail(detail: Detail) -> dict[str, object]:
    """Only the voxels that it knows, since its box is mostly empty."""
    voxels = np.flatnonzero(detail.dose)
    steps = np.diff(voxels, prepend=0).astype(np.uint32)
    return {"grid": _axes(detail.grid), "voxelSteps": steps, "dose": detail.dose.flat[voxels]}


def _organ_details(plan_set: PlanSet, course_dose: Floats, grid: Grid) -> list[Detail]:
    case, protocol = plan_set.case, plan_set.protocol
    names = {limit.structure for limit in protocol.limits} | {s.structure for s in protocol.spares}
    organs = [case.points(name, "patient") for name in names if protocol.judge_on == "patient"]
    return details(organs, grid, course_dose, plan_set.course.doses)


def _earlier_plans(plans: Sequence[GivenPlan]) -> np.ndarray:
    names = (
        *("labelUtf8", "fractions", "RBE", "quadraticRatio"),
        *("toOwn", "grid", "dose", "body", "detail"),
    )
    records = np.empty(len(plans), [(name, object) for name in names])
    for number, plan in enumerate(plans):
        records[number] = (
            np.frombuffer(plan.label.encode(), np.uint8),
            *(float(plan.fractions), plan.rbe or np.empty(0), plan.quadratic_ratio),
            plan.to_its_frame.matrix if plan.to_its_frame else np.empty(0),
            *(_axes(plan.grid), _cube(plan.dose)),
            np.empty(0) if plan.body is None else plan.body.transpose(1, 2, 0),
            _detail(plan.detail) if plan.detail else np.empty(0),
        )
    return records


def _finish(finish: Finish, keys: list[str]) -> dict[str, object]:
    """`goals` has a row for each of the goals with these keys. It ends with a column for each goal:
    that one's place among the causes, from 1, or else 0."""
    rows = []
    for goal in (finish.goals[key] for key in keys):
        causes = goal.causes or ()
        places = (causes.index(key) + 1 if key in causes else 0 for key in keys)
        levels = goal.figure, goal.aimed_level, goal.most_easing
        rows.append([goal.priority, *levels, goal.causes is not None, *places])
    return {
        "objective": finish.objective,
        "gap": finish.gap,
        "conditions": np.array(finish.conditions, float),
        "goals": np.array(rows, float),
    }


def _solver_state(end: Start) -> dict[str, object]:
    """Beside the weights, what `--start` needs to go on where the solve ended."""
    goals = np.empty(len(end.goals), [(name, object) for name in ("keyUtf8", "settings", "points")])
    for number, (key, goal) in enumerate(end.goals.items()):
        goals[number] = (
            np.frombuffer(key.encode(), np.uint8),
            np.array([goal.level, goal.rho, goal.is_hard, len(goal.multipliers)], float),
            np.column_stack([goal.errors, goal.points_mm, goal.point_cc, goal.multipliers.T]),
        )
    if end.finish is None:
        return {"goals": goals}
    return {"goals": goals, "finish": _finish(end.finish, list(end.goals))}


def write_result(path: Path, plan_set: PlanSet, volumes: CourseVolumes, protocol_text: str) -> None:
    """Each cube is a variable of its own, since one variable holds at most 2 GB."""
    case, protocol, plans = plan_set.case, plan_set.protocol, plan_set.plans
    least, most = spot_bounds(case.spots, protocol.delivery, protocol.machine)
    rbe, grid = protocol.biology.rbe, volumes.grid
    record = {
        "formatVersion": float(RESULT_FORMAT),
        "version": VERSION,
        "weights": np.column_stack([plan.protons for plan in plans]) / PROTONS_PER_WEIGHT,
        "inPlan": np.column_stack([np.isin(case.spots.beam, plan.beams) for plan in plans]),
        "planNumbers": np.array([plan.number for plan in plans], float),
        "fractions": np.array(volumes.counts, float),
        "schedule": np.array([plans.index(plan) + 1 for plan in plan_set.schedule], float),
        "doseModel": plan_set.computed.model.calibration.kind,
        "hasMatrix": case.influence is not None,
        "spotNozzle": np.column_stack([case.spots.focus, case.spots.shifter_source_distance_mm]),
        "goalsMet": plan_set.goals_met,
        "RBE": rbe,
        "spots": spot_table(case.beams, case.spots),
        "protonsPerMeterset": protons_per_meterset(case.spots, protocol.machine)[1],
        "minProtons": least,
        "maxProtons": most,
        "grid": {"x": grid.x, "y": grid.y, "z": grid.z},
        "protocolUtf8": np.frombuffer(protocol_text.encode(), np.uint8),
    }
    with path.open("wb") as file:
        put = partial(_append_variable, file)
        put("multiImpt", record)
        put("plannedOn", _planned_on(plan_set))
        if case.base_data and record["doseModel"] != "fitted":
            put("machine", machine_record(case.base_data, case.spots.energy_mev))
            put("planGeometry", _geometry(plan_set))
        if protocol.judge_on == "patient":
            put("samplePoints", _sample_points(plan_set))
        if plan_set.solver and plan_set.solver.end:
            put("solverState", _solver_state(plan_set.solver.end))
        if case.earlier_dose:
            put("earlierPlans", _earlier_plans(case.earlier_dose.plans))
        for number, detail in enumerate(_organ_details(plan_set, volumes.course_dose, grid), 1):
            put(f"organDose_plan{number}", _detail(detail))
        put("courseDose", _cube(volumes.course_dose))
        put("BED", _cube(volumes.bed))
        for number, dose in enumerate(volumes.fraction_doses, 1):
            put(f"physicalDose_plan{number}", _cube(dose / np.float32(rbe)))
