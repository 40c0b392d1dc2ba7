"""A case: everything that the input files say, checked and joined."""

import math
import typing
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.sparse import csc_array

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.regions import Region
from dicom_bridge.anatomy.sampling import JudgeOn, Sampling
from dicom_bridge.anatomy.structures import Structure, union_mask
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.capacity import (
    MAX_COMPUTED_VOXELS,
    usable_memory_bytes,
)
from dicom_bridge.delivery.base_data import BaseData
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.dose.biology import RbeModel
from dicom_bridge.dose.earlier import Earlier, EarlierCourses
from dicom_bridge.dose.medium import Medium
from dicom_bridge.dose.medium_building import media_of_matrix, medium_of
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.dose.settings import DoseSettings
from dicom_bridge.errors import InputError
from dicom_bridge.file_state import FileState
from dicom_bridge.geometry.grid import Grid

GRID_MM = 2.5
_BYTES_PER_VOXEL, _BYTES_PER_VOXEL_OF_PLAN = 70, 20  # at the peak of a run, as measured

Returned = typing.TypeVar("Returned")


class NamedTarget(typing.Protocol):
    """All that a case needs to know of a protocol's target."""

    @property
    def structure(self) -> str: ...


class Influence(typing.Protocol):
    """The dose-influence matrix, in physical Gy per weight. It is too large to hold whole."""

    def pieces(self, columns: Indices) -> Iterator[tuple[Indices, csc_array]]:
        """The ascending `columns`, a few at a time and checked. Rows are voxel numbers."""
        ...

    def check(self, columns: Indices) -> None:
        """Raise an error if one of the ascending `columns` has an entry that cannot be dose."""
        ...

    def dose(self, weights: Floats) -> Floats:
        """The physical dose volume that one weight for every column gives."""
        ...


@dataclass(frozen=True, eq=False)
class ExportedScenario:
    """An error for which the export has matrices of its own."""

    scenario: Scenario
    influence: Influence
    let_influence: Influence | None = None


@dataclass(frozen=True, eq=False)
class StoredWeights:
    """Weights that came with the input, one for every column of the case."""

    source: str
    weights: Floats
    beams: tuple[int, ...]
    fractions: int | None = None
    protocol_text: str = ""
    number: int | None = None  # of the plan, in the set that it was exported with
    goals_met: bool | None = None  # in that set's verdict


def check_grid_fits(voxels: float, step_mm: float, plans: int = 1) -> None:
    """Refuse a computed dose grid whose volumes would not fit in memory."""
    bytes_per_voxel = _BYTES_PER_VOXEL + plans * _BYTES_PER_VOXEL_OF_PLAN
    most = min(MAX_COMPUTED_VOXELS, usable_memory_bytes() / bytes_per_voxel)
    if voxels > most:
        enough_mm = math.ceil(10 * step_mm * (voxels / most) ** (1 / 3)) / 10
        raise InputError(
            f"A dose grid of {step_mm:g} mm has {voxels:,.0f} voxels, which would need about "
            f"{voxels * bytes_per_voxel / 1e9:.1f} GB of memory. The limit here is {most:,.0f} "
            f"voxels: set grid_mm under [dose] to {enough_mm:g} mm or more. The usual grid has "
            f"{GRID_MM:g} mm."
        )


