"""From the user's paths to a case."""

from dataclasses import dataclass

from dicom_bridge.errors import InputError
from dicom_bridge.plan.case import Anatomy, Case
from importers.anatomy import Choice, read_anatomy
from importers.dicom.file import DicomFiles, sort_dicom
from importers.discovery import Paths, discover
from importers.mat.file import SAVE_COMMAND
from importers.matrad.export import Export, read_export
from importers.matrad.weights import read_stored_weights


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the files hold, whether or not it is enough to plan with."""

    export: Export
    dicom: DicomFiles

    @staticmethod
    def read(paths: Paths) -> "Inputs":
        files = discover(paths)
        return Inputs(read_export(files.mat), sort_dicom(files.dicom))

    def anatomy(self, choice: Choice) -> Anatomy:
        export = self.export
        planned = export.ct_grid, export.ct, export.structures
        return read_anatomy(self.dicom, choice, export.notices, *planned)

    def case(self, choice: Choice, with_weights: bool = False) -> Case:
        export = self.export
        if not export.beam_sets:
            raise InputError(
                f"The input has no dose-influence matrix (dij). In matRad, use {SAVE_COMMAND}."
            )
        anatomy, spots, first = self.anatomy(choice), export.spots(), export.beam_sets[0]
        if anatomy.ct is None:
            export.notices.append("The input has no CT, so the set has none to show the dose on.")
        stored = read_stored_weights(export, spots) if with_weights else ()
        files = [*export.workspaces, *(anatomy.ct.files if anatomy.ct else ())]
        files += [anatomy.structure_set.path] if anatomy.structure_set else []
        return Case(
            first.dose_grid,
            first.ct_grid,
            export.beams,
            spots,
            export.influence(),
            anatomy,
            tuple(files),
            export.fractions,
            export.prescribed_dose,
            first.rbe,
            stored,
            tuple(dict.fromkeys(export.notices)),
            export.let_influence(),
            export.rbe_model,
            export.scenarios(),
        )
