"""`inspect`: what the input holds, and what it lacks."""

from typing import Any

import numpy as np

from dicom_bridge.errors import InputError
from dicom_bridge.grid import Grid
from dicom_bridge.structures import Structure
from importers.anatomy import AmbiguousInput, Choice
from importers.dicom.ct import describe_series
from importers.dicom.dose import read_dose
from importers.dicom.file import DicomFile
from importers.dicom.plan import fraction_groups, read_spot_maps
from importers.dicom.structures import describe_structure_set
from importers.discovery import Paths
from importers.inputs import Inputs
from importers.matrad.export import Export
from importers.matrad.weights import weight_files


def _grid(grid: Grid | None) -> dict[str, Any] | None:
    if grid is None:
        return None
    return {
        "voxels_xyz": grid.shape[::-1],
        "spacing_mm": grid.spacing_mm,
        "first_voxel_mm": [float(axis[0]) for axis in grid.axes[::-1]],
        "text": str(grid),
    }


def _beams(export: Export) -> list[dict[str, Any]]:
    found = []
    for beam_set in export.beam_sets:
        for _ in beam_set.block.pieces(np.arange(len(beam_set.spots))):
            pass  # reading checks the entries
        for number, beam in enumerate(beam_set.beams):
            own = beam_set.spots.of_beams((number,))
            energies = np.unique(beam_set.spots.energy_mev[own])
            found.append(
                {
                    "gantry": beam.gantry,
                    "couch": beam.couch,
                    "isocentre_mm": beam.isocentre_mm,
                    "spots": len(own),
                    "energy_layers": len(energies),
                    "energy_range_mev": energies[[0, -1]].tolist() if own.size else [],
                    "range_shifter": bool(beam_set.spots.shifter_thickness_mm[own].any()),
                    "file": str(beam_set.block.path),
                }
            )
    return found


def _structure(structure: Structure, grid: Grid | None) -> dict[str, Any]:
    voxels = int(np.count_nonzero(structure.mask(grid))) if grid else None
    volume = voxels * grid.voxel_cc if grid and voxels is not None else None
    return {"name": structure.name, "role": structure.role, "voxels": voxels, "volume_cc": volume}


def _plan(file: DicomFile) -> dict[str, Any]:
    about: dict[str, Any] = {"file": str(file.path), "label": file.text("RTPlanLabel"), "beams": []}
    try:
        about["fractions"] = [group.fractions for group in fraction_groups(file)]
        about["beams"] = [
            {
                "gantry": beam.gantry,
                "couch": beam.couch,
                "spots": len(beam.meterset),
                "energy_layers": len(set(beam.energy_mev)),
                "meterset": float(beam.meterset.sum()),
                "unit": beam.unit,
            }
            for beam in read_spot_maps(file)
        ]
    except InputError as error:  # a photon plan, for one
        about["no_spot_maps"] = str(error).removeprefix(f"{file.path}: ")
    return about


def inspect(
    inputs: Paths, *, ct_series: str | None = None, structure_set: str | None = None
) -> dict[str, Any]:
    """What `inspect --json` prints. `missing` lists what stands in the way of planning."""
    found = Inputs.read(inputs)
    export, dicom = found.export, found.dicom
    dose_grid = export.beam_sets[0].dose_grid if export.beam_sets else None
    missing = [] if export.beam_sets else ["a dose-influence matrix (dij with its stf)"]
    anatomy = None
    try:
        anatomy = found.anatomy(Choice(ct_series, structure_set))
        missing += [] if anatomy.structures else ["structures (cst or an RT Structure Set)"]
        missing += [] if anatomy.ct else ["a CT (ct or a DICOM series), to show the dose on"]
    except AmbiguousInput as error:
        missing.append(f"a choice. {error}")
    ct_grid = anatomy.ct.grid if anatomy and anatomy.ct else export.ct_grid
    structures = anatomy.structures if anatomy else export.structures
    return {
        "patient_id": anatomy and anatomy.identity.patient_id,
        "patient_position": anatomy and anatomy.position,
        "fractions": export.fractions,
        "rbe": export.beam_sets[0].rbe if export.beam_sets else None,
        "dose_grid": _grid(dose_grid),
        "ct_grid": _grid(ct_grid),
        "spots": sum(len(beam_set.spots) for beam_set in export.beam_sets),
        "non_zeros": sum(int(beam_set.block.matrix.starts[-1]) for beam_set in export.beam_sets),
        "beams": _beams(export),
        "structures": [_structure(structure, dose_grid or ct_grid) for structure in structures],
        "weight_files": list(map(str, weight_files(export))),
        "ct_series": list(map(describe_series, dicom.ct_series.values())),
        "structure_sets": list(map(describe_structure_set, dicom.structure_sets)),
        "rt_plans": list(map(_plan, dicom.plans)),
        "rt_doses": [
            {"file": str(dose.file.path), "summation": dose.summation, "type": dose.dose_type}
            for dose in map(read_dose, dicom.doses)
        ],
        "missing": missing,
        "notices": list(dict.fromkeys(export.notices)),
    }
