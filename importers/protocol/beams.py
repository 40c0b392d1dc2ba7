"""The protocol's [beams] table, for a patient who has no matrix."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from dicom_bridge.delivery.placement import PlacedBeam
from dicom_bridge.plan.case import Case
from dicom_bridge.plan.protocol import BeamSettings, PlanSpec, Target
from importers.protocol.plans import PLAN_KEYS, read_angles
from importers.protocol.table import Table, given

_EVERY_DEG, _MOST_BEAMS = 15, 360


def _candidates(top: Table, table: Table, case: Case) -> list[tuple[float, float]]:
    if "gantry" in table or "couch" in table:
        angles = [(gantry % 360, (couch or 0) % 360) for gantry, couch in read_angles(table)]
        if len(set(angles)) < len(angles):
            table.complain("names a beam twice.")
        if len(angles) > _MOST_BEAMS:
            table.complain(f"names {len(angles)} beams, above the limit of {_MOST_BEAMS}.")
        return angles
    quiet = Table(top.where, {"plan": top.values.get("plan", [])}, ["plan"], [])  # told later
    plans = (plan for plan in quiet.tables("plan", PLAN_KEYS) if "gantry" in plan)
    named = {(g % 360, (couch or 0) % 360) for plan in plans for g, couch in read_angles(plan)}
    usual = [(float(gantry), 0.0) for gantry in range(0, 360, _EVERY_DEG)]
    return sorted(named or case.given_angles) or usual


def read_beams(top: Table, case: Case) -> BeamSettings | None:
    """None for an export."""
    if case.influence is not None:
        if "beams" in top:
            top.complain("has [beams], but the export's matrix fixes the beams. Remove the table.")
        return None
    table = top.table("beams", [field.name for field in fields(BeamSettings)])
    angles, isocentre = _candidates(top, table, case), table.numbers("isocentre_mm")
    if isocentre and len(isocentre) != 3:
        table.complain("needs three numbers for isocentre_mm: the patient's x, y and z.")
    options = given(
        spot_spacing_mm=table.number("spot_spacing_mm", 1, 30, open_below=False),
        layer_spacing_mm=table.number("layer_spacing_mm", 0.5, 30, open_below=False),
        margin_mm=table.number("margin_mm", 0, 50, open_below=False),
        isocentre_mm=isocentre and tuple(isocentre),
        range_shifter_mm=table.number("range_shifter_mm", 0, 200, open_below=False),
    )
    gantry, couch = (tuple(pair[k] for pair in angles) for k in (0, 1))
    return BeamSettings(gantry, couch, **options)


def _check_target(top: Table, who: str, beams: Sequence[PlacedBeam], target: Target) -> bool:
    depths = np.array([beam.depths_mm[target.structure] for beam in beams])
    low, high = np.array([beam.reach_mm for beam in beams]).T[..., None]
    beyond = np.maximum(low - depths, depths - high)
    share = float(np.mean(beyond.min(axis=0) > 0))
    if is_short := share > max(1 - target.coverage / 100, 0.005):
        point = beyond.min(axis=0).argmax()
        best = beyond[:, point].argmin()
        is_deep = depths[best, point] > high[best, 0]
        advice = "angles with a shorter path, or a thinner" if is_deep else "a thicker"
        top.complain(
            f"asks for a depth that the machine cannot reach: with {who}, {share:.0%} of "
            f'"{target.structure}" is out of range. From {beams[best].beam}, it lies as '
            f"{'deep' if is_deep else 'shallow'} as {depths[best, point]:.0f} mm of water, and the "
            f"machine reaches from {low[best, 0]:.0f} to {high[best, 0]:.0f} mm. Choose {advice} "
            "range_shifter_mm."
        )
    return is_short


def check_reach(
    top: Table, placed: Sequence[PlacedBeam], plans: Sequence[PlanSpec], targets: Sequence[Target]
) -> None:
    """Complain if the machine can put a peak in too little of a target: from any of the beams, or
    else from those of one of the `plans`."""
    groups = {"all the beams": placed}
    groups |= {f"plan {n}": [placed[k] for k in plan.beams] for n, plan in enumerate(plans, 1)}
    for target in targets:
        any(_check_target(top, who, beams, target) for who, beams in groups.items() if beams)
