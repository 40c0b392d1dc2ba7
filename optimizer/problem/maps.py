"""The dose model as a linear map from one beam's weights to the problem's rows.

Where the pencil beam is near the matrix, the map is the pencil beam alone, and the residual enters
the problem as an offset that is renewed now and then. Otherwise the matrix is held in memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array, hstack

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.compiled import kernel
from dicom_bridge.dose.model import DoseModel, ResidualBox
from dicom_bridge.dose.pencil import Stencils, add_values, cropped
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.dose.table import Factors, TableProducts
from dicom_bridge.geometry import cubic
from optimizer.problem.problem import DoseMap
from optimizer.problem.rows import Lookup


@kernel
def _selected(stencils: Stencils, position: Indices) -> Stencils:
    numbers, places = np.empty_like(stencils.numbers), np.empty_like(stencils.places)
    gains, count = np.empty_like(stencils.gains), 0
    for n in range(len(numbers)):
        numbers[count], gains[count] = position[stencils.numbers[n]], stencils.gains[n]
        for axis in range(3):
            places[count, axis] = stencils.places[n, axis]
        count += numbers[count] >= 0
    return Stencils(numbers[:count], places[:count], gains[:count])


@kernel
def _spread_values(
    shape: tuple[int, int, int], stencils: Stencils, is_spline: bool, rows: Floats
) -> Floats:
    volume = np.zeros(shape, np.float32)
    values = np.empty(len(stencils.numbers), np.float32)
    for n in range(len(values)):
        values[n] = stencils.gains[n] * rows[np.uint32(stencils.numbers[n])]
    cubic.spread(volume, stencils.places, values, is_spline)
    return volume


class PencilMap:
    def __init__(self, factors: Factors, stencils: Stencils, spot_count: int) -> None:
        self._factors, self._stencils = cropped(factors, stencils)
        self._products = TableProducts(self._factors, self._stencils.places)
        self._spot_count = spot_count

    def add_to(self, rows: Floats, weights: Floats) -> None:
        add_values(self._products.table(weights), self._stencils, True, rows)

    def transposed(self, rows: Floats) -> Floats:
        table = _spread_values(self._products.shape, self._stencils, True, rows)
        return self._products.transposed(table, self._spot_count)

    def select(self, position: Indices, is_open: Mask) -> DoseMap:
        stencils = _selected(self._stencils, position)
        return PencilMap(self._factors.of_spots(is_open), stencils, self._spot_count)


@dataclass(frozen=True, eq=False)
class ResidualMap:
    """The interpolated difference between a matrix and the pencil beam, which both map to the
    voxels of `box`."""

    box: ResidualBox
    matrix: csc_array
    pencil: PencilMap | None
    stencils: Stencils

    def add_to(self, rows: Floats, weights: Floats) -> None:
        residual = self.matrix @ weights
        if self.pencil:
            self.pencil.add_to(residual, -weights)
        add_values(self.box.padded(residual), self.stencils, False, rows)

    def transposed(self, rows: Floats) -> Floats:
        nz, ny, nx = (length + 2 * cubic.PAD for length in self.box.grid.shape)
        residual = self.box.transposed(_spread_values((nz, ny, nx), self.stencils, False, rows))
        slopes = residual @ self.matrix
        return slopes - self.pencil.transposed(residual) if self.pencil else slopes

    def select(self, position: Indices, is_open: Mask) -> DoseMap:
        return replace(self, stencils=_selected(self.stencils, position))


@dataclass(frozen=True, eq=False)
class SumMap:
    parts: Sequence[DoseMap]
    spots: int

    def add_to(self, rows: Floats, weights: Floats) -> None:
        for part in self.parts:
            part.add_to(rows, weights)

    def transposed(self, rows: Floats) -> Floats:
        return sum((part.transposed(rows) for part in self.parts), np.zeros(self.spots, np.float32))

    def select(self, position: Indices, is_open: Mask) -> DoseMap:
        return SumMap([part.select(position, is_open) for part in self.parts], self.spots)


class BeamMaps:
    """Makes one beam's maps."""

    def __init__(self, model: DoseModel, beam: int) -> None:
        self._model, self._beam = model, model.beam(beam)
        self._held: dict[tuple[Scenario, bool], ResidualMap] = {}

    def _residual(self, scenario: Scenario, of_let: bool) -> ResidualMap:
        """As yet with no stencils."""
        if (scenario, of_let) not in self._held:
            model, beam, grid = self._model, self._beam, self._model.case.dose_grid
            pieces = model.influence(scenario, of_let).pieces(beam.columns)
            matrix = hstack([piece for _, piece in pieces], format="csc")
            reached = np.zeros(grid.shape, bool)
            reached.flat[matrix.indices] = True
            box = ResidualBox(model, reached)
            rows = box.voxels(matrix.indices, grid.shape).astype(np.int32)
            matrix = csc_array(
                (matrix.data, rows, matrix.indptr), (box.grid.size, len(beam.columns))
            )
            view, pencil = beam.view_of_box(box, scenario), beam.pencil
            at_voxels = None
            if pencil:
                stencils = pencil.stencils(view, of_let)
                at_voxels = PencilMap(pencil.factors, stencils, len(beam.columns))
            self._held[scenario, of_let] = ResidualMap(box, matrix, at_voxels, Stencils.join([]))
        return self._held[scenario, of_let]

    def map(self, lookups: Sequence[Lookup], depths_mm: Floats | None = None) -> DoseMap:
        """It saves time to give the nominal depth of each row, if that is known."""
        model, depths, pencil = self._model, self._beam.depths, self._beam.pencil
        in_table, in_residuals = list[Stencils](), dict[ResidualMap, list[Stencils]]()
        for rows, points_mm, scenario, mix in lookups if self._beam.columns.size else ():
            view = depths.view(points_mm, scenario, None if depths_mm is None else depths_mm[rows])
            for of_let, factor in ((False, mix[0]), (True, mix[1])):
                if factor and pencil:
                    index, places, gains = pencil.stencils(view, of_let)
                    in_table.append(Stencils(rows[index], places, np.float32(factor) * gains))
                if factor and not model.fits_well:
                    residual = self._residual(model.matrix_scenario(scenario), of_let)
                    is_mapped = model.is_estimated(scenario)
                    read_mm = depths.mapped(points_mm, view) if is_mapped else points_mm
                    places = cubic.places(residual.box.grid, read_mm)
                    stencils = Stencils(rows, places, np.full(len(rows), factor, np.float32))
                    in_residuals.setdefault(residual, []).append(
                        stencils.where(np.flatnonzero(places[:, 0] >= 0))
                    )
        parts: list[DoseMap] = []
        if pencil:
            parts.append(
                PencilMap(pencil.factors, Stencils.join(in_table), len(self._beam.columns))
            )
        parts += [
            replace(residual_map, stencils=Stencils.join(stencils))
            for residual_map, stencils in in_residuals.items()
        ]
        return parts[0] if len(parts) == 1 else SumMap(parts, len(self._beam.columns))
