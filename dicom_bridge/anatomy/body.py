"""Where the patient is: everything inside the outer outline, on every slice of the CT."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, permutations

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.structures import ContourStructure, Structure, VoxelStructure, union_mask
from dicom_bridge.arrays import Mask
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.masks import box_round, grown
from dicom_bridge.geometry.polygons import area, encloses

TISSUE_HU = -500
_THRESHOLD_VOXEL_MM = 2.0
_SKIN_MM = 3.0  # matter this near to an outline is skin that the outline missed


@dataclass(frozen=True, eq=False, kw_only=True)
class Body:
    """The patient is the union of the `parts`. With no `outlines`, it comes from the CT alone."""

    outlines: tuple[Structure, ...] = ()  # as they were drawn
    parts: tuple[Structure, ...] = ()
    has_holes: bool = False  # in the outlines, which were filled
    added_slices: int = 0  # that have no outline, and on which the CT shows the patient


def without_holes(image: Mask) -> Mask:
    """A slice's mask, together with all that it encloses."""
    regions, _ = ndimage.label(np.pad(~image, 1, constant_values=True))
    return np.asarray(regions[1:-1, 1:-1] != regions[0, 0])


def _as_structure(mask: Mask, grid: Grid) -> Structure:
    box = box_round(mask, 1)
    return VoxelStructure(
        name="", role="body", grid=grid.part(box), voxels=np.flatnonzero(mask[box])
    )


def _by_threshold(ct: Ct) -> Structure:
    """What is denser than lung, and all that it encloses in a slice."""
    steps = (max(1, int(_THRESHOLD_VOXEL_MM / mm)) for mm in ct.grid.spacing_mm[::-1])
    thinned = tuple(slice(None, None, step) for step in steps)
    filled = np.array([without_holes(image > TISSUE_HU) for image in ct.hu[thinned]])
    return _as_structure(filled, ct.grid.part(thinned))


def _solid(outline: Structure) -> Structure:
    """Contours are filled one by one, which also closes a rind that is thinner than a pixel."""
    if not isinstance(outline, ContourStructure):
        return outline
    return replace(outline, planes=tuple(replace(plane, is_solid=True) for plane in outline.planes))


def _fill_holes(mask: Mask) -> Mask:
    """Fill each slice's holes in place. Returns them with a pixel round each, so that no gap is
    left between a hole's pixels and a contour that is finer than those."""
    holes = np.zeros_like(mask)
    _, rows, columns = box_round(mask, 0)
    for k in np.flatnonzero(mask.any(axis=(1, 2))):
        box = int(k), rows, columns
        solid = without_holes(mask[box])
        if (enclosed := solid & ~mask[box]).any():
            holes[box], mask[box] = solid & grown(enclosed, 1), solid
    return holes


def _continue_along(ct: Ct, mask: Mask, slices: Sequence[int]) -> None:
    """Give each empty slice the tissue that joins the patient in the slice before it.

    What the last outline left out, such as a couch, is left out of the following slices too.
    """
    skin = [int(np.ceil(_SKIN_MM / mm)) for mm in ct.grid.spacing_mm[1::-1]]
    foreign = None
    for before, k in pairwise(slices):
        if mask[k].any() or not mask[before].any():
            foreign = None
            continue
        if foreign is None:
            apart = (ct.hu[before] > TISSUE_HU) & ~grown(mask[before], skin)
            foreign = grown(apart, skin) & ~mask[before]
        pieces, _ = ndimage.label((ct.hu[k] > TISSUE_HU) & ~foreign)
        joined = np.setdiff1d(pieces[mask[before]], [0])
        mask[k] = without_holes(np.isin(pieces, joined))


def find_body(ct: Ct | None, outlines: Sequence[Structure]) -> Body:
    """Complete the drawn `outlines` with the CT, or take the body from the CT if there are none."""
    if ct is None:
        return Body(outlines=tuple(outlines), parts=tuple(outlines))
    if not outlines:
        return Body(parts=(_by_threshold(ct),))
    parts = list(map(_solid, outlines))
    mask = union_mask(parts, ct.grid)
    is_drawn, added = np.asarray(mask.any(axis=(1, 2))), _fill_holes(mask)
    has_holes = bool(added.any()) or any(map(_has_inner_contours, outlines))
    for order in range(len(mask)), range(len(mask) - 1, -1, -1):
        _continue_along(ct, mask, order)
    added[~is_drawn] = mask[~is_drawn]
    if added.any():
        parts.append(_as_structure(added, ct.grid))
    return Body(
        outlines=tuple(outlines),
        parts=tuple(parts),
        has_holes=has_holes,
        added_slices=int(np.count_nonzero(mask[~is_drawn].any(axis=(1, 2)))),
    )


def _has_inner_contours(outline: Structure) -> bool:
    planes = outline.planes if isinstance(outline, ContourStructure) else ()
    pairs = (pair for plane in planes for pair in permutations(plane.polygons, 2))
    return any(
        area(inner) < 0.99 * area(outer) and encloses(outer, inner) for outer, inner in pairs
    )
