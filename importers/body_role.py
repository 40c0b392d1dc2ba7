"""Which of some masks is the patient's outline, where nothing but names and shapes can tell."""

import re
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.body import TISSUE_HU
from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.structures import Structure, VoxelStructure

_BODY_NAME = re.compile(r"body|external|patient|outer contour|outline", re.IGNORECASE)
# These are the body's only if the structure holds the targets: skin is often just a rind.
_BODY_WORD = re.compile(
    r"body|extern(al|e|o)?|patient|outline|contours?|kontur|skin|phantom", re.IGNORECASE
)
_NEUTRAL_WORD = re.compile(r"whole|outer|aussen|water|surface|new|auto|ct|[\W\d_]", re.IGNORECASE)
_SLICES_SAMPLED = 12


def _tissue_shares(structure: VoxelStructure, ct: Ct) -> tuple[float, float]:
    """The share of its slices' tissue that it holds, and the share of tissue just round it."""
    mask = structure.mask(structure.grid)
    slices = np.flatnonzero(mask.any(axis=(1, 2)))
    slices = slices[:: max(1, len(slices) // _SLICES_SAMPLED)]
    mask, tissue = mask[slices], ct.hu[slices] > TISSUE_HU
    in_plane = np.ones((1, 3, 3), bool)
    solid = ndimage.binary_fill_holes(mask, in_plane)
    around = ndimage.binary_dilation(solid, in_plane, iterations=2) & ~solid
    held = (mask & tissue).sum() / max(1, tissue.sum())
    return float(held), float(tissue[around].sum() / max(1, around.sum()))


def _names_only_the_body(name: str) -> bool:
    """ "Body contour 2" does. "Vertebral body" and "Brain_contour" name organs."""
    return bool(_BODY_WORD.search(name)) and not _NEUTRAL_WORD.sub("", _BODY_WORD.sub("", name))


def _is_body(structure: VoxelStructure, structures: list[VoxelStructure], ct: Ct | None) -> bool:
    if structure.role == "target" or structure.is_ignored:
        return False
    if _BODY_NAME.fullmatch(structure.name):
        return True
    others = [s for s in structures if s is not structure and s.voxels.size]
    if structure.voxels.size <= max((s.voxels.size for s in others), default=0) / 2:
        return False
    if ct:
        held_share, share_around = _tissue_shares(structure, ct)
        if held_share > 0.5 and share_around <= 0.5:
            return True
        if not _names_only_the_body(structure.name):
            return False
    inside = structure.mask(structure.grid).ravel()
    held = [s for s in others if inside[s.voxels].mean() > 0.9]
    if not any(s.role == "target" for s in held):
        return False
    return _names_only_the_body(structure.name) or (not ct and len(held) == len(others) > 1)


def with_body_role(structures: list[VoxelStructure], ct: Ct | None) -> tuple[Structure, ...]:
    """`ct` helps to know the body, whatever its name."""
    return tuple(
        replace(structure, role="body") if _is_body(structure, structures, ct) else structure
        for structure in structures
    )
