"""Which voxel each row of a matrix is."""

from enum import Enum
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dicom_bridge.arrays import Indices
from dicom_bridge.geometry.grid import Grid


class Layout(Enum):
    """In matRad y runs fastest, then x, then z. pyRadPlan 0.5 means to write that, but transposes
    each slice as if it had nx rows of ny voxels. On square slices the two are the same."""

    MATRAD = "matRad's"
    PYRADPLAN = "pyRadPlan 0.5's"


def possible_layouts(grid: Grid) -> tuple[Layout, ...]:
    return (Layout.MATRAD,) if len(grid.x) == len(grid.y) else tuple(Layout)


def our_numbers(
    rows: Indices, shape: tuple[int, int, int], layout: Layout = Layout.MATRAD
) -> Indices:
    """Rows, counted from 0, as voxel numbers of a grid of that shape."""
    nz, ny, nx = shape
    slow, fast = (nx, ny) if layout is Layout.MATRAD else (ny, nx)
    k, i, j = np.unravel_index(rows, (nz, slow, fast))
    return (k * fast + j) * slow + i


@lru_cache(maxsize=2)
def voxel_table(shape: tuple[int, int, int], layout: Layout) -> NDArray[np.int32]:
    """Every row's voxel number. All the matrices of a case share it."""
    nz, ny, nx = shape
    in_slice = our_numbers(np.arange(ny * nx), shape, layout).astype(np.int32)
    return np.add.outer(np.arange(nz, dtype=np.int32) * (ny * nx), in_slice).ravel()
