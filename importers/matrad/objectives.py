"""The objectives and constraints of `cst`, whoever saved them, in matRad 3's terms."""

from collections.abc import Mapping
from math import inf, isnan, nan
from typing import Any

from dicom_bridge.anatomy.structures import MatradObjective
from importers.mat.values import Opaque, is_blank, is_cell, numbers, records, scalar, text

# matRad 2's types: matRad 3's class, and its parameters as fields or as fixed numbers
_OLD_TYPES: dict[str, tuple[str | float, ...]] = {
    "square deviation": ("SquaredDeviation", "dose"),
    "square underdosing": ("SquaredUnderdosing", "dose"),
    "square overdosing": ("SquaredOverdosing", "dose"),
    "mean": ("MeanDose", "dose"),
    "eud": ("EUD", "dose", "EUD"),
    "max dvh objective": ("MaxDVH", "dose", "volume"),
    "min dvh objective": ("MinDVH", "dose", "volume"),
    "max dose constraint": ("MinMaxDose", 0, "dose"),
    "min dose constraint": ("MinMaxDose", "dose", inf),
    "min max dose constraint": ("MinMaxDose", "dose"),
    "max mean dose constraint": ("MinMaxMeanDose", 0, "dose"),
    "min mean dose constraint": ("MinMaxMeanDose", "dose", inf),
    "min max mean dose constraint": ("MinMaxMeanDose", "dose"),
    "max eud constraint": ("MinMaxEUD", "EUD", 0, "dose"),
    "min eud constraint": ("MinMaxEUD", "EUD", "dose", inf),
    "min max eud constraint": ("MinMaxEUD", "EUD", "dose"),
    "max dvh constraint": ("MinMaxDVH", "dose", 0, "volume"),
    "min dvh constraint": ("MinMaxDVH", "dose", "volume", 100),
}
# Choices, by their numbers in matRad
_CHOICES = {"linear": 1.0, "quadratic": 2.0, "approx": 1.0, "voxelwise": 2.0, "voxel": 2.0}
_DOSE_PACKAGES = "DoseObjectives.", "DoseConstraints."
_DOSE_QUANTITIES = {"", "physicaldose", "rbexdose", "rbexd"}


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return _CHOICES.get(word.strip("\0 ").lower(), nan)


def _parameters(value: Any) -> list[float]:
    """NaN keeps the place of what is no number. Where a pyRadPlan objective has a choice among
    its parameters, all are saved as the rows of one text."""
    if is_cell(value):
        return [number for entry in value.ravel("F") for number in _parameters(entry) or [nan]]
    if isinstance(value, str):
        return [_number(row) for row in value.splitlines()]
    return numbers(value).tolist()


def _old(record: Mapping[str, Any]) -> tuple[str, list[float]]:
    name = text(record["type"])
    kind, *sources = _OLD_TYPES.get(name.lower(), (name, "dose"))
    parameters: list[float] = []
    for source in sources:
        values = _parameters(record.get(source)) if isinstance(source, str) else [float(source)]
        parameters += values or [nan]
    if kind in ("MeanDose", "EUD") and isnan(parameters[0]):  # these had no reference dose
        parameters[0] = 0.0
    return str(kind), parameters


def _read(record: Mapping[str, Any]) -> list[MatradObjective]:
    if "type" in record and "className" not in record:
        kind, parameters = _old(record)
    else:
        kind = text(record.get("className")) or text(record.get("name"))
        for prefix in *_DOSE_PACKAGES, "matRad_":
            kind = kind.removeprefix(prefix)
        parameters = _parameters(record.get("parameters"))
    kind = kind or "unreadable objective"
    # A kind of its own keeps these from being taken for a bound on dose.
    quantity = text(record.get("quantity"))
    if quantity.lower().replace("_", "") not in _DOSE_QUANTITIES:
        kind = f"{quantity} {kind}"
    elif scalar(record, "penalty") == 0 and not kind.startswith("MinMax"):
        kind = f"zero-penalty {kind}"
    objectives = [MatradObjective(kind, tuple(parameters))]
    if (robustness := text(record.get("robustness"))).lower() not in ("", "none"):
        objectives.append(MatradObjective(f"{robustness} robustness of {kind}", tuple(parameters)))
    return objectives


def read_objectives(value: Any) -> list[MatradObjective]:
    """One entry of `cst`'s sixth column. What cannot be read has a kind that says so."""
    if isinstance(value, Opaque):
        return [MatradObjective("MATLAB object")]
    if is_cell(value):
        return [objective for entry in value.ravel("F") for objective in read_objectives(entry)]
    if isinstance(value, Mapping | list):
        return [objective for record in records(value) if record for objective in _read(record)]
    return [] if is_blank(value) else [MatradObjective("unreadable objective")]
