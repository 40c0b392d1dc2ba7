"""The one dose model. A beam's dose at any point, in any scenario, is

    the pencil beam at the point  +  the interpolated residual, matrix - pencil beam.

At the matrix's voxels that is the matrix. With no matrix there is no residual. In a scenario that
has no matrix of its own, the nominal residual is read at the mapped point.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from dicom_bridge.anatomy.structures import union_mask
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.dose.calibration import calibrate, trace
from dicom_bridge.dose.case import Case, Influence
from dicom_bridge.dose.depth import BeamDepths, View
from dicom_bridge.dose.kernels import kernels_of
from dicom_bridge.dose.pencil import PencilBeam
from dicom_bridge.dose.scenarios import NOMINAL, Scenario, by_range_error
from dicom_bridge.dose.settings import Robustness
from dicom_bridge.errors import InputError
from dicom_bridge.geometry import cubic
from dicom_bridge.geometry.masks import box_round, continuation, grown

ScenarioSource = Literal["export", "estimate", "computed"]
Kinds = tuple[bool, ...]  # for each: physical dose times LET, or else the dose itself

_USELESS_MISFIT = 0.4  # a pencil beam that is farther from the matrix sharpens nothing
_NEAR_MISFIT = 0.15
_SKIN_VOXELS = 2  # as far as the residual's interpolation reads
_FEWEST_SHIFTS_AT_ONCE = 4  # fewer are read faster one by one


class TracedBeam:
    """`pencil` is None if no pencil beam fits the matrix."""

    def __init__(self, model: "DoseModel", beam: int) -> None:
        case, calibration = model.case, model.calibration
        self.columns = case.spots.of_beams((beam,))
        self.depths: BeamDepths = calibration.depths.get(beam) or trace(
            case, calibration.medium, beam
        )
        self._in_box: tuple[tuple[slice, ...], Floats] | None = None  # see `view_of_box`
        self.pencil: PencilBeam | None = None
        if self.columns.size and calibration.misfit < _USELESS_MISFIT:
            spots_mm = case.spots.positions_mm(self.columns)
            skin_mm = self.depths.skin_mm(spots_mm)
            kernels, layers = kernels_of(calibration.kernels, case.spots, self.columns, skin_mm)
            if any(kernel.dose.any() for kernel in kernels):
                widening = partial(self.depths.magnification, spots_mm)
                self.pencil = PencilBeam(spots_mm, layers, kernels, widening, case.has_let)

    def view_of_box(self, box: "ResidualBox", scenario: Scenario) -> View:
        """Of all its voxels. Each set of weights has a box of its own, which mostly lies in an
        earlier one, so the depths in that one are kept."""
        points_mm, known = box.grid.all_points_mm(), self._in_box
        if known and (part := box.within(known[0])):
            depths_mm = known[1][part]
        else:
            depths_mm = self.depths.at(points_mm).reshape(box.grid.shape)
            self._in_box = box.box, depths_mm
        return self.depths.view(points_mm, scenario, depths_mm.ravel())


class ResidualBox:
    """The box of the dose grid round a matrix's entries, where its residual is known.

    Outside the body a matrix is zero because nothing was computed there. So just outside, the
    residual is continued from the nearest voxel inside.
    """

    def __init__(self, model: "DoseModel", reached: Mask) -> None:
        grid, (outside, inside) = model.case.dose_grid, model.skin
        self.box = box_round(reached, cubic.PAD + 1)
        self.grid = grid.part(self.box)
        is_wanted = ~reached.ravel()[outside] & reached.ravel()[inside]
        self.continued, self.sources = (
            self.voxels(skin_voxels[is_wanted], grid.shape) for skin_voxels in model.skin
        )

    def within(self, outer: tuple[slice, ...]) -> tuple[slice, ...] | None:
        """This box as a part of another, if it lies inside that."""
        pairs = list(zip(self.box, outer, strict=True))
        if any(inner.start < around.start or inner.stop > around.stop for inner, around in pairs):
            return None
        return tuple(
            slice(inner.start - around.start, inner.stop - around.start) for inner, around in pairs
        )

    def voxels(self, numbers: Indices, shape: tuple[int, ...]) -> Indices:
        """Voxel numbers of the whole grid, as those of the box."""
        indices = zip(np.unravel_index(numbers, shape), self.box, strict=True)
        return np.ravel_multi_index(
            [index - part.start for index, part in indices], self.grid.shape
        )

    def padded(self, residual: Floats) -> Floats:
        """From a value for each voxel, which it overwrites."""
        residual[self.continued] = residual[self.sources]
        return cubic.padded(residual.reshape(self.grid.shape))

    def transposed(self, padded: Floats) -> Floats:
        """The transpose of `padded`."""
        for axis in range(3):
            along = np.moveaxis(padded, axis, 0)
            along[cubic.PAD] += along[: cubic.PAD].sum(axis=0)
            along[-cubic.PAD - 1] += along[-cubic.PAD :].sum(axis=0)
        residual = padded[(slice(cubic.PAD, -cubic.PAD),) * 3].flatten()
        np.add.at(residual, self.sources, residual[self.continued])
        residual[self.continued] = 0
        return residual


def _skin(case: Case) -> tuple[Indices, Indices]:
    """The dose grid's voxels in which a matrix may be zero although there is dose, and for each
    the nearest in which it cannot. They lie just outside the contours, or on their surface:
    another program may fill contours a voxel less far, and matRad's rays miss some of the skin."""
    anatomy = case.planned_anatomy
    outlines = anatomy.body_outlines or anatomy.tissue
    inside = union_mask([*outlines, *anatomy.drawn], case.dose_grid)
    return continuation(~grown(~inside, 1), _SKIN_VOXELS)


