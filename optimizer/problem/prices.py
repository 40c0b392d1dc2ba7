"""The objective's linear terms. They collapse to one price for each spot, so they cost no rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.sampling import Points, places
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.delivery.meterset import spot_bounds
from dicom_bridge.geometry import cubic
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.case import Case, Influence
from dicom_bridge.plan.protocol import Protocol
from optimizer.problem import sparse
from optimizer.problem.problem import SpotTerms
from optimizer.settings import Weights

_FAR_MM = 60.0  # distances from the targets are not told apart beyond this


@dataclass(frozen=True, eq=False)
class Spared:
    """Tissue whose BED is to be low. `price` is for each cc of `priced`, which leaves out the
    targets; `share` is the part that the mean over `points` has in the organ BED."""

    points: Points
    priced: Points
    alpha_beta: float
    price: float
    share: float


def distances(inside: Mask, grid: Grid, reach_mm: float) -> Floats:
    """Each voxel's distance from the nearest one `inside`, up to `reach_mm`."""
    steps = np.array(grid.spacing_mm[::-1])
    reach = np.ceil(reach_mm / steps).astype(int)
    found = np.full(grid.shape, reach_mm, np.float32)
    for extent in ndimage.find_objects(inside.view(np.uint8)):
        box = tuple(
            slice(max(0, s.start - r), s.stop + r) for s, r in zip(extent, reach, strict=True)
        )
        found[box] = np.minimum(ndimage.distance_transform_edt(~inside[box], steps), reach_mm)
    return found


def _spread(grid: Grid, points: Points) -> Floats:
    """The volume whose product with a dose is that dose summed over the points."""
    padded = np.zeros([length + 2 * cubic.PAD for length in grid.shape], np.float32)
    cubic.spread(padded, places(grid, points.mm), np.ones(len(points), np.float32))
    for axis in range(3):  # the padding repeats the outermost voxels
        along = np.moveaxis(padded, axis, 0)
        along[cubic.PAD] += along[: cubic.PAD].sum(axis=0)
        along[-cubic.PAD - 1] += along[-cubic.PAD :].sum(axis=0)
    return padded[(slice(cubic.PAD, -cubic.PAD),) * 3]


