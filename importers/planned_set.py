"""A set's own folder as a case: what is needed to compute its dose again, with no other input."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.structures import name_key
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.dose.medium import Medium
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.case import Case
from dicom_bridge.plan.protocol import Protocol
from importers.anatomy import Choice, read_anatomy
from importers.decoding import reading
from importers.dicom.file import DicomFiles
from importers.dicom.structures import read_structure_set
from importers.exported_set import member
from importers.mat.values import child, required
from importers.matrad.export import gather, open_workspace
from importers.matrad.weights import (
    SavedResult,
    placed_spots,
    read_saved_result,
    read_stored_weights,
)
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import ProtocolText, parse_protocol

# What these tables of the protocol said is in the stored spots, plans and stopping powers.
_SETTLED = "plan", "beams", "dose", "delivery", "machine"


@dataclass(frozen=True, eq=False)
class PlannedSet:
    """The case has no matrix, whether or not the set was planned with one."""

    case: Case
    protocol: Protocol


def _grid(geometry: Mapping[str, Any], name: str) -> Grid:
    record, where = child(geometry, name), f"planGeometry.{name}"
    x, y, z = (required(record, axis, where) for axis in "xyz")
    dx, dy, dz = required(record, "spacing", where, 3).tolist()
    check_shape(where, (len(x), len(y), len(z)), MAX_CT_VOXELS)
    return Grid(x, y, z, (dx, dy, dz))


def _medium(geometry: Mapping[str, Any]) -> Medium:
    grid = _grid(geometry, "mediumGrid")
    levels = required(geometry, "stoppingPower", "planGeometry", grid.size)
    power = levels * required(geometry, "stoppingPowerStep", "planGeometry", 1)
    power = power.reshape(len(grid.z), len(grid.x), len(grid.y)).transpose(0, 2, 1)
    return Medium(grid, np.ascontiguousarray(power, np.float32))


def _anatomy(folder: Path, dicom: DicomFiles, text: ProtocolText) -> Anatomy:
    """Without the derived structures, which the protocol makes again."""
    if not dicom.ct_series:
        raise InputError(f"{folder / 'dicom'} has no CT images. Put the set's CT back there.")
    sets = {file.path.name: file for file in dicom.structure_sets}
    anatomy = read_anatomy(dicom, Choice(None, "RS.dcm" if sets else None), [])
    structures = list(anatomy.structures)
    if "RS_cst.dcm" in sets and anatomy.ct:
        frame = anatomy.identity.frame_uid
        added = read_structure_set(
            sets["RS_cst.dcm"], anatomy.ct.grid.z, None, [], frame
        ).structures
        names = {own.name for own in added}
        structures = [*(own for own in structures if own.name not in names), *added]
    derived = {name_key(own["name"]) for own in text.tables.get("structure", ())}
    kept = tuple(own for own in structures if name_key(own.name) not in derived)
    return replace(anatomy, structures=kept)


def _check_machine(folder: Path, saved: SavedResult, content: Mapping[str, Any]) -> None:
    if "machine" not in content or "planGeometry" not in content:
        inputs = "EXPORT MACHINE.mat" if saved.has_matrix else "PATIENT"
        raise InputError(
            f"{folder} does not hold the machine that it was planned for, which a simulation "
            "needs. Write the set again with its inputs and its matRad machine file: multi-impt "
            f"convert {inputs} {folder / 'result.mat'} -o NEW"
        )


def read_planned_set(folder: Path, dicom: DicomFiles) -> PlannedSet:
    content = open_workspace(path := member(folder, "result.mat"))
    with reading(path):
        saved = read_saved_result(content)
    _check_machine(folder, saved, content)
    export, text = gather({path: content}), parse_protocol(saved.protocol_text, str(path))
    anatomy = _anatomy(folder, dicom, text)
    assert export.base_data is not None and anatomy.ct is not None
    with reading(path):
        beams, spots = placed_spots(saved, export.base_data, anatomy.position)
        is_in_mu = bool((saved.protons_per_meterset != 1).any())
        spots = replace(
            spots,
            protons_per_mu=saved.protons_per_meterset if is_in_mu else spots.protons_per_mu,
            min_protons=saved.min_protons,
            max_protons=saved.max_protons,
        )
        geometry = child(content, "planGeometry")
        dose_grid, medium = _grid(geometry, "doseGrid"), _medium(geometry)
    case = Case(
        dose_grid=dose_grid,
        ct_grid=anatomy.ct.grid,
        beams=beams,
        spots=spots,
        influence=None,
        anatomy=anatomy,
        planned_anatomy=anatomy,
        base_data=export.base_data,
        stored_weights=read_stored_weights(export, beams, spots),
        medium=medium,
    )
    tables = {name: table for name, table in text.tables.items() if name not in _SETTLED}
    if isinstance(tables.get("robustness"), dict):
        tables["robustness"] = tables["robustness"] | {"source": "auto"}
    protocol = resolve_protocol(replace(text, tables=tables), case, [], converting=True)
    return PlannedSet(case, protocol)