class DoseModel:
    """With no `asked`, the errors are the default ones, if they can be had at all."""

    def __init__(self, case: Case, asked: Robustness | None) -> None:
        self.case, wanted = case, asked or Robustness()
        errors = wanted.errors
        self._exported = {exported.scenario: exported for exported in case.scenarios}
        is_estimated = wanted.source == "estimate" or wanted.scenarios == "combined"
        if is_estimated or (not asked and set(self._exported) != set(errors)):
            self._exported = {}
        self.source: ScenarioSource = (
            "export" if self._exported else "estimate" if case.influence else "computed"
        )
        self.scenarios = (NOMINAL, *(self._exported or (errors if case.anatomy.ct else ())))
        inputs = case.media(), case.beams, case.spots, case.base_data, case.dose_settings.lateral
        self.calibration, self._beams = case.remembered(
            "beam models", inputs, lambda: (calibrate(case), dict[int, TracedBeam]())
        )
        self.skin = _skin(case) if case.influence else (np.empty(0, int),) * 2

    def beam(self, number: int) -> TracedBeam:
        if number not in self._beams:
            self._beams[number] = TracedBeam(self, number)
        return self._beams[number]

    @property
    def fits_well(self) -> bool:
        """Whether the residual is a small part of the dose."""
        return self.calibration.misfit <= _NEAR_MISFIT

    def matrix_scenario(self, scenario: Scenario) -> Scenario:
        """The one whose matrix gives this scenario's residual."""
        return scenario if scenario in self._exported else NOMINAL

    def is_estimated(self, scenario: Scenario) -> bool:
        return self.case.influence is not None and self.matrix_scenario(scenario) != scenario

    def influence(self, scenario: Scenario, of_let: bool) -> Influence:
        holder = self._exported.get(scenario) or self.case
        matrix = holder.let_influence if of_let else holder.influence
        if matrix is None:
            raise InputError(
                f"dij.mLETDose has no matrix for the scenario {scenario}, which a variable RBE "
                'needs. Compute LET in all scenarios, or set source = "estimate" in [robustness].'
            )
        return matrix


