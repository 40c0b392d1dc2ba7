"""A matRad export, gathered from however many files hold it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.beams import Beam, Spots
from dicom_bridge.capacity import MAX_FRACTIONS, MAX_SPOTS, check_size
from dicom_bridge.errors import InputError
from dicom_bridge.grid import Grid
from dicom_bridge.parallel import thread_map
from dicom_bridge.patient import Ct
from dicom_bridge.structures import Structure, VoxelStructure
from importers.decoding import reading
from importers.mat.file import read_mat
from importers.mat.values import child, scalar
from importers.matrad.beams import BeamSet, check_modality, read_beam_set
from importers.matrad.patient import read_cst, read_ct

Workspaces = Mapping[Path, Mapping[str, Any]]


@dataclass
class Export:
    """What the MAT files hold. Any part may be missing."""

    workspaces: Workspaces
    beam_sets: list[BeamSet] = field(default_factory=list)
    ct: Ct | None = None
    structures: tuple[Structure, ...] = ()
    fractions: int | None = None
    prescribed_dose: float | None = None
    notices: list[str] = field(default_factory=list)

    @property
    def ct_grid(self) -> Grid | None:
        if self.beam_sets:
            return self.beam_sets[0].ct_grid
        return self.ct.grid if self.ct else None

    @property
    def beams(self) -> tuple[Beam, ...]:
        return tuple(beam for found in self.beam_sets for beam in found.beams)

    def spots(self) -> Spots:
        parts, before = [], 0
        for found in self.beam_sets:
            parts.append(replace(found.spots, beam=found.spots.beam + before))
            before += len(found.beams)
        return Spots.join(parts)


def _holding(workspaces: Workspaces, variable: str) -> list[Path]:
    return [path for path, content in workspaces.items() if variable in content]


def _open(path: Path) -> Mapping[str, Any]:
    with reading(path):
        content = read_mat(path)
        check_modality(child(content, "pln"), "pln")
    return content


def _read_beam_sets(export: Export) -> None:
    workspaces = export.workspaces
    with_dij, with_ct = _holding(workspaces, "dij"), _holding(workspaces, "ct")
    spare_stf = [path for path in _holding(workspaces, "stf") if path not in with_dij]
    lacking = [path for path in with_dij if "stf" not in workspaces[path]]
    if lacking and not len(lacking) == len(spare_stf) == 1:
        raise InputError(f"{lacking[0]}: it holds dij but no stf. Save the two in one file.")
    for path in with_dij:
        with reading(path):
            stf = workspaces[spare_stf[0] if path in lacking else path]["stf"]
            ct = child(workspaces[with_ct[0]], "ct") if with_ct else {}
            dij = child(workspaces[path], "dij")
            export.beam_sets.append(read_beam_set(path, dij, stf, ct, export.notices))
    check_size("The spots of all files", sum(len(s.spots) for s in export.beam_sets), MAX_SPOTS)


def _check_beam_sets(beam_sets: list[BeamSet]) -> None:
    seen: list[tuple[Beam, Path]] = []
    for found in beam_sets:
        path, model = found.block.path, beam_sets[0]
        for name, own, other in (
            ("dose grid", found.dose_grid, model.dose_grid),
            ("CT grid", found.ct_grid, model.ct_grid),
        ):
            if not own.matches(other):
                raise InputError(
                    f"{path}: its {name} ({own}) differs from that of {model.block.path} "
                    f"({other}). All beams must be computed on one grid."
                )
        if found.rbe != model.rbe:
            raise InputError(
                f"{path}: its dij.RBE ({found.rbe or 'none'}) differs from that of "
                f"{model.block.path} ({model.rbe or 'none'})."
            )
        for beam in found.beams:
            for earlier, where in seen:
                same_place = np.allclose(beam.isocentre_mm, earlier.isocentre_mm, rtol=0, atol=0.01)
                if same_place and beam.has_angles(earlier.gantry, earlier.couch):
                    raise InputError(
                        f"{path}: it repeats the beam at {beam}, which {where} already has. "
                        "Give each beam once; a protocol may use it in several plans."
                    )
            seen.append((beam, path))


def _same_structures(a: tuple[Structure, ...], b: tuple[Structure, ...]) -> bool:
    return len(a) == len(b) and all(
        isinstance(s, VoxelStructure)
        and isinstance(t, VoxelStructure)
        and s.name == t.name
        and np.array_equal(s.voxels, t.voxels)
        for s, t in zip(a, b, strict=True)
    )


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
    holders = _holding(export.workspaces, "cst")
    for path in holders:
        with reading(path):
            if export.ct_grid is None:
                raise InputError("its cst cannot be placed without ct or dij.")
            structures = read_cst(export.workspaces[path]["cst"], export.ct_grid)
            if path == holders[0]:
                export.structures = structures
            elif not _same_structures(structures, export.structures):
                raise InputError(f"its cst differs from that in {holders[0]}. Give one cst.")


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


def read_export(paths: list[Path]) -> Export:
    export = Export(dict(zip(paths, thread_map(_open, paths), strict=True)))
    _read_beam_sets(export)
    _check_beam_sets(export.beam_sets)
    _read_patient(export)
    _read_course(export)
    return export
