"""The grids and cubes in a result.mat."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.dose.detail import Detail
from dicom_bridge.dose.earlier import GivenPlan, StoredCourses
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.rigid import Rigid
from importers.decoding import reading
from importers.mat.values import child, numbers, records, required, scalar

_EARLIER = "earlierPlans"


def stored_grid(parent: Mapping[str, Any], name: str, where: str) -> Grid:
    record, where = child(parent, name), f"{where}.{name}"
    x, y, z = (required(record, axis, where) for axis in "xyz")
    dx, dy, dz = required(record, "spacing", where, 3).tolist()
    check_shape(where, (len(x), len(y), len(z)), MAX_CT_VOXELS)
    return Grid(x, y, z, (dx, dy, dz))


def stored_cube(parent: Mapping[str, Any], name: str, where: str, grid: Grid) -> Floats:
    """From matRad's axis order."""
    values = required(parent, name, where, grid.size).reshape(len(grid.z), len(grid.x), len(grid.y))
    return np.ascontiguousarray(values.transpose(0, 2, 1), np.float32)


def stored_detail(parent: Mapping[str, Any], name: str) -> Detail | None:
    if not (record := child(parent, name)):
        return None
    grid = stored_grid(record, "grid", name)
    voxels = np.cumsum(required(record, "voxelSteps", name).astype(np.int64))
    dose = np.zeros(grid.size, np.float32)
    dose[voxels] = required(record, "dose", name, len(voxels))
    return Detail(grid, dose.reshape(grid.shape))


def _given_plan(record: Mapping[str, Any]) -> GivenPlan:
    grid, matrix = stored_grid(record, "grid", _EARLIER), numbers(record["toOwn"])
    has_body = numbers(record["body"]).size > 0
    return GivenPlan(
        label=numbers(record["labelUtf8"]).astype(np.uint8).tobytes().decode(),
        fractions=int(required(record, "fractions", _EARLIER, 1)[0]),
        grid=grid,
        dose=stored_cube(record, "dose", _EARLIER, grid),
        body=stored_cube(record, "body", _EARLIER, grid) > 0 if has_body else None,
        rbe=scalar(record, "RBE"),
        quadratic_ratio=float(required(record, "quadraticRatio", _EARLIER, 1)[0]),
        to_its_frame=Rigid(matrix.reshape(4, 4).T) if matrix.size else None,
        detail=stored_detail(record, "detail"),
    )


def stored_earlier(workspaces: Mapping[Path, Mapping[str, Any]]) -> StoredCourses | None:
    """What a result among some MAT files was planned on top of."""
    for path, content in workspaces.items():
        if "multiImpt" in content and _EARLIER in content:
            with reading(path):
                return StoredCourses(tuple(map(_given_plan, records(content[_EARLIER]))))
    return None
