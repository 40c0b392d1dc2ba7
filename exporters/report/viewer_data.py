"""All that the page's scripts draw, as one JSON value."""

import json
from collections.abc import Iterator, Mapping
from itertools import zip_longest

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.goals.limits import LimitGoal
from dicom_bridge.goals.listing import goal_specs
from dicom_bridge.goals.quantities import Bed
from dicom_bridge.goals.spec import GoalSpec, PointGoal
from dicom_bridge.plan.planset import Goal, PlanSet
from dicom_bridge.plan.volumes import CourseVolumes, course_volumes
from exporters.report import curves
from exporters.report.anatomy import ct_record, earlier_ct_record, shape_records
from exporters.report.doses import arm_fields, field_records, tissue_record
from exporters.report.packing import JsonObject, box_of, geometry, part
from exporters.report.palette import plan_colour, shown_at_first, structure_colours
from exporters.tables import goal_value

_CHARACTERS = 14_500_000
_LEAST_FOR_DOSE = 5_000_000


def _where_above(dose: Floats, grid: Grid, share: float) -> Floats:
    return part(grid, box_of(dose > share * dose.max())).bounds_mm


def _start(plan_set: PlanSet, dose: Floats) -> list[float]:
    """The first target's point nearest to its centre, which may itself lie outside it."""
    case, protocol = plan_set.case, plan_set.protocol
    if protocol.targets:
        points = case.points(protocol.targets[0].structure, protocol.judge_on).mm
    else:
        points = case.dose_grid.points_mm(np.flatnonzero(dose >= 0.8 * dose.max()))
    return list(points[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()].tolist())


def _volume_of(spec: GoalSpec, is_robust: bool) -> str:
    """The viewer's name for the volume that shows a goal."""
    name = spec.quantity.name
    if name == "total_bed":
        return "totalBed"
    if is_robust and name == "bed":
        return "highestBed"
    if is_robust:
        return "highestDose" if spec.sign > 0 else "lowestDose"
    return name


def _why_a_point_differs(goal: Goal, spec: GoalSpec, plan_set: PlanSet) -> Iterator[str]:
    """Reasons why the volume at a goal's worst point need not be the goal's figure."""
    if not isinstance(spec, PointGoal):
        yield "the figure is of all the structure's points together"
    elif spec.exempt_cc(1.0):
        yield f"the figure leaves out the {'hottest' if spec.sign > 0 else 'coldest'} part"
    if goal.scenario and spec.quantity.name == "total_bed":
        yield "the slices show the total BED without errors"
    elif goal.scenario and not spec.is_voxelwise:
        yield "the slices show each point's own worst scenario"
    if goal.scenario and goal.plan and len(plan_set.plans) > 1:
        yield f"the figure is of plan {goal.plan}, as if that were given every day"
    if isinstance(spec.quantity, Bed) and plan_set.protocol.biology.structure_alpha_beta:
        yield "where structures overlap, the slices may use another alpha/beta"
    if goal.uncertainty is not None:
        yield "the figure is corrected for the noise of the simulation"


def _goal(goal: Goal, spec: GoalSpec | None, plan_set: PlanSet) -> JsonObject:
    """Where a goal is worst, and the volume that shows it. A goal on delivery has no `spec`."""
    if spec is None or goal.worst_mm is None:
        return {}
    volume = _volume_of(spec, bool(goal.scenario))
    is_scaled_up = spec.quantity.is_per_plan and volume != "fraction"
    in_gy = goal.reached * spec.level / goal.asked
    return {
        "structure": goal.structure,
        "name": goal.quantity,
        "point": [float(mm) for mm in goal.worst_mm],
        "extreme": "coldest" if goal.relation == ">=" else "hottest",
        "quantity": volume,
        "reached": f"{goal_value(goal.reached)} {goal.unit}",
        "figure": in_gy * spec.quantity.fractions if is_scaled_up else in_gy,  # in that volume
        "reasons": list(_why_a_point_differs(goal, spec, plan_set)),
        "plan": goal.plan,
        "scenario": goal.scenario,
        "bound": goal.asked
        if isinstance(spec, LimitGoal) and isinstance(spec, PointGoal)
        else None,
    }


