"""`inspect`: what the input holds, and what it lacks."""

from dataclasses import replace
from typing import Any

import numpy as np

from dicom_bridge.anatomy.sampling import JudgeOn, Sampling
from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.delivery.base_data import BaseData
from dicom_bridge.dose.case import Case
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.preparation import prepare
from importers.anatomy import AmbiguousInput, AnatomyChoice
from importers.dicom.ct import describe_series
from importers.dicom.dose import read_dose
from importers.dicom.file import DicomFile
from importers.dicom.plan import fraction_groups, read_spot_maps
from importers.dicom.structures import describe_structure_set
from importers.discovery import Paths
from importers.hounsfield import NotHounsfield
from importers.inputs import Inputs
from importers.matrad.export import Export
from importers.matrad.weights import weight_files
from importers.protocol.resolve import match_names, resolve_protocol
from importers.protocol.text import GivenProtocol, protocol_text


def _grid(grid: Grid | None) -> dict[str, Any] | None:
    if grid is None:
        return None
    return {
        "voxels_xyz": grid.shape[::-1],
        "spacing_mm": grid.spacing_mm,
        "first_voxel_mm": [float(axis[0]) for axis in grid.axes[::-1]],
        "text": str(grid),
    }


def _beams(export: Export, case: Case | None) -> list[dict[str, Any]]:
    """An export's, or those that a protocol has placed."""
    for beam_set in export.beam_sets:
        for _ in beam_set.block.pieces(np.arange(len(beam_set.spots))):
            pass  # reading checks the entries
    beams, spots = (case.beams, case.spots) if case else (export.beams, export.spots())
    files = [str(beam_set.block.path) for beam_set in export.beam_sets for _ in beam_set.beams]
    described = []
    for number, beam in enumerate(beams):
        columns = spots.of_beams((number,))
        energies = np.unique(spots.energy_mev[columns])
        described.append(
            {
                "gantry": beam.angles[0],
                "couch": beam.angles[1],
                "isocentre_mm": beam.isocentre_mm,
                "spots": len(columns),
                "energy_layers": len(energies),
                "energy_range_mev": energies[[0, -1]].tolist() if columns.size else [],
                "range_shifter": bool(spots.shifter_thickness_mm[columns].any()),
                "file": files[number] if files else None,
            }
        )
    return described


def _machine(machine: BaseData | None) -> str | None:
    if machine is None:
        return None
    lowest, highest = machine.energies[0], machine.energies[-1]
    name = "built in, and no real machine" if machine.is_built_in else machine.source
    return (
        f"{name}: {lowest.mev:.0f} to {highest.mev:.0f} MeV, which reach {lowest.peak_mm:.0f} to "
        f"{highest.peak_mm:.0f} mm of water"
    )


def _structure(structure: Structure, sampling: Sampling | None) -> dict[str, Any]:
    """The volume is that of the points where dose is judged, and of any beyond the dose grid."""
    about = {"name": structure.name, "role": structure.role}
    if sampling is None:
        return about | dict.fromkeys(("voxels", "points", "volume_cc", "percent_beyond_dose_grid"))
    points, beyond = sampling.points(structure), sampling.share_beyond(structure)
    return about | {
        "voxels": int(np.count_nonzero(structure.mask(sampling.dose_grid))),
        "points": len(points),
        "volume_cc": points.volume_cc / (1 - beyond) if points else 0.0,
        "percent_beyond_dose_grid": 100 * beyond,
    }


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
    inputs: Paths,
    *,
    ct_series: str | None = None,
    structure_set: str | None = None,
    protocol: GivenProtocol | None = None,
) -> dict[str, Any]:
    """Say what some files hold, and what is missing for planning.

    Parameters
    ----------
    inputs : path or paths
        MAT files, DICOM files, NIfTI files, or folders of them.
    ct_series : str, optional
        Which CT to use if there are several: its UID, description or folder.
    structure_set : str, optional
        Which structure set to use if there are several: its UID, label or file.
    protocol : path, TOML text or mapping, optional
        A protocol whose names are to be matched.

    Returns
    -------
    dict
        What `inspect --json` prints. `missing` lists what stands in the way of planning, and
        `matches` gives the structure that each of the protocol's names means, or None.

    Raises
    ------
    InputError
        If a file cannot be read.
    """
    text = None if protocol is None else protocol_text(protocol)
    given, choice = Inputs.read(inputs), AnatomyChoice(ct_series, structure_set)
    export, dicom = given.export, given.dicom
    case, anatomy, missing = None, None, list[str]()
    try:
        has_ct = export.ct or dicom.ct_series or given.arrays
        missing += [] if export.beam_sets or has_ct else ["a dose-influence matrix (dij), or a CT"]
        case = given.case(choice) if export.beam_sets or has_ct else None
        anatomy = case.anatomy if case else given.anatomy(choice)
        missing += [] if anatomy.structures else ["structures (cst or an RT Structure Set)"]
        missing += (
            [] if anatomy.ct or not case else ["a CT (ct or a DICOM series), to show the dose on"]
        )
    except AmbiguousInput as error:
        missing.append(f"a choice. {error}")
    except NotHounsfield as error:
        anatomy = given.anatomy(choice)
        missing.append(f"a CT to compute the dose on. {error}")
    dose_grid = export.beam_sets[0].dose_grid if export.beam_sets else None
    ct_grid = anatomy.ct.grid if anatomy and anatomy.ct else export.ct_grid
    structures = anatomy.structures if anatomy else export.structures
    judge_on: JudgeOn = "patient"
    matches = {}
    if text and anatomy and ct_grid:
        names, judge_on = match_names(text, anatomy, ct_grid)
        matches, structures = names.matched, names.anatomy.structures
    if text and case:
        tables = {
            key: table for key, table in text.tables.items() if key != "earlier"
        }  # not an input
        try:
            resolved = resolve_protocol(replace(text, tables=tables), case, export.notices)
            case = prepare(case, resolved, export.notices)
        except InputError as error:
            missing.append(f"a protocol that fits. {error}")
    sampling = Sampling(dose_grid or ct_grid.evened(), ct_grid, judge_on) if ct_grid else None
    if case:
        dose_grid, sampling = case.dose_grid, case.sampling(judge_on)
    beams = _beams(export, case)
    return {
        "patient_id": anatomy and anatomy.identity.patient_id,
        "patient_position": anatomy and anatomy.position,
        "fractions": export.fractions,
        "rbe": case.rbe if case else next((beam_set.rbe for beam_set in export.beam_sets), None),
        "rbe_model": case and case.rbe_model,
        "has_let": case and case.has_let,
        "machine": _machine(case.base_data if case else export.base_data),
        "scenarios": [str(exported.scenario) for exported in case.scenarios] if case else [],
        "dose_grid": _grid(dose_grid),
        "ct_grid": _grid(ct_grid),
        "spots": sum(beam["spots"] for beam in beams),
        "non_zeros": sum(int(beam_set.block.matrix.starts[-1]) for beam_set in export.beam_sets),
        "beams": beams,
        "structures": [_structure(structure, sampling) for structure in structures],
        "matches": matches,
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
