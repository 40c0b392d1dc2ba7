"""Which of a `dij`'s matrices belongs to which error scenario.

Each quantity is a cell array over (CT, shift, range), which `pln.multScen` describes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.capacity import MAX_SPOTS, check_size
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from importers.mat.values import Opaque, SparseColumns, child, first, is_cell, numbers, text
from importers.matrad.influence import Block
from importers.matrad.layout import Layout

Place = tuple[int, ...]  # CT, shift and range, from 0
_FIRST = (0, 0, 0)
_AS_STRUCT = (
    "`model = matRad_ScenarioModel.create(pln.multScen, ct); pln.multScen = struct(model);` "
    "before saving, and `pln.multScen = model;` before computing again"
)
_INCLUDE_NOMINAL = (
    "Compute dij again with pln.multScen = 'nomScen' or 'wcScen', or after `pln.multScen = "
    "matRad_RandomScenarios(ct); pln.multScen.includeNominalScenario = true; "
    "pln.multScen.updateScenarios();`"
)


@dataclass(frozen=True, eq=False)
class Matrices:
    """One scenario's dose and, if the file has it, dose times dose-averaged LET."""

    dose: Block
    let: Block | None

    def laid_out(self, layout: Layout) -> "Matrices":
        let = replace(self.let, layout=layout) if self.let else None
        return Matrices(replace(self.dose, layout=layout), let)


