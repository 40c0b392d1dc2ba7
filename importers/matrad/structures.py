"""matRad's `cst`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.structures import Role, Structure, VoxelStructure
from dicom_bridge.errors import InputError, quoted
from dicom_bridge.geometry.grid import Grid
from importers.body_role import with_body_role
from importers.mat.values import first, is_cell, numbers, records, scalar, text
from importers.matrad.layout import our_numbers
from importers.matrad.objectives import read_objectives

_ROLES: dict[str, Role] = {"TARGET": "target", "OAR": "organ", "EXTERNAL": "body"}


def _colour(properties: Mapping[str, Any]) -> tuple[int, int, int] | None:
    colour = numbers(properties.get("visibleColor"))
    if colour.size != 3 or not 0 <= colour.min() <= colour.max() <= 255:
        return None
    red, green, blue = (round(v * (255 if colour.max() <= 1 else 1)) for v in colour)
    return red, green, blue


def _alpha_beta(properties: Mapping[str, Any]) -> float | None:
    alpha, beta = scalar(properties, "alphaX") or 0, scalar(properties, "betaX") or 0
    return float(f"{alpha / beta:.6g}") if 0 < alpha < np.inf and 0 < beta < np.inf else None


def _structure(row: list[Any], name: str, grid: Grid) -> VoxelStructure:
    listed = first(row[3])
    indices = numbers(listed)
    if not isinstance(listed, np.ndarray) or indices.size != listed.size:
        raise InputError(f'cst structure "{name}" has no list of voxel indices.')
    if not ((indices >= 1) & (indices <= grid.size) & (indices == np.floor(indices))).all():
        raise InputError(
            f'cst structure "{name}" has voxel indices that do not fit the CT grid of '
            f"{grid.size:,} voxels. Save the cst that belongs to this ct."
        )
    kind, properties = text(row[2]).upper(), next(iter(records(row[4])), {})
    priority = scalar(properties, "Priority")
    return VoxelStructure(
        name=name,
        role=_ROLES.get(kind, "other"),
        colour=_colour(properties),
        objectives=tuple(read_objectives(row[5])),
        overlap_priority=priority if priority is not None and np.isfinite(priority) else None,
        alpha_beta=_alpha_beta(properties),
        is_ignored=kind == "IGNORED",
        grid=grid,
        voxels=our_numbers(indices.astype(np.int64) - 1, grid.shape),
    )


def _unique(names: list[str], notices: list[str]) -> list[str]:
    taken: list[str] = []
    for name in names:
        unique, number = name, 1
        while unique in taken or (number > 1 and unique in names):
            number += 1
            unique = f"{name} ({number})"
        taken.append(unique)
    if renamed := [name for name in taken if name not in names]:
        notices.append(f"cst repeats names. The later rows are called {quoted(renamed)}.")
    return taken


def read_cst(cst: Any, grid: Grid, ct: Ct | None, notices: list[str]) -> tuple[Structure, ...]:
    """`ct` helps to know the body, whatever its name."""
    if isinstance(cst, np.ndarray) and not cst.size:
        return ()
    if not is_cell(cst) or cst.ndim != 2 or cst.shape[1] < 4:
        raise InputError("cst must be a cell array with a row of six entries for each structure.")
    names = [text(row[1]) or f"Structure {number}" for number, row in enumerate(cst, 1)]
    structures = [
        _structure([*row, None, None], name, grid)
        for row, name in zip(cst, _unique(names, notices), strict=True)
    ]
    return with_body_role(structures, ct)
