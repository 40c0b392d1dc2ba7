"""A protocol for a set that is recomputed on another CT, where its beams have other angles."""

from dataclasses import replace
from typing import Any

from dicom_bridge.delivery.beams import Beam
from importers.matrad.weights import CarriedWeights
from importers.protocol.plans import PLAN_KEYS, read_angles
from importers.protocol.table import Table
from importers.protocol.text import ProtocolText, parse_protocol


def _by_beam_number(plan: Any, planned: tuple[Beam, ...]) -> Any:
    """A [[plan]] that names the set's angles. Any other is left to the protocol's reader."""
    if not isinstance(plan, dict) or "gantry" not in plan or "beams" in plan:
        return plan
    table = Table("[[plan]]", plan, PLAN_KEYS, [])
    matches = [
        [number for number, beam in enumerate(planned, 1) if beam.has_angles(*angles)]
        for angles in read_angles(table)
    ]
    if table.problems or not all(matches):
        return plan
    rest = {key: value for key, value in plan.items() if key not in ("gantry", "couch")}
    return rest | {"beams": [number for numbers in matches for number in numbers]}


def carried_protocol(
    given: ProtocolText | None, stored: CarriedWeights, beams: tuple[Beam, ...]
) -> ProtocolText:
    """The given protocol, or else the stored one, in the terms of the moved `beams`."""
    text = given or parse_protocol(stored.protocol_text, stored.source)
    tables = dict(text.tables)
    if given is None:
        tables.pop("plan", None)  # the stored weights say the same
        if isinstance(robustness := tables.get("robustness"), dict):
            tables["robustness"] = robustness | {"source": "auto"}  # no matrix is of this CT
    elif isinstance(plans := tables.get("plan"), list):
        tables["plan"] = [_by_beam_number(plan, stored.planned_beams) for plan in plans]
    if isinstance(settings := tables.get("beams"), dict) and "isocentre_mm" in settings:
        tables["beams"] = settings | {"isocentre_mm": list(beams[0].isocentre_mm)}
    return replace(text, tables=tables)
