"""From the user's paths to a case."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.delivery.built_in import built_in_machine
from dicom_bridge.delivery.frames import machine_angles
from dicom_bridge.dose.case import GRID_MM, Case, computed_grid
from dicom_bridge.errors import InputError, some_names
from importers.anatomy import AnatomyChoice, read_anatomy
from importers.another_scan import AnotherScan, another_scan, check_patient
from importers.arrays.nifti import read_nifti_patient
from importers.arrays.open_kbp import read_open_kbp
from importers.arrays.patient import ArrayPatient
from importers.dicom.file import DicomFiles, sort_dicom
from importers.dicom.registration import Registrations, is_registration
from importers.discovery import InputFiles, Paths, discover, expanded, is_plan_set
from importers.hounsfield import check_hounsfield, why_not_hounsfield
from importers.mat.file import SAVE_COMMAND
from importers.matrad.export import Export, gather, open_workspace, read_export
from importers.matrad.stored_volumes import stored_earlier
from importers.matrad.weights import (
    CarriedWeights,
    read_placed_spots,
    read_stored_weights,
    result_file,
)
from importers.pyradplan import SOURCE

_CLINICAL_RBE = 1.1


def _arrays(files: InputFiles, notices: list[str]) -> ArrayPatient | None:
    if len(files.open_kbp) > 1:
        folders = some_names([str(folder) for folder in files.open_kbp])
        raise InputError(f"The input holds several patients: {folders}. Name one, or use `cohort`.")
    if files.open_kbp:
        return read_open_kbp(files.open_kbp[0])
    return read_nifti_patient(files.nifti, notices) if files.nifti else None


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the files hold, whether or not it is enough to plan with."""

    export: Export
    dicom: DicomFiles
    arrays: ArrayPatient | None = None

    @staticmethod
    def read(paths: Paths) -> "Inputs":
        """Arrays are the patient only if nothing else is: beside DICOM they are often copies."""
        files = discover(paths)
        export, dicom = read_export(files.mat), sort_dicom(files.dicom)
        has_patient = export.ct_grid or dicom.ct_series or dicom.structure_sets
        return Inputs(export, dicom, None if has_patient else _arrays(files, export.notices))

    @staticmethod
    def read_with_weights(paths: Paths) -> "Inputs":
        """Beside another CT or an export, a set's folder stands for its result.mat alone."""
        given = expanded(paths)
        results = [path / "result.mat" if is_plan_set(path) else path for path in given]
        if results != given:
            inputs = Inputs.read(results)
            if inputs.export.ct_grid or inputs.dicom.ct_series or inputs.arrays:
                return inputs
        return Inputs.read(given)

    def without_registrations(self) -> "Inputs":
        others = [file for file in self.dicom.others if not is_registration(file)]
        return replace(self, dicom=replace(self.dicom, others=others))

    def adding(self, result: Path) -> "Inputs":
        """With a set's result.mat, in place of any other."""
        others = {
            p: workspace
            for p, workspace in self.export.workspaces.items()
            if "multiImpt" not in workspace
        }
        return replace(self, export=gather(others | {result: open_workspace(result)}))

    def anatomy(self, choice: AnatomyChoice) -> Anatomy:
        export = self.export
        planned = export.ct_grid, export.ct, export.structures
        if arrays := self.arrays:
            planned = arrays.ct.grid, arrays.ct, arrays.structures
        return read_anatomy(self.dicom, choice, export.notices, *planned)

    def _of_export(self, anatomy: Anatomy) -> Case:
        export, first = self.export, self.export.beam_sets[0]
        if anatomy.ct is None:
            export.notices.append("The input has no CT, so the set has none to show the dose on.")
        elif fault := why_not_hounsfield(replace(anatomy, ct=export.ct or anatomy.ct)):
            export.notices.append(
                f"{fault} The dose is the matrix's, but what is estimated from depths in the "
                "patient, such as error scenarios, cannot be trusted."
            )
        return Case(
            dose_grid=first.dose_grid,
            ct_grid=first.ct_grid,
            beams=export.beams,
            spots=export.spots(),
            influence=export.influence(),
            anatomy=anatomy,
            planned_anatomy=replace(
                anatomy,
                ct=export.ct or anatomy.ct,
                structures=export.structures or anatomy.structures,
            ),
            base_data=export.base_data,
            rbe=first.rbe,
            let_influence=export.let_influence(),
            rbe_model=export.rbe_model,
            scenarios=export.scenarios(),
        )

    def _of_patient(self, anatomy: Anatomy, with_weights: bool, is_on_another_ct: bool) -> Case:
        """Its beams are those of a stored result, or are left to a protocol."""
        export, machine = self.export, self.export.base_data or built_in_machine()
        if anatomy.ct is None:
            raise InputError(
                "The input has no dose-influence matrix (dij), and no CT to compute the dose on. "
                f"Add the CT series, or in matRad use {SAVE_COMMAND}."
            )
        angles = tuple(machine_angles(beam, anatomy.position) for beam in export.unplanned_beams())
        if angles:
            export.notices.append(
                "The input has an stf but no dij: its angles are kept, and spots are placed anew."
            )
        placed: tuple[tuple[Beam, ...], Spots] = (), Spots.join([])
        if with_weights:
            placed = read_placed_spots(export, machine, anatomy.position, is_on_another_ct)
        elif export.base_data and not export.machine_was_named:
            export.notices.append(f"The machine is that in {machine.source}, with its energies.")
        if np.ptp(anatomy.ct.hu) == 0 and anatomy.ct.hu.max() < -900:
            raise InputError(f"{anatomy.ct.source} holds nothing but air.")
        check_hounsfield(anatomy)
        return Case(
            dose_grid=computed_grid(anatomy, GRID_MM),
            ct_grid=export.ct_grid or anatomy.ct.grid,
            beams=placed[0],
            spots=placed[1],
            influence=None,
            anatomy=anatomy,
            planned_anatomy=anatomy,
            base_data=machine,
            rbe=_CLINICAL_RBE,
            given_angles=tuple(dict.fromkeys(angles)),
        )

    def _another_scan(self, anatomy: Anatomy, joins: Registrations) -> AnotherScan | None:
        """For a stored result. A matrix settles where its spots lie, but not whose they are."""
        export = self.export
        if (path := result_file(export)) is None:
            return None
        if export.beam_sets or anatomy.ct is None:
            check_patient(path, export.workspaces[path], anatomy)
            return None
        return another_scan(path, export.workspaces[path], anatomy, joins, export.notices)

    def case(
        self, choice: AnatomyChoice, with_weights: bool = False, joins: Registrations | None = None
    ) -> Case:
        """`joins` may carry a stored result to the input's CT. By default they are the input's."""
        export, anatomy = self.export, self.anatomy(choice)
        joins = joins or Registrations(self.dicom)
        scan = self._another_scan(anatomy, joins) if with_weights else None
        case = (
            self._of_export(anatomy)
            if export.beam_sets
            else self._of_patient(anatomy, with_weights, scan is not None)
        )
        stored = read_stored_weights(export, case.beams, case.spots) if with_weights else ()
        earlier = stored_earlier(export.workspaces) if with_weights else None
        if scan:
            planned = tuple(replace(beam, named=scan.planned_angles(beam)) for beam in case.beams)
            stored = tuple(CarriedWeights(**vars(plan), planned_beams=planned) for plan in stored)
            beams, spots = scan.beams(case.beams, case.spots)
            case, earlier = replace(case, beams=beams, spots=spots), scan.earlier(earlier)
        files = [
            *(file.path for file in joins.used),
            *(path for path in export.workspaces if path != SOURCE),
            *(anatomy.ct.files if anatomy.ct else ()),
            *(self.arrays.files if self.arrays else ()),
        ]
        files += [anatomy.structure_set.path] if anatomy.structure_set else []
        return replace(
            case,
            machine_was_named=export.machine_was_named,
            files=tuple(files),
            fractions=export.fractions,
            prescribed_dose=export.prescribed_dose,
            stored_weights=stored,
            earlier=earlier,
            notices=tuple(dict.fromkeys(export.notices)),
        )
