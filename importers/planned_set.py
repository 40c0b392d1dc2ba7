"""A set's own folder as a case: what is needed to compute its dose again, with no other input."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.structures import name_key
from dicom_bridge.delivery.built_in import built_in_machine
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.medium import Medium
from dicom_bridge.errors import InputError
from dicom_bridge.plan.preparation import apply_protocol
from dicom_bridge.plan.protocol import Protocol
from importers.anatomy import AnatomyChoice, read_anatomy
from importers.decoding import reading
from importers.dicom.file import DicomFiles
from importers.dicom.structures import read_structure_set
from importers.exported_set import member
from importers.mat.values import child, required
from importers.matrad.export import gather, open_workspace
from importers.matrad.stored_volumes import stored_cube, stored_earlier, stored_grid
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


def _medium(geometry: Mapping[str, Any]) -> Medium:
    grid = stored_grid(geometry, "mediumGrid", "planGeometry")
    levels = stored_cube(geometry, "stoppingPower", "planGeometry", grid)
    step = required(geometry, "stoppingPowerStep", "planGeometry", 1)
    return Medium(grid, (levels * step).astype(np.float32))


def _anatomy(dicom: DicomFiles, text: ProtocolText) -> Anatomy:
    """Without the derived structures, which the protocol makes again."""
    sets = {file.path.name: file for file in dicom.structure_sets}
    anatomy = read_anatomy(dicom, AnatomyChoice(None, "RS.dcm" if sets else None), [])
    structures = list(anatomy.structures)
    if "RS_cst.dcm" in sets:
        frame = anatomy.identity.frame_uid
        added = read_structure_set(
            sets["RS_cst.dcm"], anatomy.ct.grid.z if anatomy.ct else None, None, [], frame
        ).structures
        names = {structure.name for structure in added}
        structures = [
            *(structure for structure in structures if structure.name not in names),
            *added,
        ]
    derived = {name_key(table["name"]) for table in text.tables.get("structure", ())}
    kept = tuple(structure for structure in structures if name_key(structure.name) not in derived)
    return replace(anatomy, structures=kept)


def _check_machine(folder: Path, saved: SavedResult, content: Mapping[str, Any]) -> None:
    if "machine" not in content or "planGeometry" not in content:
        inputs = "EXPORT MACHINE.mat" if saved.has_matrix else "PATIENT"
        raise InputError(
            f"{folder} does not hold the machine that it was planned for, which a simulation "
            "needs. Write the set again with its inputs and its matRad machine file: multi-impt "
            f"convert {inputs} {folder / 'result.mat'} -o NEW"
        )


def read_planned_set(folder: Path, dicom: DicomFiles, to_compute: bool = True) -> PlannedSet:
    """Unless it is `to_compute` with, it needs no machine and no CT, and lies on its own grid."""
    content = open_workspace(path := member(folder, "result.mat"))
    with reading(path):
        saved = read_saved_result(content)
    if to_compute:
        _check_machine(folder, saved, content)
    if to_compute and not dicom.ct_series:
        raise InputError(f"{folder / 'dicom'} has no CT images. Put the set's CT back there.")
    export, text = gather({path: content}), parse_protocol(saved.protocol_text, str(path))
    anatomy, machine = _anatomy(dicom, text), export.base_data
    if anatomy.ct is None and dicom.plans:
        with dicom.plans[0].reading() as dataset:
            anatomy = replace(
                anatomy, position=str(dataset.PatientSetupSequence[0].PatientPosition)
            )
    with reading(path):
        beams, spots = placed_spots(saved, machine, anatomy.position)
        is_in_mu = bool((saved.protons_per_meterset != 1).any())
        spots = replace(
            spots,
            protons_per_mu=saved.protons_per_meterset if is_in_mu else spots.protons_per_mu,
            min_protons=saved.min_protons,
            max_protons=saved.max_protons,
        )
        geometry, dose_grid, medium = child(content, "planGeometry"), saved.grid, None
        if to_compute:
            dose_grid, medium = stored_grid(geometry, "doseGrid", "planGeometry"), _medium(geometry)
    case = Case(
        dose_grid=dose_grid,
        ct_grid=anatomy.ct.grid if anatomy.ct else dose_grid,
        beams=beams,
        spots=spots,
        influence=None,
        anatomy=anatomy,
        planned_anatomy=anatomy,
        base_data=machine,
        stored_weights=read_stored_weights(export, beams, spots),
        medium=medium,
        earlier=stored_earlier(export.workspaces),
    )
    tables = {name: table for name, table in text.tables.items() if name not in _SETTLED}
    if max_layers := text.tables.get("delivery", {}).get("max_layers"):
        tables["delivery"] = {"max_layers": max_layers}
    if isinstance(tables.get("robustness"), dict):
        tables["robustness"] = tables["robustness"] | {"source": "auto"}
    # Stored doses have their LET, whatever the machine has.
    able = case if to_compute else replace(case, base_data=built_in_machine())
    protocol = resolve_protocol(replace(text, tables=tables), able, [], converting=True)
    return PlannedSet(apply_protocol(case, protocol, []), protocol)
