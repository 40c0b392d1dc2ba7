"""A case: everything that the input files say, checked and joined."""

import typing
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.sparse import csc_array

from dicom_bridge.anatomy.patient import Ct, Identity, StructureSet
from dicom_bridge.anatomy.sampling import JudgeOn, Points, Sampling
from dicom_bridge.anatomy.structures import Structure, name_key
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.dose.biology import RbeModel
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.protocol import Protocol, Target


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


@dataclass(frozen=True, eq=False)
class Anatomy:
    identity: Identity
    position: str
    structures: tuple[Structure, ...]
    ct: Ct | None = None
    structure_set: StructureSet | None = None

    def find(self, name: str) -> list[Structure]:
        """The structures that a name may mean. An exact match rules out the others."""
        exact = [s for s in self.structures if s.name == name]
        return exact or [s for s in self.structures if name_key(s.name) == name_key(name)]


@dataclass(frozen=True, eq=False)
class Case:
    dose_grid: Grid
    ct_grid: Grid
    beams: tuple[Beam, ...]
    spots: Spots
    influence: Influence
    anatomy: Anatomy
    files: tuple[Path, ...] = ()
    fractions: int | None = None
    prescribed_dose: float | None = None
    rbe: float | None = None
    stored_weights: tuple[StoredWeights, ...] = ()
    notices: tuple[str, ...] = ()
    let_influence: Influence | None = None  # physical dose times dose-averaged LET, in keV/um
    rbe_model: RbeModel = "constant"  # the export's
    scenarios: tuple[ExportedScenario, ...] = ()  # other than the nominal one
    _samplings: dict[JudgeOn, Sampling] = field(default_factory=dict, repr=False)
    _voxels: dict[Structure, Indices] = field(default_factory=dict, repr=False, init=False)

    def with_structures(self, structures: Sequence[Structure]) -> "Case":
        """The case with a protocol's derived structures."""
        new = [s for s in structures if s not in self.anatomy.structures]
        anatomy = replace(self.anatomy, structures=(*self.anatomy.structures, *new))
        return replace(self, anatomy=anatomy) if new else self

    def sampling(self, judge_on: JudgeOn) -> Sampling:
        if judge_on not in self._samplings:
            ct_grid = self.anatomy.ct.grid if self.anatomy.ct else self.ct_grid
            self._samplings[judge_on] = Sampling(self.dose_grid, ct_grid, judge_on)
        return self._samplings[judge_on]

    def points(
        self, structure: str | Structure, judge_on: JudgeOn, without: Iterable[Target] = ()
    ) -> Points:
        """Where a structure's dose is taken, leaving out what lies in some targets."""
        if isinstance(structure, str):
            structure = self.anatomy.find(structure)[0]
        others = (self.anatomy.find(target.structure)[0] for target in without)
        return self.sampling(judge_on).points(structure, others)

    def voxels(self, structure: str | Structure) -> Indices:
        """A structure's voxel numbers on the dose grid."""
        if isinstance(structure, str):
            structure = self.anatomy.find(structure)[0]
        if structure not in self._voxels:
            self._voxels[structure] = np.flatnonzero(structure.mask(self.dose_grid))
        return self._voxels[structure]

    def alpha_beta_map(self, protocol: Protocol, grid: Grid) -> Floats | float:
        """A volume only if it varies."""
        if not protocol.biology.structure_alpha_beta:
            return protocol.biology.alpha_beta
        masks = {name: self.anatomy.find(name)[0].mask(grid) for name in protocol.structures}
        return protocol.biology.alpha_beta_map(masks, grid.shape)

    def mask(self, structure: str | Structure) -> Mask:
        mask = np.zeros(self.dose_grid.size, bool)
        mask[self.voxels(structure)] = True
        return mask.reshape(self.dose_grid.shape)
