"""The CT and the structures, for the slice viewer."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.structures import ContourStructure, Structure, VoxelStructure
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.earlier import EarlierCt
from dicom_bridge.geometry.grid import Grid, resample_linear
from dicom_bridge.geometry.rigid import by_slice
from exporters.report.packing import (
    Box,
    JsonObject,
    box_of,
    box_round,
    deflated,
    geometry,
    packed,
    part,
    thinned,
)

# The CT numbers that are kept: close together only where a narrow window can show it.
_HU = np.r_[-1000, -960:-200:20, -200:300:5, 300:1500:25, 1500:4001:100]
_AIR_BELOW_HU = -500
_MOST_SHARP_VOXELS = 8_000_000
_MOST_OVERVIEW_VOXELS = 4_000_000
_MOST_MASK_VOXELS = 2_000_000
_MOST_EARLIER_VOXELS = 3_000_000
_CONTOUR_STEPS = 8191  # across a structure: under 0.1 mm


def _sharp_box(grid: Grid, treated_mm: Floats, patient_mm: Floats) -> Box:
    """The treated region, with as wide a margin as there is room for."""
    for margin in (100, 70, 50, 35, 20, 10):
        box = box_round(grid, np.clip(treated_mm + np.array([[-margin], [margin]]), *patient_mm))
        if part(grid, box).size <= _MOST_SHARP_VOXELS:
            break
    return thinned(grid, box, _MOST_SHARP_VOXELS * 3 // 2)


def _block(grid: Grid, hu: NDArray[np.int16]) -> JsonObject:
    every_hu = np.arange(2**16, dtype=np.uint16).view(np.int16)
    code_of = np.searchsorted((_HU[1:] + _HU[:-1]) / 2, every_hu).astype(np.uint8)
    return geometry(grid) | packed(code_of[hu.astype(np.uint16)], 1)


def ct_record(ct: Ct, treated_mm: Floats) -> JsonObject:
    """The whole CT. A large one is coarser, under a block that has all its voxels."""
    grid, hu = ct.grid, ct.hu
    if not grid.is_even:
        grid = grid.evened()
        hu = resample_linear(hu, ct.grid, grid).astype(np.int16)
    patient_mm = part(grid, box_of(hu >= _AIR_BELOW_HU)).bounds_mm
    boxes = [whole := box_round(grid, patient_mm)]
    if part(grid, whole).size > _MOST_SHARP_VOXELS:
        overview = thinned(grid, whole, _MOST_OVERVIEW_VOXELS)
        boxes = [overview, _sharp_box(grid, treated_mm, patient_mm)]
    return {"hu": _HU.tolist(), "blocks": [_block(part(grid, box), hu[box]) for box in boxes]}


def earlier_ct_record(earlier: EarlierCt, ct: Ct) -> JsonObject:
    """Moved onto the planning CT, coarsely: it only has to show whether the two line up."""
    grid, earlier_grid = ct.grid.evened(), earlier.ct.grid
    grid = part(grid, thinned(grid, box_round(grid, grid.bounds_mm), _MOST_EARLIER_VOXELS))

    def hu_at(points_mm: Floats) -> Floats:
        along = zip(earlier.to_its_frame(points_mm).T[::-1], earlier_grid.axes, strict=True)
        places = [np.interp(mm, axis, np.arange(len(axis)), -9, -9) for mm, axis in along]
        return ndimage.map_coordinates(earlier.ct.hu, places, order=1, cval=-1000)

    return _block(grid, by_slice(hu_at, grid).astype(np.int16))


def _as_drawn(structure: ContourStructure, bounds_mm: Floats) -> JsonObject:
    corners = np.concatenate([p for plane in structure.planes for p in plane.polygons])
    origin = bounds_mm[0, :2]
    step = max(1e-3, float(np.ptp(corners, axis=0).max()) / _CONTOUR_STEPS)
    planes = [
        {"z": p.z, "low": p.low, "high": p.high, "counts": [len(polygon) for polygon in p.polygons]}
        for p in structure.planes
    ]
    codes = np.rint((corners - origin) / step).T
    return {"origin": origin.tolist(), "step": step, "planes": planes, "corners": packed(codes, 1)}


def shape_records(structures: Sequence[Structure], grid: Grid) -> list[JsonObject | None]:
    """Each structure's voxels; or its contours, and their mask on the part of `grid` round it."""

    def record(structure: Structure) -> JsonObject | None:
        if (bounds := structure.bounds_mm()) is None:
            return None
        whole = structure.grid.evened() if isinstance(structure, VoxelStructure) else grid
        mask_grid = part(whole, thinned(whole, box_round(whole, bounds), _MOST_MASK_VOXELS))
        mask = geometry(mask_grid) | {
            "data": deflated(np.packbits(structure.mask(mask_grid), axis=2))
        }
        drawn = _as_drawn(structure, bounds) if isinstance(structure, ContourStructure) else None
        return {"mask": mask, "drawn": drawn}

    return [record(structure) for structure in structures]