class Prices:
    """Sums here are over volume, in cc."""

    def __init__(self, case: Case, protocol: Protocol, weights: Weights) -> None:
        self.case, self.protocol, self.weights = case, protocol, weights
        inside = np.zeros(case.dose_grid.shape, bool)
        self.target_cc = 0.0
        self._target_voxels: list[Indices] = []
        for number, target in enumerate(protocol.targets):
            points = case.points(target.structure, protocol.judge_on, protocol.targets[:number])
            self.target_cc += points.volume_cc
            self._target_voxels.append(
                case.dose_grid.nearest(case.points(target.structure, protocol.judge_on).mm)
            )
            own = case.voxels(target.structure)
            inside.flat[own if own.size else self._target_voxels[-1]] = True
        self._distance_mm = distances(inside, case.dose_grid, _FAR_MM)
        self.spared = self._spared()
        self._bounds = spot_bounds(case.spots, protocol.delivery, protocol.machine)
        self._terms: dict[int, SpotTerms] = {}
        self._reached: dict[int, list[Mask]] = {}

    def distance_mm(self, points: Points) -> Floats:
        """From the targets, to within a voxel."""
        return self._distance_mm.ravel()[self.case.dose_grid.nearest(points.mm)]

    def within(self, reach_mm: float) -> Points:
        """The voxels of the dose grid in and near the targets."""
        return Points(self.case.dose_grid, np.flatnonzero(self._distance_mm <= reach_mm))

    def _spared(self) -> list[Spared]:
        case, protocol, weights = self.case, self.protocol, self.weights
        whole = {limit.structure: not limit.exclude_target for limit in protocol.limits}
        stated = {spare.structure: spare.weight for spare in protocol.spares}
        names = list(whole | stated)
        outside = {name: case.points(name, protocol.judge_on, protocol.targets) for name in names}
        limited_cc = sum(outside[name].volume_cc for name in whole)
        thinning = min(1.0, weights.organ_volumes * self.target_cc / max(limited_cc, 1e-9))
        found, in_all = [], sum(stated.get(name, 1.0) for name in names)
        for name in names:
            points = (
                case.points(name, protocol.judge_on) if whole.get(name, True) else outside[name]
            )
            price = protocol.objective.sparing * weights.organ_price * thinning * (name in whole)
            price += weights.spare_price * stated.get(name, 0) * self.target_cc / points.volume_cc
            alpha_beta, share = protocol.biology.alpha_beta_of(name), stated.get(name, 1.0) / in_all
            found.append(Spared(points, outside[name], alpha_beta, price, share))
        near = (self._distance_mm > 0) & (self._distance_mm < weights.ring_mm)
        ring = Points(case.dose_grid, np.flatnonzero(near))
        return found or [Spared(ring, ring, protocol.biology.alpha_beta, 0.0, 1.0)] * bool(
            len(ring)
        )

    def _voxel_factors(self) -> list[tuple[Influence, Floats]]:
        """For each matrix, every voxel's factors for cost, organ cost, target dose and height."""
        case, biology, weights = self.case, self.protocol.biology, self.weights
        grid, emphasis, distance = case.dose_grid, self.protocol.objective, self._distance_mm
        matrices = [case.influence, *([case.let_influence] if biology.needs_let else [])]
        factors = np.zeros((len(matrices), *grid.shape, 4), np.float32)
        price = (
            emphasis.conformity * weights.ring_price * np.maximum(1 - distance / weights.ring_mm, 0)
        )
        price += emphasis.sparing * weights.tissue_price
        factors[0, ..., 0] = np.where(distance > 0, price, 0) * (biology.rbe * grid.voxel_cc)
        for organ in self.spared:
            priced = _spread(grid, organ.priced) * (organ.price * organ.points.grid.voxel_cc)
            mean = _spread(grid, organ.points) * (organ.share / len(organ.points))
            for own, factor in zip(
                factors, biology.coefficients(organ.alpha_beta)[0], strict=False
            ):
                own[..., 0] += factor * priced
                own[..., 1] += factor * mean
        errors = self.protocol.robustness
        reach_mm = errors.setup_mm + max(grid.spacing_mm) if errors and errors.optimise else 0
        factors[0, ..., 2] = distance <= reach_mm
        factors[0, ..., 3] = factors[0, ..., 2] * grid.z[:, None, None]
        return [(m, own.reshape(-1, 4)) for m, own in zip(matrices, factors, strict=True) if m]

    def _read(self, matrices: list[tuple[Influence, Floats]], beam: int) -> None:
        columns, biology = self.case.spots.of_beams((beam,)), self.protocol.biology
        reached, sums = np.zeros(self.case.dose_grid.size, bool), []
        for influence, factors in matrices:
            pieces = (piece for _, piece in influence.pieces(columns))
            parts = (sparse.column_sums(piece, factors, reached) for piece in pieces)
            sums.append(np.concatenate([np.empty((0, 5)), *parts]))
        cost, organ_cost, target_dose, moment, _ = np.sum(sums, axis=0).T
        smoothing = self.weights.smoothing * (self.protocol.judge_on == "patient")
        ridge = smoothing * biology.rbe**2 * self.case.dose_grid.voxel_cc * sums[0][:, 4]
        height = moment / np.where(target_dose > 0, target_dose, 1)
        least, most = (bound[columns] / PROTONS_PER_WEIGHT for bound in self._bounds)
        self._reached[beam] = [reached[voxels] for voxels in self._target_voxels]
        self._terms[beam] = SpotTerms(cost, ridge, organ_cost, target_dose, height, least, most)

    def read(self, beams: Iterable[int]) -> None:
        """One pass over these beams' matrices, for `of_beam` and `reached`."""
        thread_map(partial(self._read, self._voxel_factors()), beams)

    def of_beam(self, beam: int) -> SpotTerms:
        return self._terms[beam]

    def reached(self, beams: Sequence[int]) -> list[Mask]:
        """For each target, the points that get dose from any of these beams."""
        return [
            np.logical_or.reduce(own)
            for own in zip(*map(self._reached.__getitem__, beams), strict=True)
        ]
