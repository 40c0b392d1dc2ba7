"""A volume of dose, read between its voxels."""

import numpy as np

from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.geometry import cubic
from dicom_bridge.geometry.grid import Grid, resample_linear
from dicom_bridge.geometry.masks import box_round, continuation

_REACH = 2  # voxels, of the interpolation


class Field:
    """A dose at any point. Only the box where it is not zero is kept."""

    def __init__(self, grid: Grid, values: Floats, body: Mask | None = None) -> None:
        """Outside the `body`, a zero means that nothing was computed. So the dose inside is not
        interpolated towards it."""
        if not grid.is_even:
            values, grid, body = resample_linear(values, grid, grid.evened()), grid.evened(), None
        self.grid, self._box = grid, box_round(values != 0, _REACH)
        self._box_grid, self._values = grid.part(self._box), values[self._box].astype(np.float32)
        continued = self._values.copy()
        if body is not None:
            outside, inside = continuation(body[self._box] | (continued != 0), _REACH)
            continued.flat[outside] = continued.flat[inside]
        self._padded = cubic.padded(continued)

    def at(self, points_mm: Floats, limited: bool = True) -> Floats:
        """Interpolation undershoots at the foot of a slope, so the result is cut off at zero.
        Unless it is `limited`, it overshoots beside a step, as in sets of format 2."""
        at = cubic.places(self._box_grid, points_mm)
        values = cubic.gather(self._padded, at, False)
        if limited:
            cubic.limit_at_edges(self._padded, at, values)
        return np.maximum(values, 0)

    def box_of(self, grid: Grid) -> tuple[slice, ...]:
        """The part of `grid` outside of which the field is zero."""
        return grid.box_within(self._box_grid.bounds_mm, 0.51 * np.array(self.grid.spacing_mm))

    def on(self, grid: Grid, limited: bool = True) -> Floats:
        """The field as a volume on any grid."""
        volume = np.zeros(grid.shape, np.float32)
        if grid.matches(self.grid):
            volume[self._box] = self._values
            return volume
        slices, rows, columns = self.box_of(grid)
        x, y = np.meshgrid(grid.x[columns], grid.y[rows])
        for k in range(slices.start, slices.stop):
            plane = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, grid.z[k])])
            volume[k, rows, columns] = self.at(plane, limited).reshape(x.shape)
        return volume

    def exported(self, grid: Grid, judge_on: JudgeOn, limited: bool = True) -> Floats:
        """With goals on the dose grid, a volume is interpolated as matRad does."""
        if judge_on == "patient":
            return self.on(grid, limited)
        return resample_linear(self.on(self.grid), self.grid, grid)