def computed_grid(anatomy: Anatomy, step_mm: float) -> Grid:
    """A dose grid over the patient, where no matrix gives one. It shares a voxel with the CT."""
    assert anatomy.ct is not None
    ct = anatomy.ct.grid
    boxes = (structure.bounds_mm() for structure in (*anatomy.tissue, *anatomy.drawn))
    corners = np.concatenate([box for box in boxes if box is not None] or [ct.bounds_mm])
    low, high = corners.clip(*ct.bounds_mm).min(axis=0), corners.clip(*ct.bounds_mm).max(axis=0)
    first = np.array([axis[0] for axis in ct.axes[::-1]])
    ends = np.floor((low - first) / step_mm), np.ceil((high - first) / step_mm) + 1
    check_grid_fits(float(np.prod(ends[1] - ends[0])), step_mm)
    x, y, z = (
        start + step_mm * np.arange(*span) for start, *span in zip(first, *ends, strict=True)
    )
    return Grid(x, y, z, (step_mm,) * 3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """A patient with no matrix has `base_data`. It gets its beams and spots, as any case gets its
    derived structures, dose settings and `earlier_dose`, when it is prepared for a protocol."""

    dose_grid: Grid
    ct_grid: Grid
    beams: tuple[Beam, ...]
    spots: Spots
    influence: Influence | None
    anatomy: Anatomy
    planned_anatomy: Anatomy  # what the matrix was computed on; with none, the input's
    base_data: BaseData | None = None
    machine_was_named: bool = False  # `base_data` is a file of its own, not part of the export
    files: tuple[Path, ...] = ()
    file_states: tuple[FileState, ...] = ()  # of all its files, when they were read
    fractions: int | None = None
    prescribed_dose: float | None = None
    rbe: float | None = None
    stored_weights: tuple[StoredWeights, ...] = ()
    notices: tuple[str, ...] = ()
    let_influence: Influence | None = None  # physical dose times dose-averaged LET, in keV/um
    rbe_model: RbeModel = "constant"  # the export's
    scenarios: tuple[ExportedScenario, ...] = ()  # other than the nominal one
    dose_settings: DoseSettings = field(default_factory=DoseSettings)
    medium: Medium | None = None  # that a set was planned on, in place of the CT's
    given_angles: tuple[tuple[float, float], ...] = ()  # of an `stf` that has no matrix
    earlier: EarlierCourses | None = None
    earlier_dose: Earlier | None = None  # as the protocol counts it
    earlier_files: tuple[Path, ...] = ()
    # A case shares these with those that are made from it.
    _samplings: dict[tuple[JudgeOn, float], Sampling] = field(default_factory=dict, repr=False)
    _last_outcomes: dict[str, tuple[object, typing.Any]] = field(default_factory=dict, repr=False)
    _voxels: dict[Structure, Indices] = field(default_factory=dict, repr=False, init=False)

    @property
    def has_let(self) -> bool:
        if self.influence is None:
            return self.base_data is not None and self.base_data.has_let
        return self.let_influence is not None

    @property
    def has_built_in_machine(self) -> bool:
        return self.base_data is not None and self.base_data.is_built_in

    def by_angle(self, beams: Iterable[int]) -> list[int]:
        """Some beams' numbers in order round the patient, however a protocol listed them."""
        return sorted(beams, key=lambda k: (self.beams[k].couch, self.beams[k].gantry, k))

    def with_structures(self, structures: Sequence[Structure]) -> "Case":
        new = [s for s in structures if s not in self.anatomy.structures]
        anatomy = replace(self.anatomy, structures=(*self.anatomy.structures, *new))
        return replace(self, anatomy=anatomy) if new else self

    def with_dose(self, settings: DoseSettings) -> "Case":
        grid = self.dose_grid
        if self.influence is None and settings.grid_mm != self.dose_settings.grid_mm:
            grid = computed_grid(self.planned_anatomy, settings.grid_mm or GRID_MM)
        return replace(self, dose_settings=settings, dose_grid=grid)

    def remembered(self, step: str, inputs: object, compute: Callable[[], Returned]) -> Returned:
        """What a step computes. Its last outcome is used again if its `inputs` are the same."""
        if step not in self._last_outcomes or self._last_outcomes[step][0] != inputs:
            self._last_outcomes[step] = inputs, compute()
        return typing.cast(Returned, self._last_outcomes[step][1])

    def media(self) -> list[Medium]:
        """With no matrix, the one medium. With one, all that it may have been computed in, the
        likeliest first."""
        if self.medium:
            return [self.medium]
        settings = replace(self.dose_settings, grid_mm=None, lateral=None)
        stated = {self.anatomy.find(name)[0]: power for name, power in settings.stopping_power}
        inputs = self.planned_anatomy, self.ct_grid, settings, stated
        if self.influence:
            return self.remembered("media of matrix", inputs, lambda: media_of_matrix(*inputs))
        return [self.remembered("medium", inputs, lambda: medium_of(*inputs))]

    def sampling(self, judge_on: JudgeOn) -> Sampling:
        key = judge_on, self.dose_grid.voxel_cc
        if key not in self._samplings:
            ct_grid = self.anatomy.ct.grid if self.anatomy.ct else self.ct_grid
            is_computed = self.influence is None
            self._samplings[key] = Sampling(self.dose_grid, ct_grid, judge_on, is_computed)
        return self._samplings[key]

    def _parts(
        self, structure: str | Structure | None, without: Iterable[NamedTarget]
    ) -> tuple[list[Structure], list[Structure]]:
        if isinstance(structure, str):
            structure = self.anatomy.find(structure)[0]
        left_out = sorted(target.structure for target in without)
        within = [structure] if structure else self.anatomy.tissue
        return within, [self.anatomy.find(name)[0] for name in left_out]

    def region(
        self,
        structure: str | Structure | None,
        judge_on: JudgeOn,
        without: Iterable[NamedTarget] = (),
    ) -> Region:
        """A structure as it is judged, leaving out what lies in some targets. With no structure,
        it is all of the patient."""
        return self.sampling(judge_on).region(*self._parts(structure, without))

    def points(
        self,
        structure: str | Structure | None,
        judge_on: JudgeOn,
        without: Iterable[NamedTarget] = (),
    ) -> Points:
        """The points that fill a `region`."""
        return self.region(structure, judge_on, without).points

    def nodes(
        self,
        structure: str | Structure | None,
        judge_on: JudgeOn,
        without: Iterable[NamedTarget] = (),
    ) -> Points:
        """As `points`, but on one grid for all structures."""
        return self.sampling(judge_on).nodes(*self._parts(structure, without))

    def patient_points(self, grid: Grid) -> Points:
        """The voxels of a grid that lie in the patient, or in any structure."""
        if not self.anatomy.tissue:
            return Points(grid, np.arange(grid.size))
        within = dict.fromkeys([*self.anatomy.tissue, *self.anatomy.structures])
        return Points(grid, np.flatnonzero(union_mask(within, grid)))

    def voxels(self, structure: str | Structure) -> Indices:
        """A structure's voxel numbers on the dose grid."""
        if isinstance(structure, str):
            structure = self.anatomy.find(structure)[0]
        if structure not in self._voxels:
            self._voxels[structure] = np.flatnonzero(structure.mask(self.dose_grid))
        return self._voxels[structure]

    def mask(self, structure: str | Structure) -> Mask:
        mask = np.zeros(self.dose_grid.size, bool)
        mask[self.voxels(structure)] = True
        return mask.reshape(self.dose_grid.shape)
