"""A matRad export, gathered from however many files hold it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.structures import Structure, VoxelStructure
from dicom_bridge.capacity import MAX_FRACTIONS, MAX_SPOTS, check_size
from dicom_bridge.delivery.base_data import BaseData
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.dose.biology import RbeModel
from dicom_bridge.dose.case import ExportedScenario
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.parallel import thread_map
from importers.decoding import reading
from importers.mat.file import read_mat
from importers.mat.values import child, records, scalar
from importers.matrad.base_data import has_depth_doses, read_base_data
from importers.matrad.beams import BeamSet, check_modality, read_beam_set, read_stf_beams
from importers.matrad.influence import FileInfluence
from importers.matrad.machine import calibration_fault, uncalibrated, with_mu_data
from importers.matrad.patient import read_ct
from importers.matrad.rbe import usable_model
from importers.matrad.structures import read_cst

Workspaces = Mapping[Path, Mapping[str, Any]]
_LEAST_FRACTION_GY = 0.5


@dataclass
class Export:
    """What the MAT files hold. Any part may be missing."""

    workspaces: Workspaces
    beam_sets: list[BeamSet] = field(default_factory=list)
    ct: Ct | None = None
    structures: tuple[Structure, ...] = ()
    fractions: int | None = None
    prescribed_dose: float | None = None
    rbe_model: RbeModel = "constant"
    base_data: BaseData | None = None
    machine_was_named: bool = False  # it came in a file of its own
    notices: list[str] = field(default_factory=list)

    @property
    def ct_grid(self) -> Grid | None:
        if self.beam_sets:
            return self.beam_sets[0].ct_grid
        return self.ct.grid if self.ct else None

    @property
    def beams(self) -> tuple[Beam, ...]:
        return tuple(beam for beam_set in self.beam_sets for beam in beam_set.beams)

    def unplanned_beams(self) -> list[Beam]:
        """Those of an `stf` that came with no `dij`."""
        beams: list[Beam] = []
        for path in _holding(self.workspaces, "stf"):
            with reading(path):
                beams += read_stf_beams(records(self.workspaces[path]["stf"]))
        return beams

    def spots(self) -> Spots:
        parts, before = [], 0
        for beam_set in self.beam_sets:
            parts.append(replace(beam_set.spots, beam=beam_set.spots.beam + before))
            before += len(beam_set.beams)
        return Spots.join(parts)

    def influence(self, scenario: Scenario = NOMINAL) -> FileInfluence:
        return FileInfluence([beam_set.matrices[scenario].dose for beam_set in self.beam_sets])

    def let_influence(self, scenario: Scenario = NOMINAL) -> FileInfluence | None:
        blocks = [
            block for beam_set in self.beam_sets if (block := beam_set.matrices[scenario].let)
        ]
        return FileInfluence(blocks) if blocks and len(blocks) == len(self.beam_sets) else None

    def scenarios(self) -> tuple[ExportedScenario, ...]:
        return tuple(
            ExportedScenario(scenario, self.influence(scenario), self.let_influence(scenario))
            for scenario in self.beam_sets[0].matrices
            if scenario != NOMINAL
        )


def _holding(workspaces: Workspaces, variable: str) -> list[Path]:
    return [path for path, content in workspaces.items() if variable in content]


def open_workspace(path: Path) -> Mapping[str, Any]:
    with reading(path):
        content = read_mat(path)
        check_modality(child(content, "pln"), "pln")
    return content


def _read_beam_sets(export: Export) -> None:
    workspaces = export.workspaces
    with_dij = _holding(workspaces, "dij")
    spare_stf = [path for path in _holding(workspaces, "stf") if path not in with_dij]
    lacking = [path for path in with_dij if "stf" not in workspaces[path]]
    if lacking and not len(lacking) == len(spare_stf) == 1:
        raise InputError(f"{lacking[0]}: it holds dij but no stf. Save the two in one file.")
    for path in with_dij:
        variables = {}
        for name in "dij", "stf", "pln", "ct", "machine":
            # A pln beside another dij describes that one.
            others = [p for p in _holding(workspaces, name) if name != "pln" or p not in with_dij]
            holders = [path] if name in workspaces[path] else spare_stf if name == "stf" else others
            for holder in holders[:1]:
                with reading(holder):
                    variables[name] = workspaces[holder][name]
        with reading(path):
            export.beam_sets.append(read_beam_set(path, variables, export.notices))
    check_size("The spots of all files", sum(len(s.spots) for s in export.beam_sets), MAX_SPOTS)


def _check_beam_sets(beam_sets: list[BeamSet]) -> None:
    seen: list[tuple[Beam, Path]] = []
    for beam_set in beam_sets:
        path, model = beam_set.block.path, beam_sets[0]
        for name, value, other in (
            ("dose grid", beam_set.dose_grid, model.dose_grid),
            ("CT grid", beam_set.ct_grid, model.ct_grid),
        ):
            if not value.matches(other):
                raise InputError(
                    f"{path}: its {name} ({value}) differs from that of {model.block.path} "
                    f"({other}). All beams must be computed on one grid."
                )
        if beam_set.rbe != model.rbe:
            raise InputError(
                f"{path}: its dij.RBE ({beam_set.rbe or 'none'}) differs from that of "
                f"{model.block.path} ({model.rbe or 'none'})."
            )
        if beam_set.model != model.model:
            raise InputError(
                f"{path}: its RBE model ({beam_set.model or 'constant'}) differs from that of "
                f"{model.block.path} ({model.model or 'constant'})."
            )
        for beam in beam_set.beams:
            for earlier, where in seen:
                same_place = np.allclose(beam.isocentre_mm, earlier.isocentre_mm, rtol=0, atol=0.01)
                if same_place and beam.has_angles(earlier.gantry, earlier.couch):
                    raise InputError(
                        f"{path}: it repeats the beam at {beam}, which {where} already has. "
                        "Give each beam once; a protocol may use it in several plans."
                    )
            seen.append((beam, path))


def _keep_what_all_have(export: Export) -> None:
    """A course needs every beam's part of a scenario, of the LET or of the calibration."""
    sets, notices = export.beam_sets, export.notices
    if other := next((s for s in sets if s.matrices.keys() != sets[0].matrices.keys()), None):
        notices.append(
            f"The error scenarios of {other.block.path} differ from those of "
            f"{sets[0].block.path}, so only the nominal matrices are used."
        )
        sets = [
            replace(beam_set, matrices={NOMINAL: beam_set.matrices[NOMINAL]}) for beam_set in sets
        ]
    lacking = [beam_set.block.path for beam_set in sets if not beam_set.matrices[NOMINAL].let]
    if 0 < len(lacking) < len(sets):
        notices.append(f"{lacking[0]} has no dij.mLETDose, so the other files' LET is not used.")
    has_surplus = any(beam_set.has_surplus_calibrations for beam_set in sets)
    if fault := calibration_fault(export.beams, export.spots(), has_surplus):
        notices.append(fault)
        sets = [replace(beam_set, spots=uncalibrated(beam_set.spots)) for beam_set in sets]
    export.beam_sets = sets
    export.rbe_model = usable_model(sets[0].model, sets[0].rbe, not lacking, notices)