def _matrix(value: Any) -> SparseColumns | None:
    value = first(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.ndim == 2:
        if value.size <= 1:  # pyRadPlan writes 0 for what it lacks
            return None
        columns, rows = np.nonzero(value.T)
        starts = np.searchsorted(columns, np.arange(value.shape[1] + 1))
        return SparseColumns(value.shape, starts, rows, value[rows, columns])
    return value if isinstance(value, SparseColumns) and value.starts.any() else None


def _filled(cell: Any) -> dict[Place, SparseColumns]:
    entries = np.ndenumerate(cell) if is_cell(cell) else [(_FIRST, cell)]
    matrices = {(*place, 0, 0)[:3]: _matrix(entry) for place, entry in entries}
    return {place: matrix for place, matrix in matrices.items() if matrix}


def _described(model: Mapping[str, Any]) -> dict[Place, Scenario]:
    """Empty unless the model can be read whole."""
    places = numbers(model.get("linearMask"))
    count = len(places) // 3
    errors = numbers(model.get("scenForProb"))
    if len(errors) not in (5 * count, 6 * count):  # early versions have no column for the CT
        names = "isoShift", "absRangeShift", "relRangeShift"
        errors = np.concatenate([numbers(model.get(name)) for name in names])
    is_whole = count and len(places) == 3 * count and len(errors) in (5 * count, 6 * count)
    if not is_whole or not np.isfinite([*places, *errors]).all():
        return {}
    errors = errors[-5 * count :].reshape(5, count).T
    # matRad moves the isocentre, which is to move the patient the other way.
    # Hundredths suffice, and drop the thousandth of a mm that stands for no absolute range error.
    rows = np.round(errors * [-1, -1, -1, 1, 100], 2) + 0.0
    return {
        tuple(int(number) - 1 for number in place): Scenario((x, y, z), percent, mm)
        for place, (x, y, z, mm, percent) in zip(
            places.reshape(3, -1).T, rows.tolist(), strict=True
        )
    }


def _is_random(pln: Mapping[str, Any]) -> bool:
    model, record = pln.get("multScen"), child(pln, "multScen")
    names = [model.class_name if isinstance(model, Opaque) else text(model)]
    names += [text(record.get(field)) for field in ("shortName", "model", "name", "TYPE")]
    return any(word in name.lower() for name in names for word in ("rndscen", "random"))


def _nominal_by_shape(places: set[Place], pln: Mapping[str, Any], notices: list[str]) -> None:
    """Without a description, the first cell is nominal on a grid of errors that has a middle."""
    shifts, ranges = (1 + max(place[axis] for place in places) for axis in (1, 2))
    axes = {(0, k, 0) for k in range(shifts)} | {(0, 0, k) for k in range(ranges)}
    unknown = (
        "pln.multScen, which says what they are, is absent, a name or a MATLAB object, "
        "or does not describe this dij"
    )
    if _is_random(pln) or not (axes <= places and shifts % 2 and ranges % 2):
        raise InputError(
            f"none of dij's {len(places)} scenario(s) is known to be the nominal one. They are "
            f"random, or no grid round zero error, and {unknown}. {_INCLUDE_NOMINAL}. "
            f"Then run {_AS_STRUCT}."
        )
    if len(places) > 1:
        notices.append(
            f"dij has {len(places)} scenarios, but {unknown}. On such a grid of errors matRad's "
            f"first is the nominal one, and it alone is used. To use all, run {_AS_STRUCT}."
        )


def _scenarios(
    filled: set[Place], pln: Mapping[str, Any], notices: list[str]
) -> dict[Scenario, Place]:
    places = {place for place in filled if place[0] == 0}
    if not places:
        raise InputError("dij has no physicalDose matrix for the first CT.")
    if phases := len({place[0] for place in filled}) - 1:
        notices.append(
            f"dij has matrices for {phases + 1} CT phases. Only the first phase is planned and "
            "judged: motion is not taken into account."
            + (
                " matRad mislabels such a dij's error scenarios, so they are not used."
                if len(places) > 1
                else ""
            )
        )
    described = _described(child(pln, "multScen"))
    if not places <= described.keys():
        _nominal_by_shape(places, pln, notices)
        return {NOMINAL: _FIRST}
    place_of = {scenario: place for place, scenario in described.items() if place in places}
    if NOMINAL not in place_of:
        raise InputError(
            f"dij has no nominal scenario: by pln.multScen, each of its {len(places)} has a "
            f"{'random ' if _is_random(pln) else ''}set-up or range error "
            f"(the first: {next(iter(place_of))}). {_INCLUDE_NOMINAL}. Then run {_AS_STRUCT}."
        )
    if phases:
        if place_of[NOMINAL] != _FIRST:
            raise InputError(
                "dij has several CT phases, and its first matrix is not the nominal one. matRad "
                "mislabels the others. Compute dij on one phase."
            )
        return {NOMINAL: _FIRST}
    lacking = sum(place[0] == 0 and place not in places for place in described)
    if lacking and len(places) > 1:
        notices.append(f"dij lacks {lacking} of the scenarios that pln.multScen describes.")
    return place_of


def read_matrices(
    path: Path, dij: Mapping[str, Any], pln: Mapping[str, Any], grid: Grid, notices: list[str]
) -> dict[Scenario, Matrices]:
    """The nominal scenario's matrices and the others'. Their entries stay on disk."""
    doses, lets = _filled(dij.get("physicalDose")), _filled(dij.get("mLETDose"))
    if not doses:
        raise InputError("dij has no physicalDose matrix, or one that is zero throughout.")
    for matrix in doses.values():
        check_size("dij.physicalDose, spots", matrix.shape[1], MAX_SPOTS)
    places = _scenarios(set(doses), pln, notices)
    spots = doses[places[NOMINAL]].shape[1]

    def block(field: str, place: Place, matrix: SparseColumns) -> Block:
        index = "{" + ",".join(str(number + 1) for number in place) + "}"
        name = f"dij.{field}{index * (len(doses) > 1)}"
        if matrix.shape[1] != spots:
            raise InputError(
                f"{name} has {matrix.shape[1]:,} columns, but the nominal dose has {spots:,}."
            )
        return Block(path, name, matrix, grid)

    return {
        scenario: Matrices(
            block("physicalDose", place, doses[place]),
            block("mLETDose", place, lets[place]) if place in lets else None,
        )
        for scenario, place in places.items()
    }
