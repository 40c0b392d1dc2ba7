"""Adding up the doses of several plans as BED: in volumes, and at each structure's points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.points import Points, Where, millimetres
from dicom_bridge.anatomy.sampling import JudgeOn, Sampling
from dicom_bridge.anatomy.structures import ContourStructure, Structure, union_mask
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.dose.biology import Biology, course_sum
from dicom_bridge.dose.detail import Detail
from dicom_bridge.dose.earlier import GivenPlan, given_bed
from dicom_bridge.errors import InputError, quoted
from dicom_bridge.geometry.grid import Grid, resample_linear
from dicom_bridge.geometry.rigid import Rigid, by_slice
from dicom_bridge.plan.planset import StructureFigures
from dicom_bridge.plan.volumes import CourseVolumes
from importers.dicom.course import Part
from importers.dicom.fractions import Volume
from importers.exported_set import detail_of_plan

# Differing grids are not put on a common one of more voxels than this, or twice the largest's.
_MOST_COMMON_VOXELS = 12_000_000
_COMPARED_POINTS = 50_000


def _extended(grid: Grid, box_mm: Floats, strides: Sequence[int], through: Floats) -> Grid:
    """Every so many of an even grid's planes along x, y and z, counted from the voxel `through`
    and continued until they span a box."""
    steps = np.multiply(grid.spacing_mm, strides)
    low, high = (box_mm - through) / steps
    first, last = np.floor(low + 1e-3), np.ceil(high - 1e-3)
    check_shape("The grid that holds all doses", tuple(map(int, last - first + 1)), MAX_CT_VOXELS)
    x, y, z = (through[k] + steps[k] * np.arange(first[k], last[k] + 1) for k in range(3))
    return Grid(x, y, z, (steps[0], steps[1], steps[2]))


def _corners(*grids: Grid) -> Floats:
    """The box round the grids' voxel centres."""
    ends = np.concatenate([grid.points_mm(np.array([0, grid.size - 1])) for grid in grids])
    return np.array([ends.min(axis=0), ends.max(axis=0)])


def _holding(volumes: Sequence[Volume]) -> Grid:
    """The finest grid, extended to hold the others. Where that is too large it is thinned, but
    keeps its hottest voxel."""
    grids = [grid for grid, _ in volumes]
    finest_grid, values = min(volumes, key=lambda volume: volume[0].voxel_cc)
    finest, box = finest_grid.evened(), _corners(*grids)
    if all(grid.matches(finest) for grid in grids):
        return finest
    most, strides = max(_MOST_COMMON_VOXELS, 2 * max(grid.size for grid in grids)), [1, 1, 1]
    steps = np.array(finest.spacing_mm)
    widest = np.max([grid.spacing_mm for grid in grids], axis=0) * 1.001
    while np.prod(np.ptp(box, axis=0) / (steps * strides) + 1) > most:
        if not (axes := [k for k in range(3) if steps[k] * (strides[k] + 1) <= widest[k]]):
            break
        strides[min(axes, key=lambda k: steps[k] * strides[k])] += 1
    hottest = finest.nearest(finest_grid.points_mm(np.array([values.argmax()])))
    return _extended(finest, box, strides, finest.points_mm(hottest)[0])


def _placed(part: Part, volume: Volume) -> Volume:
    """For a dose that is to be moved, only the grid that will hold it."""
    if part.to_its_frame is None:
        return volume
    return part.to_its_frame.inverse.grid_round(volume[0].evened()), np.zeros(1)


def common_grid(parts: Sequence[Part], notices: list[str]) -> Grid:
    unmoved_first = sorted(parts, key=lambda part: part.to_its_frame is not None)
    volumes = [_placed(part, volume) for part in unmoved_first for volume in part.fraction_volumes]
    common = _holding(volumes)
    if not all(grid.matches(common) for grid, _ in volumes):
        spacing = " x ".join(f"{step:.3g}" for step in common.spacing_mm)
        notices.append(
            f"The doses' grids differ or are uneven: each is interpolated to {spacing} mm, and is "
            "zero outside its own."
        )
    return common


def sample_grid(anatomy: Anatomy, dose_grid: Grid) -> Grid:
    """The CT's voxels, continued where structures go on inside the dose grid. Without a CT, the
    dose grid."""
    if anatomy.ct is None:
        return dose_grid
    grid = anatomy.ct.grid.evened()
    boxes = (box for s in anatomy.structures if (box := s.bounds_mm()) is not None)
    wanted = np.concatenate([_corners(grid), *(b.clip(*_corners(dose_grid)) for b in boxes)])
    box = np.array([wanted.min(axis=0), wanted.max(axis=0)])
    if (np.abs(box - _corners(grid)) <= grid.spacing_mm).all():
        return anatomy.ct.grid
    return _extended(grid, box, (1, 1, 1), _corners(grid)[0])


