"""Histograms, the marks of the goals on them, the solver's history and the spot maps."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.frames import machine_angles, spot_sign
from dicom_bridge.goals.listing import goal_specs
from dicom_bridge.goals.spec import PointGoal
from dicom_bridge.plan.planset import PlanSet
from exporters.report.packing import JsonObject, deflated


def _rounded(values: Floats | None, decimals: int) -> list[float] | None:
    return None if values is None else np.round(values.astype(float), decimals).tolist()


def histogram_records(plan_set: PlanSet) -> list[JsonObject]:
    return [
        {
            "structure": histogram.structure,
            "quantity": histogram.quantity,
            "plan": histogram.plan,
            "excludesTargets": histogram.excludes_targets,
            "levels": _rounded(histogram.levels, 4),
            "percent": _rounded(histogram.percent, 3),
            "lowest": _rounded(histogram.lowest, 2),
            "highest": _rounded(histogram.highest, 2),
        }
        for histogram in plan_set.histograms
    ]


def marks(plan_set: PlanSet) -> Iterator[JsonObject]:
    """Where each goal lies on a histogram. A pooled goal has no percent."""
    case, protocol = plan_set.case, plan_set.protocol
    for spec in goal_specs(case, protocol):
        volume_cc = case.region(spec.structure, protocol.judge_on, spec.without).volume_cc
        if spec.structure is None or not volume_cc:
            continue
        kind, percent = "mean", None
        if isinstance(spec, PointGoal):
            exempt = min(round(100 * spec.exempt_cc(volume_cc) / volume_cc, 6), 100)
            kind, percent = ("most", exempt) if spec.sign > 0 else ("least", 100 - exempt)
        relation = "≤" if spec.sign > 0 else "≥"
        yield {
            "structure": spec.structure,
            "quantity": spec.quantity.name,
            "kind": kind,
            "level": spec.level,
            "percent": percent,
            "says": f"{spec.label} {relation} {spec.level:.4g} {spec.quantity.unit}",
        }


def history(plan_set: PlanSet) -> list[JsonObject]:
    """JSON has no infinity, which an iteration that has not started can report."""
    points = map(asdict, plan_set.solver.history if plan_set.solver else ())
    return [point for point in points if np.isfinite(list(point.values())).all()]


def spot_maps(plan_set: PlanSet) -> Iterator[JsonObject]:
    """For each beam, four rows: IEC gantry X and Y in mm, MeV, and protons."""
    case, spots = plan_set.case, plan_set.case.spots
    sign = spot_sign(case.anatomy.position)
    for plan in plan_set.plans:
        beams = []
        for beam in plan.beams:
            columns = np.flatnonzero((spots.beam == beam) & (plan.protons > 0))
            gantry, couch = machine_angles(case.beams[beam], case.anatomy.position)
            rows = sign * spots.x_mm, sign * spots.y_mm, spots.energy_mev, plan.protons
            table = np.array([row[columns] for row in rows], "<f4")
            name = f"Gantry {gantry:g}°" + (f", couch {couch:g}°" if couch else "")
            beams += [{"name": name, "data": deflated(table)}] if columns.size else []
        yield {"number": plan.number, "beams": beams}
