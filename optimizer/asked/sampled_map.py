"""The map from a plan's weights, through the dose grid, to the problem's rows.

Each beam's matrix gives its dose on the dose grid, and cubic interpolation gives that at the rows'
points. An estimated scenario only moves the points, for each beam by itself. So a held map keeps
the matrix once, in the voxels that some point needs, however many scenarios there are.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag, csc_array, hstack

from dicom_bridge import cubic
from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.case import Influence
from dicom_bridge.sampling import places
from dicom_bridge.uncertainty import Uncertainty
from optimizer.asked import sparse
from optimizer.asked.roughness import Roughness
from optimizer.asked.rows import Lookup


@dataclass(frozen=True, eq=False)
class _Taps:
    """Each of `rows` takes its factor times the value at its place in the padded dose grid."""

    rows: Indices
    places: Floats
    factors: Floats

    @staticmethod
    def join(parts: Iterable[tuple[Indices, Floats, float]]) -> "_Taps":
        found = [(np.empty(0, int), np.empty((0, 3), np.float32), np.empty(0, np.float32))]
        found += [(rows, at, np.full(len(rows), by, np.float32)) for rows, at, by in parts]
        return _Taps(*map(np.concatenate, zip(*found, strict=True)))


class _Source:
    """What the rows take from one matrix: dose or LET, nominal or of an exported scenario."""

    def __init__(
        self,
        influence: Influence,
        shape: tuple[int, int, int],
        columns: list[Indices],
        shared: _Taps,
        own: list[_Taps],
        bends: list[_Taps],
    ) -> None:
        """The lists have an entry for each beam, and `shared` is for the beams' sum. `bends` are
        the rows of the roughness, if this is the matrix that has one."""
        self._shared, self._own, self._bends = shared, own, bends
        self._volume = np.zeros([length + 2 * cubic.PAD for length in shape], np.float32)
        needed = np.zeros(self._volume.shape, bool)
        for taps in (shared, *own, *bends):
            cubic.mark(needed, taps.places)
        self._padded = np.flatnonzero(needed)
        unpadded = np.subtract(np.unravel_index(self._padded, needed.shape), cubic.PAD)
        voxels = np.ravel_multi_index(tuple(unpadded), shape, mode="clip")
        support, self._slot = np.unique(voxels, return_inverse=True)
        self._size = len(support)
        slot_of = np.full(np.prod(shape), -1, np.int32)
        slot_of[support] = np.arange(self._size)
        self._matrices = [
            hstack(
                [
                    sparse.keep_rows(piece, slot_of, self._size)
                    for _, piece in influence.pieces(own)
                ],
                format="csc",
            )
            for own in columns
        ]
        self.entries = sum(matrix.nnz for matrix in self._matrices)

    def _gather(self, dose: Floats, taps: _Taps, values: Floats) -> None:
        if taps.rows.size:
            self._volume.ravel()[self._padded] = dose[self._slot]
            found = np.zeros(len(taps.rows), np.float32)
            cubic.gather(self._volume, taps.places, found)
            values[taps.rows] += taps.factors * found

    def _spread(self, values: Floats, taps: _Taps) -> Floats:
        if not taps.rows.size:
            return np.zeros(self._size, np.float32)
        flat = self._volume.ravel()
        flat[self._padded] = 0
        cubic.spread(self._volume, taps.places, taps.factors * values[taps.rows])
        return np.bincount(self._slot, flat[self._padded], self._size).astype(np.float32)

    def forward(self, weights: list[Floats], values: Floats) -> None:
        total = np.zeros(self._size, np.float32)
        for matrix, taps, own in zip(self._matrices, self._own, weights, strict=True):
            total += (dose := sparse.product(matrix, own))
            self._gather(dose, taps, values)
        self._gather(total, self._shared, values)

    def backward(self, values: Floats) -> Iterator[Floats]:
        shared = self._spread(values, self._shared)
        for matrix, taps in zip(self._matrices, self._own, strict=True):
            yield sparse.transposed_product(matrix, shared + self._spread(values, taps))

    def _interpolation(self, taps: _Taps, place_of: Indices, count: int) -> csc_array:
        """From the support's voxels to the rows that have a place."""
        chosen = np.flatnonzero(place_of[taps.rows] >= 0)
        voxels, weights = cubic.stencils(self._volume.shape, taps.places[chosen])
        slot_of = np.zeros(self._volume.size, np.int32)
        slot_of[self._padded] = self._slot
        tap, _ = used = np.nonzero(weights)
        entries = place_of[taps.rows[chosen]][tap].astype(np.int32), slot_of[voxels[used]]
        values = weights[used] * taps.factors[chosen][tap]
        return csc_array((values, entries), shape=(count, self._size))

    def explicit(self, place_of: Indices, count: int) -> Iterator[csc_array]:
        shared = self._interpolation(self._shared, place_of, count)
        for matrix, taps in zip(self._matrices, self._own, strict=True):
            own = shared + self._interpolation(taps, place_of, count) if taps.rows.size else shared
            yield sparse.matrix_product(own, matrix)

    def bends(self) -> Iterator[tuple[csc_array, Floats]]:
        """For each beam: the matrix of its bends, and the norms of its own columns."""
        for matrix, taps in zip(self._matrices, self._bends, strict=True):
            count = len(taps.rows) // 3
            stencil = self._interpolation(taps, np.arange(count), count)
            squares = csc_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
            sizes = np.sqrt(sparse.transposed_product(squares, np.ones(self._size, np.float32)))
            yield sparse.matrix_product(stencil, matrix), sizes


class _Held:
    def __init__(self, sources: list[_Source], groups: list[Indices], rows: int) -> None:
        """`groups` are each beam's places among the columns."""
        self._sources, self._groups, self._rows = sources, groups, rows
        self._order = np.argsort(np.concatenate(groups))
        self.entries = sum(source.entries for source in sources)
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

    def _taps(self, lookups: list[tuple[Lookup, float]], beam: int | None) -> _Taps:
        """A beam's own, or those of all beams together."""
        errors, found = self._uncertainty, []
        for lookup, factor in lookups:
            if errors.is_estimated(lookup.scenario) == (beam is not None):
                points_mm = lookup.points_mm
                if beam is not None:
                    points_mm = errors.stand_ins(beam, lookup.scenario, points_mm)
                found.append((lookup.rows, places(errors.case.dose_grid, points_mm), factor))
        return _Taps.join(found)

    def _bends(self, roughness: Roughness, beam: int, spots: int) -> _Taps:
        case = self._uncertainty.case
        stencil = roughness.stencil(case.beams[beam], spots)
        return _Taps.join(
            (np.arange(len(mm)), places(case.dose_grid, mm), by) for mm, by in stencil
        )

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
            _Source(
                influence,
                self._uncertainty.case.dose_grid.shape,
                [self._columns[columns[group]] for group in groups],
                self._taps(lookups, None),
                [self._taps(lookups, beam) for beam in beams],
                bends if influence is self._uncertainty.case.influence else [],
            )
            for influence, lookups in self._by_matrix.items()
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
