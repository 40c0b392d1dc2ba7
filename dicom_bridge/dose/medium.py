"""What the protons pass through: stopping power relative to water."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.structures import Structure, union_mask
from dicom_bridge.arrays import Floats
from dicom_bridge.geometry.grid import Grid, resample_nearest

HuTable = tuple[tuple[float, float], ...]

# matRad's and pyRadPlan's default table of HU and stopping power
DEFAULT_HU_TABLE: HuTable = (
    *((-999, 0.001), (-90, 0.95), (-45, 0.99), (0, 1.0)),
    *((100, 1.095), (350, 1.199), (3000, 2.505)),
)
_VOXEL_MM = 2.5  # finer voxels are averaged up to this size


@dataclass(frozen=True, eq=False)
class Medium:
    """On an even grid, and zero on its faces."""

    grid: Grid
    stopping_power: Floats

    def at(self, points_mm: Floats) -> Floats:
        return self.stopping_power.ravel()[self.grid.nearest(points_mm)]


def _reaching(grid: Grid, structures: list[Structure]) -> Grid:
    """A couch may be wider than the CT."""
    boxes = [box for structure in structures if (box := structure.bounds_mm()) is not None]
    low, high = np.min([grid.bounds_mm, *boxes], (0, 1)), np.max([grid.bounds_mm, *boxes], (0, 1))
    axes = []
    for axis, step, first, last in zip((grid.x, grid.y), grid.spacing_mm, low, high, strict=False):
        before, after = (
            min(int(mm / step), len(axis)) for mm in (axis[0] - first, last - axis[-1])
        )
        axes.append(axis[0] + step * np.arange(-before, len(axis) + after))
    return Grid(axes[0], axes[1], grid.z, grid.spacing_mm)


def _resampled(grid: Grid, power: Floats) -> Medium:
    axes = []
    for number, (axis, step) in enumerate(zip(grid.axes, grid.spacing_mm[::-1], strict=True)):
        if (stride := int(_VOXEL_MM / step + 1e-6)) > 1:
            window = np.convolve(np.ones(stride), np.ones(2 - stride % 2))
            power = ndimage.convolve1d(power, window / window.sum(), number, mode="nearest")
            power = power.take(np.arange(0, len(axis), stride), number)
            axis, step = axis[::stride], step * stride
        axes.append(axis[0] + step * np.arange(-1, power.shape[number] + 1))
    return Medium(Grid(*axes[::-1]), np.pad(power, 1))


def _from_table(ct: Ct, table: HuTable) -> Floats:
    every_hu = np.arange(1 << 16, dtype=np.uint16).view(np.int16)
    return np.interp(every_hu, *np.transpose(table)).astype(np.float32)[ct.hu.view(np.uint16)]


def medium_of(
    anatomy: Anatomy,
    grid: Grid,
    table: HuTable | None,
    overrides: Mapping[Structure, float],
) -> Medium:
    """With no `table`, the CT's own stopping powers are used. With no CT, `grid` is water.

    As in dose engines, nothing counts outside all contours if one of them is the body. Overrides
    are applied in their order.
    """
    ct = anatomy.ct
    if ct is None:
        power = np.ones(grid.shape, np.float32)
    else:
        given, grid = ct.given_stopping_power, ct.grid
        power = (
            _from_table(ct, table or DEFAULT_HU_TABLE) if table or given is None else given.copy()
        )
    wider = _reaching(grid.evened(), list(overrides))
    power = resample_nearest(power, grid, wider)
    if anatomy.bodies:
        power *= union_mask(anatomy.drawn, wider)
    for structure, value in overrides.items():
        power[union_mask([structure], wider)] = value
    return _resampled(wider, power)
