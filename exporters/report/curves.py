"""Histograms, the marks of the goals on them, the solver's history and the spot maps."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.frames import machine_angles, spot_sign
from dicom_bridge.plan.planset import PlanSet
from exporters.report.packing import Record, deflated


def _rounded(values: Floats | None, decimals: int) -> list[float] | None:
    return None if values is None else np.round(values.astype(float), decimals).tolist()


def histogram_records(plan_set: PlanSet) -> list[Record]:
    return [
        {
            "structure": own.structure,
            "quantity": own.quantity,
            "plan": own.plan,
            "excludesTargets": own.excludes_targets,
            "levels": _rounded(own.levels, 4),
            "percent": _rounded(own.percent, 3),
            "lowest": _rounded(own.lowest, 2),
            "highest": _rounded(own.highest, 2),
        }
        for own in plan_set.histograms
    ]


def marks(plan_set: PlanSet) -> Iterator[Record]:
    """Where each goal lies on a histogram. A bound on the mean has no percent."""
    protocol = plan_set.protocol

    def mark(quantity: str, kind: str, level: float, percent: float | None, says: str) -> Record:
        shown = "total_bed" if protocol.earlier and quantity == "bed" else quantity
        return {"quantity": shown, "kind": kind, "level": level, "percent": percent} | {
            "structure": structure,
            "says": f"{says} {level:.4g} {'Gy' if quantity == 'bed' else 'Gy(RBE)'}",
        }

    for target in protocol.targets:
        structure, dose, coverage = target.structure, target.dose_per_fraction, target.coverage
        yield mark("fraction", "least", dose, coverage, f"D{coverage:g}% ≥")
        yield mark("fraction", "most", dose * target.max_dose / 100, 0, "max dose ≤")
        if target.min_dose is not None:
            yield mark("fraction", "least", dose * target.min_dose / 100, 100, "min dose ≥")
        if protocol.robustness and plan_set.robustness:
            least, most = dose * target.robust_dose / 100, dose * target.robust_max_dose / 100
            yield mark("fraction", "least", least, coverage, f"every scenario's D{coverage:g}% ≥")
            yield mark("fraction", "most", most, 0, "every scenario's max dose ≤")
        if target.min_bed is not None:
            yield mark("bed", "least", target.min_bed, coverage, f"BED{coverage:g}% ≥")
    for limit in protocol.limits:
        structure, without = limit.structure, protocol.targets if limit.exclude_target else ()
        if limit.kind == "mean":
            yield mark("bed", "mean", limit.bed, None, f"{limit.quantity} ≤")
        elif cc := plan_set.case.points(structure, protocol.judge_on, without).volume_cc:
            yield mark("bed", "most", limit.bed, limit.percent_of(cc), f"{limit.quantity} ≤")


def history(plan_set: PlanSet) -> list[Record]:
    """JSON has no infinity, which an iteration that has not started can report."""
    points = map(asdict, plan_set.solver.history if plan_set.solver else ())
    return [point for point in points if np.isfinite(list(point.values())).all()]


def spot_maps(plan_set: PlanSet) -> Iterator[Record]:
    """For each beam, four rows: IEC gantry X and Y in mm, MeV, and protons."""
    case, spots = plan_set.case, plan_set.case.spots
    sign = spot_sign(case.anatomy.position)
    for plan in plan_set.plans:
        beams = []
        for beam in plan.beams:
            own = np.flatnonzero((spots.beam == beam) & (plan.protons > 0))
            gantry, couch = machine_angles(case.beams[beam], case.anatomy.position)
            rows = sign * spots.x_mm, sign * spots.y_mm, spots.energy_mev, plan.protons
            table = np.array([row[own] for row in rows], "<f4")
            name = f"Gantry {gantry:g}°" + (f", couch {couch:g}°" if couch else "")
            beams += [{"name": name, "data": deflated(table)}] if own.size else []
        yield {"number": plan.number, "beams": beams}
