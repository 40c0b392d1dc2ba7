"""Adding up the doses of several plans as BED."""

from collections.abc import Sequence

import numpy as np

from dicom_bridge.biology import Biology, cumulative_bed
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.case import Anatomy
from dicom_bridge.errors import InputError
from dicom_bridge.grid import Grid, resample_linear
from dicom_bridge.volumes import CourseVolumes
from importers.dicom.course import Part


def _common_grid(grids: Sequence[Grid], notices: list[str]) -> Grid:
    """The finest grid, extended until it holds the others."""
    finest = min(grids, key=lambda grid: grid.voxel_cc).evened()
    if all(grid.matches(finest) for grid in grids):
        return finest
    notices.append(
        "The doses' grids differ or are uneven: each is interpolated, and is zero outside its own."
    )
    spans = []
    for number, step in enumerate(finest.spacing_mm[::-1]):
        ends = (
            np.concatenate([grid.axes[number][[0, -1]] for grid in grids]) - finest.axes[number][0]
        )
        spans.append(
            (int(np.floor(ends.min() / step + 1e-3)), int(np.ceil(ends.max() / step - 1e-3)))
        )
    check_shape("The grid that holds all doses", tuple(b - a + 1 for a, b in spans), MAX_CT_VOXELS)
    z, y, x = (
        axis[0] + step * np.arange(low, high + 1)
        for axis, step, (low, high) in zip(finest.axes, finest.spacing_mm[::-1], spans, strict=True)
    )
    return Grid(x, y, z, finest.spacing_mm)


def accumulate(
    parts: Sequence[Part], anatomy: Anatomy, biology: Biology, grid_name: str, notices: list[str]
) -> CourseVolumes:
    read = {dose: dose.volume() for part in parts for dose in part.doses}
    if grid_name == "ct" and anatomy.ct:
        grid = anatomy.ct.grid.evened()
    elif grid_name == "dose":
        grid = _common_grid([own for own, _, _ in read.values()], notices)
    else:
        raise InputError('The grid is "dose", or "ct" if the input has a CT.')
    doses = []
    for part in parts:
        total = np.zeros(grid.shape, np.float32)
        for dose in part.doses:
            own, values, _ = read.pop(dose)
            rbe = biology.rbe if dose.dose_type == "PHYSICAL" else 1.0
            total += resample_linear(values, own, grid) * (rbe * part.to_one_fraction)
        doses.append(total)
    masks = {name: anatomy.find(name)[0].mask(grid) for name in biology.structure_alpha_beta}
    alpha_beta = biology.alpha_beta_map(masks, grid.shape) if masks else biology.alpha_beta
    counts = [part.fractions for part in parts]
    return CourseVolumes(
        grid,
        doses,
        counts,
        alpha_beta,
        cumulative_bed(doses, counts, biology.quadratic(alpha_beta)),
    )
