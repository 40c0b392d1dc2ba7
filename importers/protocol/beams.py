"""The protocol's [beams] table, for a patient who has no matrix."""

from dataclasses import fields

from dicom_bridge.delivery.settings import BeamSettings
from dicom_bridge.dose.case import Case
from importers.protocol.names import Names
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


def _avoided(table: Table, names: Names) -> tuple[str, ...]:
    typed = table.texts("avoid") if table.values.get("avoid") != [] else None
    structures = [structure for name in typed or () if (structure := names.find(table, name))]
    for structure in structures:
        if structure.bounds_mm() is None:
            table.complain(f'is to avoid "{structure.name}", which has no volume.')
    return tuple(dict.fromkeys(structure.name for structure in structures))


def read_beams(top: Table, names: Names, case: Case) -> BeamSettings | None:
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
        air_gap_mm=table.number("air_gap_mm", 0, 1000, open_below=False),
        avoid=_avoided(table, names),
    )
    gantry, couch = (tuple(pair[k] for pair in angles) for k in (0, 1))
    return BeamSettings(gantry, couch, **options)
