"""`init`: a protocol that fits the input."""

from dataclasses import replace

from dicom_bridge.case import Case
from dicom_bridge.errors import InputError
from dicom_bridge.protocol import Protocol
from exporters.protocol_toml import protocol_toml
from importers.anatomy import Choice
from importers.discovery import Paths
from importers.inputs import Inputs
from importers.protocol import defaults
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import ProtocolText

_USUAL_FRACTION_GY = 2.0
_USUAL_FRACTIONS = 30


def suggest_protocol(case: Case, notices: list[str]) -> Protocol:
    """What the input prescribes. Where it is silent, a usual course is assumed, with a notice."""
    candidates = defaults.target_structures(case)
    if not candidates:
        raise InputError(
            "The input has no target with voxels on the dose grid. Add the cst or the structure "
            "set, or name the target in a protocol."
        )
    fractions, tables = case.fractions, {}
    courses = [target.dose_per_fraction for target in defaults.default_targets(case, 1)]
    if fractions is None:
        fractions = (
            max(1, round(max(courses) / _USUAL_FRACTION_GY)) if courses else _USUAL_FRACTIONS
        )
        notices.append(f"The input gives no number of fractions: {fractions} is assumed. Check it.")
    if not courses:
        name = max(candidates, key=lambda structure: len(case.voxels(structure))).name
        tables["target"] = [{"structure": name, "dose_per_fraction": _USUAL_FRACTION_GY}]
        notices.append(
            f'The input prescribes no dose: {_USUAL_FRACTION_GY:g} Gy a fraction to "{name}" is '
            "assumed. Check it."
        )
    text = ProtocolText("The input's own prescription", {"fractions": fractions, **tables})
    protocol = resolve_protocol(text, case, notices)
    translated = defaults.translate_objectives(case, fractions, protocol.biology)
    notices += [f"Not translated: {objective}" for objective in translated.left_out]
    return replace(protocol, limits=tuple(translated.limits))


def init(inputs: Paths, *, ct_series: str | None = None, structure_set: str | None = None) -> str:
    """The text of a commented protocol: the one that `plan` uses when it is given none."""
    case = Inputs.read(inputs).case(Choice(ct_series, structure_set))
    notices: list[str] = []
    protocol = suggest_protocol(case, notices)
    names = ", ".join(f'"{s.name}"' for s in case.anatomy.structures if case.voxels(s).size)
    remarks = [
        "A multi-impt protocol. Dose is in Gy(RBE), BED in Gy, volumes in percent.",
        f"Structures: {names}.",
        'A [[limit]] has a structure, a kind ("max", "mean" or "volume"), and bed or dose.',
        *notices,
    ]
    return protocol_toml(protocol, case, remarks, commented=True)
