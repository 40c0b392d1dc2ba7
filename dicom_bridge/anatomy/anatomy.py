"""A patient's CT and structures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.derived import DerivedStructure
from dicom_bridge.anatomy.patient import Ct, Identity, StructureSet
from dicom_bridge.anatomy.structures import Structure, VoxelStructure, name_key
from dicom_bridge.geometry.grid import Grid

_TISSUE_HU = -500
_OUTLINE_MM = 2.0


def _outline(ct: Ct) -> Structure:
    """What is denser than lung, and all that it encloses in a slice."""
    k, j, i = (max(1, int(_OUTLINE_MM / step)) for step in ct.grid.spacing_mm[::-1])
    grid = Grid(ct.grid.x[::i], ct.grid.y[::j], ct.grid.z[::k], ct.grid.spacing_mm)
    filled = [ndimage.binary_fill_holes(image > _TISSUE_HU) for image in ct.hu[::k, ::j, ::i]]
    return VoxelStructure(name="", role="body", grid=grid, voxels=np.flatnonzero(filled))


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

    @property
    def drawn(self) -> list[Structure]:
        """Those of the input, without a protocol's."""
        return [s for s in self.structures if not isinstance(s, DerivedStructure)]

    @cached_property
    def bodies(self) -> list[Structure]:
        return [s for s in self.drawn if s.role == "body" and s.bounds_mm() is not None]

    @cached_property
    def tissue(self) -> list[Structure]:
        """Together, these hold the patient. Empty if nothing says where that is."""
        outlines = self.bodies or ([_outline(self.ct)] if self.ct else [])
        return outlines and [*outlines, *(s for s in self.drawn if s.role in ("target", "organ"))]

    @property
    def overrides(self) -> dict[Structure, float]:
        """The structures' own stopping powers. One that lies in another comes after it."""
        stated = {s: s.stopping_power for s in self.drawn if s.stopping_power is not None}
        boxes = {s: box for s in stated if (box := s.bounds_mm()) is not None}
        return {s: stated[s] for s in sorted(boxes, key=lambda s: -np.ptp(boxes[s], axis=0).prod())}