def _body(anatomy: Anatomy, grid: Grid, to_its_frame: Rigid | None) -> Mask:
    """On a grid that may be in another frame of reference."""
    if to_its_frame is None:
        return union_mask(anatomy.body_outlines, grid)
    back, here = to_its_frame.inverse, to_its_frame.inverse.grid_round(grid)
    inside = union_mask(anatomy.body_outlines, here).ravel()
    return by_slice(lambda mm: inside[here.nearest(back(mm))], grid) > 0


def _detail(part: Part, plan: GivenPlan) -> Detail | None:
    """That of one of our sets, unless its RT Dose has been changed since."""
    is_ours = part.plan_file and part.plan_file.text("Manufacturer") == "multi-impt"
    if not (part.plan_file and is_ours and (detail := detail_of_plan(part.plan_file.path))):
        return None
    detail = replace(detail, dose=detail.dose * np.float32(plan.rbe or 1))
    known = Points(detail.grid, np.flatnonzero(detail.dose)).thinned(_COMPARED_POINTS)
    known = known.where(plan.dose.flat[plan.grid.nearest(known.mm)] > 0)
    coarse = replace(plan, to_its_frame=None).at(known.mm).sum()
    return detail if abs(coarse - detail.dose.flat[known.voxels].sum()) < 0.01 * coarse else None


def given_plan(part: Part, anatomy: Anatomy, common: Grid | None = None) -> GivenPlan:
    """A dose keeps its own grid if that is finer than the `common` one, or is to be moved."""
    grid = _holding(part.fraction_volumes)
    if common and not part.to_its_frame and grid.voxel_cc >= 0.99 * common.voxel_cc:
        grid = common
    total = np.zeros(grid.shape, np.float32)
    for dose, (dose_grid, values) in zip(part.doses, part.fraction_volumes, strict=True):
        rbe = part.rbe if part.rbe and dose.dose_type == "PHYSICAL" else 1
        total += resample_linear(values, dose_grid, grid) * rbe
    plan = GivenPlan(
        label=part.label,
        fractions=part.fractions,
        grid=grid,
        dose=total,
        body=_body(anatomy, grid, part.to_its_frame) if anatomy.body_outlines else None,
        rbe=part.rbe if part.is_physical else None,
        quadratic_ratio=part.quadratic_ratio,
        to_its_frame=part.to_its_frame,
    )
    return replace(plan, detail=_detail(part, plan))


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
        self._sampling = Sampling(grid, sample_grid(anatomy, grid), judge_on)
        self.plans = [given_plan(part, anatomy, grid) for part in parts]
        self._counts = [part.fractions for part in parts]
        self.measured = [s for s in anatomy.structures if len(self._sampling.points(s))]
        notices += self._shortfalls()

    def _reaches_beyond(self, structure: Structure) -> bool:
        """The sample points end with the dose; contours may go on."""
        if isinstance(structure, ContourStructure):
            inside = structure.share_inside(self._sampling.dose_grid)
            if inside is not None and inside < 1:
                return True
        return self._sampling.share_beyond(structure) > 0

    def _shortfalls(self) -> list[str]:
        sentences = [
            f'"{structure.name}" reaches beyond the dose grid: its figures are for the part inside.'
            for structure in self.measured
            if self._reaches_beyond(structure)
        ]
        lacking = [s for s in self._anatomy.structures if s not in self.measured]
        if beyond := [s.name for s in lacking if self._reaches_beyond(s)]:
            sentences.append(f"Outside the dose grid, and so without figures: {quoted(beyond)}.")
        if empty := [s.name for s in lacking if not self._reaches_beyond(s)]:
            sentences.append(f"Enclosing no volume, and so without figures: {quoted(empty)}.")
        return sentences

    def figures(self, structure: Structure) -> StructureFigures:
        """BED is with the structure's own alpha/beta, also where it overlaps another."""
        sampling, biology = self._sampling, self._biology
        alpha_beta = biology.alpha_beta_of(structure.name)

        def received(where: Where) -> Floats:
            doses = [plan.at(millimetres(where)) for plan in self.plans]
            bed = given_bed(self.plans, doses, alpha_beta)
            return np.array([course_sum(doses, self._counts), bed])

        return StructureFigures.of(structure.name, sampling.region([structure]), received)

    def volumes(self, grid_name: str) -> CourseVolumes:
        anatomy, biology, sampling = self._anatomy, self._biology, self._sampling
        if grid_name != "dose" and not (grid_name == "ct" and anatomy.ct):
            raise InputError('The grid is "dose", or "ct" if the input has a CT.')
        grid = anatomy.ct.grid.evened() if anatomy.ct and grid_name == "ct" else sampling.dose_grid
        doses = [plan.on(grid, sampling.judge_on) for plan in self.plans]
        masks = {name: anatomy.find(name)[0].mask(grid) for name in biology.structure_alpha_beta}
        alpha_beta = biology.alpha_beta_map(masks, grid.shape) if masks else biology.alpha_beta
        bed = given_bed(self.plans, doses, alpha_beta)
        return CourseVolumes(grid, doses, self._counts, alpha_beta, bed)