def _same_structures(a: tuple[Structure, ...], b: tuple[Structure, ...]) -> bool:
    return len(a) == len(b) and all(
        isinstance(s, VoxelStructure)
        and isinstance(t, VoxelStructure)
        and s.name == t.name
        and np.array_equal(s.voxels, t.voxels)
        for s, t in zip(a, b, strict=True)
    )


def _asked(structures: tuple[Structure, ...]) -> str:
    """As text, in which NaN equals NaN."""
    return repr([(s.role, s.objectives, s.overlap_priority, s.alpha_beta) for s in structures])


def _read_patient(export: Export) -> None:
    """`ct` and `cst` may come in every file, but must then be the same in all."""
    for path in _holding(export.workspaces, "ct"):
        with reading(path):
            grid = export.ct_grid
            ct = read_ct(child(export.workspaces[path], "ct"), str(path), grid, export.notices)
            if grid and not ct.grid.matches(grid):
                raise InputError(f"the grid of its ct ({ct.grid}) differs from dij's ({grid}).")
            earlier = export.ct or ct
            if not np.array_equal(ct.hu, earlier.hu) or ct.identity.conflicts(earlier.identity):
                raise InputError(f"its ct differs from that in {earlier.source}. Give one patient.")
            export.ct = earlier
    for path in _holding(export.workspaces, "pln") if export.ct else ():
        with reading(path):
            options = child(child(export.workspaces[path], "pln"), "propDoseCalc")
            if export.ct and scalar(options, "useGivenEqDensityCube"):
                export.ct = replace(export.ct, prefers_given=True)
    holders = _holding(export.workspaces, "cst")
    for path in holders:
        with reading(path):
            if export.ct_grid is None:
                raise InputError("its cst cannot be placed without ct or dij.")
            cst = export.workspaces[path]["cst"]
            structures = read_cst(cst, export.ct_grid, export.ct, export.notices)
            if path == holders[0]:
                export.structures = structures
            elif not _same_structures(structures, export.structures):
                raise InputError(f"its cst differs from that in {holders[0]}. Give one cst.")
            elif _asked(structures) != _asked(export.structures):
                export.notices.append(
                    f"The objectives, priorities or tissues in the cst of {path} differ from "
                    f"those in {holders[0]}, which are used."
                )


