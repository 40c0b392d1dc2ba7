"""From a CT array and masks to a CT and structures."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dicom_bridge.anatomy.patient import Ct, Identity
from dicom_bridge.anatomy.structures import Role, Structure, VoxelStructure
from dicom_bridge.arrays import Indices
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.errors import InputError, suggest
from dicom_bridge.geometry.grid import Grid
from importers.body_role import with_body_role

_TARGET_NAME = re.compile(r"(?<![a-z])([cgip]tv|target)", re.IGNORECASE)
_SUPPORT_NAME = re.compile(r"couch|table|board", re.IGNORECASE)
_STUDY = Identity(study_description="Made from arrays by multi-impt, not from DICOM")
_VOXEL_MM = 0.05, 20.0  # a size outside this range is in another unit


@dataclass(frozen=True, eq=False)
class ArrayPatient:
    ct: Ct
    structures: tuple[Structure, ...]
    files: tuple[Path, ...] = ()


def is_mask(values: NDArray[Any]) -> bool:
    """Whether it holds nothing but zero and one other value, such as 1 or 255."""
    return bool(values.min() >= 0 and ((values == 0) | (values == values.max())).all())


def even_grid(source: str, shape: tuple[int, ...], spacing_mm: Any, origin_mm: Any) -> Grid:
    """`shape` is z, y, x. The lengths are x, y, z, and the origin is the first voxel's centre."""
    if len(shape) != 3 or min(shape) < 2:
        raise InputError(f"{source} has the shape {shape}. A CT is a volume of several slices.")
    check_shape(source, shape, MAX_CT_VOXELS)
    try:
        spacing, origin = np.array([spacing_mm, origin_mm], float).reshape(2, 3)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source} needs three numbers each for its spacing and origin."
        ) from error
    if not (np.isfinite(origin).all() and np.all(spacing == spacing.clip(*_VOXEL_MM))):
        raise InputError(
            f"{source} has voxels of {' x '.join(f'{mm:g}' for mm in spacing)} mm. Give lengths in "
            f"mm, from {_VOXEL_MM[0]:g} to {_VOXEL_MM[1]:g}, and a finite origin."
        )
    x, y, z = (origin[k] + spacing[k] * np.arange(shape[2 - k]) for k in range(3))
    return Grid(x, y, z)


def _role(name: str, is_target: bool) -> Role:
    if is_target or _TARGET_NAME.search(name):
        return "target"
    return "other" if _SUPPORT_NAME.search(name) else "organ"


def array_patient(
    source: str,
    grid: Grid,
    hounsfield: NDArray[Any],
    voxels: Mapping[str, Indices],
    targets: Collection[str] = (),
    files: tuple[Path, ...] = (),
) -> ArrayPatient:
    """`voxels` has each structure's voxel numbers on the CT's grid."""
    if not np.isfinite(hounsfield).all():
        raise InputError(f"{source} holds NaN or infinite values.")
    numbers = np.rint(hounsfield.clip(-32768, 32767), dtype=np.float32).astype(np.int16, "C")
    is_relative = hounsfield.dtype.kind == "f" and np.abs(hounsfield).max() <= 25
    other_units = (
        "all its numbers are near 0, as densities or scaled ones are" if is_relative else ""
    )
    ct = Ct(grid, numbers, _STUDY, source, other_units=other_units, is_from_arrays=True)
    structures = [
        VoxelStructure(name=name, role=_role(name, name in targets), grid=grid, voxels=numbers_of)
        for name, numbers_of in voxels.items()
    ]
    return ArrayPatient(ct, with_body_role(structures, ct), files)


def _numbers(what: str, given: ArrayLike) -> NDArray[Any]:
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise InputError(f"{what} is no array: {error}") from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} must be an array of numbers.")
    return values


def patient_in_memory(
    ct: ArrayLike,
    spacing_mm: ArrayLike,
    masks: Mapping[str, ArrayLike],
    origin_mm: ArrayLike,
    targets: Collection[str],
) -> ArrayPatient:
    hounsfield, voxels = _numbers("ct", ct), {}
    grid = even_grid("ct", hounsfield.shape, spacing_mm, origin_mm)
    for name, given in masks.items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"A structure's name must be text, and {name!r} is none.")
        mask = _numbers(f'The mask of "{name}"', given)
        if mask.shape != grid.shape:
            raise InputError(
                f'The mask of "{name}" has the shape {mask.shape}, but the CT has {grid.shape}. '
                "Both are indexed [z, y, x]."
            )
        if not is_mask(mask):
            raise InputError(
                f'The mask of "{name}" has several values. Give one of true and false.'
            )
        voxels[name] = np.flatnonzero(mask)
    for name in targets:
        if name not in voxels:
            raise InputError(f'The target "{name}" is no structure. {suggest(name, voxels)}')
        if not voxels[name].size:
            raise InputError(f'The target "{name}" is empty.')
    return array_patient("The CT array", grid, hounsfield.astype(np.float32), voxels, targets)
