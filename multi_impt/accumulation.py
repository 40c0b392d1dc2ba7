"""Adding up the doses of several plans as BED: in volumes, and at each structure's points."""

from collections.abc import Sequence

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.sampling import JudgeOn, Sampling
from dicom_bridge.anatomy.structures import ContourStructure, Structure, union_mask
from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.dose.biology import Biology, cumulative_bed
from dicom_bridge.dose.field import Field
from dicom_bridge.errors import InputError, quoted
from dicom_bridge.geometry.grid import Grid, resample_linear
from dicom_bridge.plan.planset import StructureFigures
from dicom_bridge.plan.volumes import CourseVolumes
from importers.dicom.course import Part


def common_grid(parts: Sequence[Part], notices: list[str]) -> Grid:
    """The finest dose grid, extended until it holds the others."""
    grids = [grid for part in parts for grid, _ in part.fraction_volumes]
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


def _fraction_dose(part: Part, grid: Grid, rbe: float) -> Floats:
    total = np.zeros(grid.shape, np.float32)
    for dose, (own, values) in zip(part.doses, part.fraction_volumes, strict=True):
        total += resample_linear(values, own, grid) * (rbe if dose.dose_type == "PHYSICAL" else 1)
    return total


class Accumulation:
    """BED is not linear in dose, so each plan's fraction dose is interpolated first."""

    def __init__(
        self,
        parts: Sequence[Part],
        grid: Grid,
        anatomy: Anatomy,
        biology: Biology,
        judge_on: JudgeOn,
        notices: list[str],
    ) -> None:
        self._anatomy, self._biology = anatomy, biology
        self._sampling = Sampling(grid, anatomy.ct.grid if anatomy.ct else grid, judge_on)
        body = union_mask(anatomy.bodies, grid) if anatomy.bodies else None
        self._fields = [Field(grid, _fraction_dose(p, grid, biology.rbe), body) for p in parts]
        self._counts = [part.fractions for part in parts]
        self.measured = [s for s in anatomy.structures if len(self._sampling.points(s))]
        notices += self._shortfalls()

    def _reaches_beyond(self, structure: Structure) -> bool:
        """The sample points end with the CT, or without one with the dose; contours may go on."""
        if isinstance(structure, ContourStructure):
            inside = structure.share_inside(self._sampling.dose_grid)
            if inside is not None and inside < 1:
                return True
        return self._sampling.share_beyond(structure) > 0

    def _shortfalls(self) -> list[str]:
        found = [
            f'"{structure.name}" reaches beyond the dose grid: its figures are for the part inside.'
            for structure in self.measured
            if self._reaches_beyond(structure)
        ]
        lacking = [s for s in self._anatomy.structures if s not in self.measured]
        if beyond := [s.name for s in lacking if self._reaches_beyond(s)]:
            found.append(f"Outside the dose grid, and so without figures: {quoted(beyond)}.")
        if empty := [s.name for s in lacking if not self._reaches_beyond(s)]:
            found.append(f"Enclosing no volume, and so without figures: {quoted(empty)}.")
        return found

    def figures(self, structure: Structure) -> StructureFigures:
        """BED is with the structure's own alpha/beta, also where it overlaps another."""
        sampling, biology = self._sampling, self._biology
        quadratic = biology.quadratic(biology.alpha_beta_of(structure.name))

        def received(points: Points) -> Floats:
            doses = [field.at(points.mm) for field in self._fields]
            return np.array([cumulative_bed(doses, self._counts, q) for q in (0.0, quadratic)])

        points, region = sampling.points(structure), sampling.region([structure])
        return StructureFigures.of(structure.name, points, region, received)

    def volumes(self, grid_name: str) -> CourseVolumes:
        anatomy, biology, sampling = self._anatomy, self._biology, self._sampling
        if grid_name != "dose" and not (grid_name == "ct" and anatomy.ct):
            raise InputError('The grid is "dose", or "ct" if the input has a CT.')
        grid = sampling.dose_grid if grid_name == "dose" else sampling.ct_grid
        doses = [field.exported(grid, sampling.judge_on) for field in self._fields]
        masks = {name: anatomy.find(name)[0].mask(grid) for name in biology.structure_alpha_beta}
        alpha_beta = biology.alpha_beta_map(masks, grid.shape) if masks else biology.alpha_beta
        bed = cumulative_bed(doses, self._counts, biology.quadratic(alpha_beta))
        return CourseVolumes(grid, doses, self._counts, alpha_beta, bed)