class BeamDose:
    """What one beam gives with some weights, which have an entry for every spot of the case."""

    def __init__(self, model: DoseModel, beam: int, weights: Floats) -> None:
        self._model, self._beam = model, model.beam(beam)
        self._weights, pencil = weights[self._beam.columns], self._beam.pencil
        self._table = pencil.table(self._weights) if pencil else None
        self._matrix_doses: dict[tuple[Scenario, bool], tuple[ResidualBox, Floats]] = {}
        self._residuals: dict[tuple[Scenario, bool], Floats] = {}

    def _pencil(self, view: View, of_let: bool, count: int) -> Floats:
        if self._beam.pencil is None or self._table is None:
            return np.zeros(count, np.float32)
        return self._beam.pencil.read(self._table, view, of_let, count)

    def _shifted_pencil(
        self, view: View, scenarios: Sequence[Scenario], of_let: bool, count: int
    ) -> Floats:
        """A row for each scenario's shift. The view has their range error."""
        depths, pencil = self._beam.depths, self._beam.pencil
        if pencil and self._table is not None and len(scenarios) >= _FEWEST_SHIFTS_AT_ONCE:
            shifts = depths.shifts(np.array([scenario.shift_mm for scenario in scenarios]))
            return pencil.read_shifted(self._table, view, shifts, of_let, count)
        views = (depths.under(Scenario(scenario.shift_mm), view) for scenario in scenarios)
        return np.array([self._pencil(shifted, of_let, count) for shifted in views])

    def matrix_dose(self, scenario: Scenario, of_let: bool) -> tuple[ResidualBox, Floats]:
        if (scenario, of_let) not in self._matrix_doses:
            weights = np.zeros(len(self._model.case.spots))
            weights[self._beam.columns] = self._weights
            dose = self._model.influence(scenario, of_let).dose(weights)
            box = ResidualBox(self._model, dose != 0)
            self._matrix_doses[scenario, of_let] = box, dose[box.box].astype(np.float32)
        return self._matrix_doses[scenario, of_let]

    def _residual(self, scenario: Scenario, of_let: bool) -> tuple[ResidualBox, Floats]:
        of_matrix = self._model.matrix_scenario(scenario)
        box, dose = self.matrix_dose(of_matrix, of_let)
        if (of_matrix, of_let) not in self._residuals:
            view = self._beam.view_of_box(box, of_matrix)
            residual = dose.ravel() - self._pencil(view, of_let, dose.size)
            self._residuals[of_matrix, of_let] = box.padded(residual)
        return box, self._residuals[of_matrix, of_let]

    def at(
        self, points_mm: Floats, scenarios: Sequence[Scenario], kinds: Kinds, with_residual: bool
    ) -> Floats:
        """By scenario, kind and point. With the residual, a value may be slightly negative."""
        depths, count = self._beam.depths, len(points_mm)
        nominal, doses = depths.view(points_mm), np.empty((len(scenarios), len(kinds), count), "f4")
        for range_error, numbers in by_range_error(scenarios).items():
            view, shifted = depths.under(range_error, nominal), [scenarios[k] for k in numbers]
            for kind, of_let in enumerate(kinds):
                doses[numbers, kind] = self._shifted_pencil(view, shifted, of_let, count)
        for rows, scenario in zip(doses, scenarios, strict=True) if with_residual else ():
            read_mm = points_mm
            if self._model.is_estimated(scenario):
                read_mm = depths.mapped(points_mm, depths.under(scenario, nominal))
            self._add_residual(rows, read_mm, scenario, kinds)
        return doses

    def _add_residual(
        self, rows: Floats, read_mm: Floats, scenario: Scenario, kinds: Kinds
    ) -> None:
        """Beyond its box the matrix is zero. Beyond the dose grid, the pencil beam is all."""
        for values, of_let in zip(rows, kinds, strict=True):
            box, residual = self._residual(scenario, of_let)
            at = cubic.places(box.grid, read_mm)
            values += cubic.gather(residual, at, False)
            if (beyond := np.flatnonzero((at[:, 0] < 0) & (values != 0))).size:
                on_grid = cubic.places(self._model.case.dose_grid, read_mm[beyond])
                values[beyond[on_grid[:, 0] >= 0]] = 0
