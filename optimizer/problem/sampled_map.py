"""The map from a plan's weights, through the dose grid, to the problem's rows.

Each beam's matrix gives its dose on the dose grid, and cubic interpolation gives that at the rows'
points. An estimated scenario only moves the points, for each beam by itself. So a held map keeps
the matrix once, in the voxels that some point needs, however many scenarios there are.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import block_diag, csc_array, hstack

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.dose.uncertainty import Uncertainty
from dicom_bridge.plan.case import Influence
from optimizer.problem.roughness import Roughness
from optimizer.problem.rows import Lookup
from optimizer.problem.source import Source, Taps


class _Held:
    def __init__(self, sources: list[Source], groups: list[Indices], rows: int) -> None:
        """`groups` are each beam's places among the columns."""
        self._sources, self._groups, self._rows = sources, groups, rows
        self._order = np.argsort(np.concatenate(groups))
        self.entries = sum(source.entries for source in sources)
        self.is_explicit = not any(source.is_sharpened for source in sources)
        self.roughness = csc_array((0, len(self._order)), dtype=np.float32)

    def forward(self, weights: Floats) -> Floats:
        values, by_beam = np.zeros(self._rows, np.float32), [weights[own] for own in self._groups]
        for source in self._sources:
            source.forward(by_beam, values)
        return values

    def backward(self, values: Floats) -> Floats:
        parts = [np.concatenate(list(source.backward(values))) for source in self._sources]
        return sum(parts[1:], parts[0])[self._order]

    def explicit(self, rows: Indices) -> csc_array:
        place_of = np.full(self._rows, -1)
        place_of[rows] = np.arange(len(rows))
        by_beam = zip(*(own.explicit(place_of, len(rows)) for own in self._sources), strict=True)
        matrix = hstack([sum(parts[1:], parts[0]) for parts in by_beam], format="csc")
        return matrix if (np.diff(self._order) > 0).all() else matrix[:, self._order]


class SampledMap:
    """`columns` are the plan's spots among the case's, beam after beam."""

    def __init__(
        self,
        uncertainty: Uncertainty,
        lookups: Sequence[Lookup],
        columns: Indices,
        roughness: Roughness | None,
    ) -> None:
        self._uncertainty, self._columns, self._roughness = uncertainty, columns, roughness
        self._beam = uncertainty.case.spots.beam[columns]
        self._rows = sum(len(lookup.rows) for lookup in lookups)
        self._by_matrix: dict[Influence, list[tuple[Lookup, float]]] = {}
        for lookup in lookups:
            for of_let, factor in zip((False, True), lookup.mix, strict=True):
                if factor:
                    matrix = uncertainty.influence(lookup.scenario, of_let)
                    self._by_matrix.setdefault(matrix, []).append((lookup, factor))

    @property
    def parts(self) -> Sequence[Indices]:
        return np.split(np.arange(len(self._beam)), np.flatnonzero(np.diff(self._beam)) + 1)

    def _taps(self, influence: Influence, beam: int | None) -> Taps:
        """A beam's own, or those of all beams together."""
        errors, found = self._uncertainty, []
        for lookup, factor in self._by_matrix[influence]:
            if errors.is_estimated(lookup.scenario) == (beam is not None):
                points_mm = lookup.points_mm
                if beam is not None:
                    points_mm = errors.stand_ins(beam, lookup.scenario, points_mm)
                found.append((lookup.rows, points_mm, factor))
        peaks = errors.peaks(beam, influence) if found and beam is not None else None
        return Taps.join(errors.case.dose_grid, found, peaks)

    def _bends(self, roughness: Roughness, beam: int, spots: int) -> Taps:
        case = self._uncertainty.case
        stencil = roughness.stencil(case.beams[beam], spots)
        return Taps.join(case.dose_grid, ((np.arange(len(mm)), mm, by) for mm, by in stencil))

    def hold(self, columns: Indices, with_roughness: bool = False) -> _Held:
        beams, ascending = (
            np.unique(self._beam[columns]).tolist(),
            np.argsort(self._columns[columns]),
        )
        groups = [ascending[self._beam[columns[ascending]] == beam] for beam in beams]
        bends = []
        if with_roughness and self._roughness:
            counts = zip(beams, map(len, groups), strict=True)
            bends = [self._bends(self._roughness, *own) for own in counts]
        sources = [
            Source(
                influence,
                self._uncertainty.case.dose_grid,
                [self._columns[columns[group]] for group in groups],
                self._taps(influence, None),
                [self._taps(influence, beam) for beam in beams],
                bends if influence is self._uncertainty.case.influence else [],
            )
            for influence in self._by_matrix
        ]
        held = _Held(sources, groups, self._rows)
        if bends and self._roughness:
            blocks, spots = [], self._uncertainty.case.spots
            for group, (matrix, sizes) in zip(groups, sources[0].bends(), strict=True):
                order = np.argsort(group)  # the caller's, in which the factor stays narrow
                own = self._columns[columns[group[order]]]
                blocks.append(self._roughness.matrix(matrix[:, order], sizes[order], spots, own))
            order = np.argsort(np.concatenate([np.sort(group) for group in groups]))
            held.roughness = csc_array(block_diag(blocks, format="csr")[order][:, order])
        return held
