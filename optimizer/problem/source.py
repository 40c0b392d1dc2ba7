"""One of the case's matrices, held for some spots, and read at points by interpolation."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, hstack

from dicom_bridge.anatomy.sampling import places
from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.dose.peaks import BeamPeaks, SpotPeaks
from dicom_bridge.geometry import cubic
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.case import Influence
from optimizer.problem import sparse


@dataclass(frozen=True, eq=False)
class Taps:
    """Each of `rows` takes its factor times the value at its place in the padded dose grid."""

    rows: Indices
    places: Floats
    factors: Floats
    peaks: BeamPeaks | None
    in_peaks: Floats  # the same places, in their volume

    @staticmethod
    def join(
        grid: Grid, parts: Iterable[tuple[Indices, Floats, float]], peaks: BeamPeaks | None = None
    ) -> "Taps":
        """From rows, their points and a factor."""
        own = [(np.empty(0, int), np.empty((0, 3)), 0.0), *parts]
        found = [(rows, mm, np.full(len(rows), by, np.float32)) for rows, mm, by in own]
        rows, mm, factors = map(np.concatenate, zip(*found, strict=True))
        return Taps(rows, places(grid, mm), factors, peaks, peaks.places(mm) if peaks else mm[:0])


@dataclass(frozen=True, eq=False)
class _Sharpening:
    """A beam's fitted peaks, and the places in their volume of its taps and of the held voxels."""

    spots: SpotPeaks
    taps: Floats
    voxels: Floats

    def forward(self, weights: Floats, dose: Floats, at_taps: Floats) -> None:
        """Take the peaks out of the voxels' dose, and add them at the taps."""
        volume = self.spots.volume(weights)
        cubic.gather(volume, self.taps, at_taps)
        cubic.gather(-volume, self.voxels, dose)

    def backward(self, dose: Floats, at_taps: Floats) -> Floats:
        volume = np.zeros(self.spots.shape, np.float32)
        cubic.spread(volume, self.taps, at_taps)
        cubic.spread(volume, self.voxels, -dose)
        return self.spots.transposed(volume)


class Source:
    """What the rows take from one matrix: dose or LET, nominal or of an exported scenario."""

    def __init__(
        self,
        influence: Influence,
        grid: Grid,
        columns: list[Indices],
        shared: Taps,
        own: list[Taps],
        bends: list[Taps],
    ) -> None:
        """The lists have an entry for each beam, and `shared` is for the beams' sum. `bends` are
        the rows of the roughness, if this is the matrix that has one."""
        self._shared, self._own, self._bends = shared, own, bends
        shape = grid.shape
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
        support_mm = grid.points_mm(support)
        self._sharpenings = [
            _Sharpening(taps.peaks.of(spots), taps.in_peaks, taps.peaks.places(support_mm))
            if taps.peaks
            else None
            for taps, spots in zip(own, columns, strict=True)
        ]
        self.is_sharpened = any(self._sharpenings)

    def _gather(self, dose: Floats, taps: Taps, at_taps: Floats) -> Floats:
        if taps.rows.size:
            self._volume.ravel()[self._padded] = dose[self._slot]
            cubic.gather(self._volume, taps.places, at_taps)
        return taps.factors * at_taps

    def _spread(self, at_taps: Floats, taps: Taps) -> Floats:
        if not taps.rows.size:
            return np.zeros(self._size, np.float32)
        flat = self._volume.ravel()
        flat[self._padded] = 0
        cubic.spread(self._volume, taps.places, at_taps)
        return np.bincount(self._slot, flat[self._padded], self._size).astype(np.float32)

    def forward(self, weights: list[Floats], values: Floats) -> None:
        total, shared = np.zeros(self._size, np.float32), self._shared
        beams = zip(self._matrices, self._own, self._sharpenings, weights, strict=True)
        for matrix, taps, sharpening, own in beams:
            dose, at_taps = sparse.product(matrix, own), np.zeros_like(taps.factors)
            total += dose
            if sharpening:
                sharpening.forward(own, dose, at_taps)
            values[taps.rows] += self._gather(dose, taps, at_taps)
        values[shared.rows] += self._gather(total, shared, np.zeros_like(shared.factors))

    def backward(self, values: Floats) -> Iterator[Floats]:
        shared = self._spread(self._shared.factors * values[self._shared.rows], self._shared)
        for matrix, taps, sharpening in zip(
            self._matrices, self._own, self._sharpenings, strict=True
        ):
            at_taps = taps.factors * values[taps.rows]
            dose = self._spread(at_taps, taps)
            slopes = sparse.transposed_product(matrix, shared + dose)
            yield slopes + sharpening.backward(dose, at_taps) if sharpening else slopes

    def _interpolation(self, taps: Taps, place_of: Indices, count: int) -> csc_array:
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