def _read_course(export: Export) -> None:
    courses = set()
    for path in _holding(export.workspaces, "pln"):
        with reading(path):
            pln = child(export.workspaces[path], "pln")
            fractions = scalar(pln, "numOfFractions")
            if fractions is not None:
                check_size("pln.numOfFractions", fractions, MAX_FRACTIONS)
                if fractions < 1 or fractions % 1:
                    raise InputError(f"pln.numOfFractions is {fractions:g}, not a count.")
                courses.add(int(fractions))
            export.prescribed_dose = scalar(pln, "prescribedDose") or export.prescribed_dose
    if len(courses) > 1:
        export.notices.append(f"The files disagree on pln.numOfFractions: {sorted(courses)}.")
    elif courses:
        export.fractions = courses.pop()


def _read_machine(export: Export) -> None:
    """A file of its own comes first, then a result's, then an export's, which can do without."""
    workspaces = export.workspaces
    holders = _holding(workspaces, "machine")
    if bare := [path for path, content in workspaces.items() if set(content) == {"baseData"}]:
        raise InputError(
            f"{bare[0]} holds baseData of an early matRad, which gives neither the source's "
            "distance nor the spots' size in air. Give a file with a machine, of meta and data."
        )
    named = [p for p in holders if not {"dij", "multiImpt", "ct"} & set(workspaces[p])]
    if len(named) > 1:
        raise InputError(f"{named[0]} and {named[1]} are both machines. Give one.")
    for path in named or sorted(holders, key=lambda p: "multiImpt" not in workspaces[p])[:1]:
        try:
            with reading(path):
                machine = child(workspaces[path], "machine")
                if has_depth_doses(machine) or not export.beam_sets:
                    is_stored = "multiImpt" in workspaces[path]
                    export.base_data = read_base_data(machine, path, export.notices, is_stored)
                    export.machine_was_named = bool(named)
        except InputError as error:
            if named or not export.beam_sets:
                raise
            export.notices.append(f"{error} Pencil beams are fitted to the matrix instead.")
    if base_data := export.base_data:
        export.beam_sets = [
            replace(beam_set, spots=with_mu_data(beam_set.spots, base_data, export.notices))
            for beam_set in export.beam_sets
        ]


def _check_objective_doses(export: Export) -> None:
    """pyRadPlan never divides by the fractions, so its users may ask for one fraction's dose."""
    if not export.fractions or not any(beam_set.is_pyradplan for beam_set in export.beam_sets):
        return
    targets = (s for s in export.structures if s.role == "target")
    highest = max(
        (o.parameters[0] for s in targets for o in s.objectives if o.parameters), default=0
    )
    if 0 < highest < _LEAST_FRACTION_GY * export.fractions:
        export.notices.append(
            f"The objectives ask for {highest:g} Gy, which is read as the dose of all "
            f"{export.fractions} fractions. If it is one fraction's, state the doses in a protocol."
        )


def read_export(paths: list[Path]) -> Export:
    return gather(dict(zip(paths, thread_map(open_workspace, paths), strict=True)))


def gather(workspaces: Workspaces) -> Export:
    export = Export(workspaces)
    _read_beam_sets(export)
    _check_beam_sets(export.beam_sets)
    if export.beam_sets:
        _keep_what_all_have(export)
    _read_patient(export)
    _read_course(export)
    _read_machine(export)
    _check_objective_doses(export)
    return export