def _tops(volumes: CourseVolumes, dose: Floats) -> dict[str, float]:
    """Where the colour scales end."""
    tops = {
        "dose": dose.max(),
        "bed": volumes.bed.max(),
        "eqd2": volumes.eqd2.max(),
        "fraction": max(dose_volume.max() for dose_volume in volumes.fraction_doses),
    }
    if volumes.earlier_bed is not None:
        tops["totalBed"] = (volumes.earlier_bed + volumes.bed).max()
    if volumes.let is not None:
        tops["let"] = np.percentile(volumes.let[dose >= 0.1 * dose.max()], 99.9)
    return {name: float(value) for name, value in tops.items()}


def _arm(name: str, plan_set: PlanSet) -> JsonObject:
    specs = goal_specs(plan_set.case, plan_set.protocol)
    return {
        "name": name,
        "plans": [
            {"number": plan.number, "fractions": plan.fractions, "colour": plan_colour(plan.number)}
            for plan in plan_set.plans
        ],
        "goals": [_goal(goal, spec, plan_set) for goal, spec in zip_longest(plan_set.goals, specs)],
        "histograms": curves.histogram_records(plan_set),
        "history": curves.history(plan_set),
        "spotMaps": list(curves.spot_maps(plan_set)),
    }


def _patient(plan_set: PlanSet, volumes: CourseVolumes, dose: Floats) -> JsonObject:
    """What the arms of a comparison share."""
    case, protocol, ct = plan_set.case, plan_set.protocol, plan_set.case.anatomy.ct
    slices, colours = (ct.grid if ct else case.ct_grid).evened(), structure_colours(plan_set)
    shapes = shape_records([case.anatomy.find(name)[0] for name in colours], slices)
    shown, other = shown_at_first(plan_set), case.earlier and case.earlier.ct
    return {
        "slices": geometry(slices),
        "home": _where_above(dose, case.dose_grid, 0.25).tolist(),
        "start": _start(plan_set, dose),
        "ct": ct_record(ct, _where_above(dose, case.dose_grid, 0.6)) if ct else None,
        "earlierCt": earlier_ct_record(other, ct) if ct and other else None,
        "structures": [
            {"name": name, "colour": colours[name], "shown": k < shown, "shape": shape}
            for k, (name, shape) in enumerate(zip(colours, shapes, strict=True))
        ],
        "tissues": tissue_record(plan_set, volumes, slices),
        "interpolation": "cubic" if protocol.judge_on == "patient" else "linear",
        "rbe": protocol.biology.rbe,
        "fractions": protocol.fractions,
        "prescriptions": sorted({target.dose_per_fraction for target in protocol.targets}),
        "marks": list(curves.marks(plan_set)),
    }


def viewer_data(arms: Mapping[str, PlanSet], difference_share: float = 0.5) -> JsonObject:
    """The colour scale of a difference ends at `difference_share` of the highest value."""
    data: JsonObject = {}
    records, fields = [], {}
    for name, plan_set in arms.items():
        volumes = course_volumes(plan_set, plan_set.case.dose_grid)
        dose = volumes.course_dose
        data = data or _patient(plan_set, volumes, dose)
        records.append(_arm(name, plan_set) | {"tops": _tops(volumes, dose)})
        fields[name] = arm_fields(plan_set, volumes)
    data["arms"], data["differenceShare"] = records, difference_share
    room = max(_LEAST_FOR_DOSE, _CHARACTERS - len(json.dumps(data, separators=(",", ":"))))
    packed = field_records(fields, volumes.grid, room)
    for name, record in zip(arms, records, strict=True):
        record["fields"] = packed[name]
    data["doseSteps"] = min(field["steps"] for arm in packed.values() for field in arm.values())
    return data
