"""The dose-influence matrix, read from its files a piece at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csc_array, hstack

from dicom_bridge.arrays import Floats, Indices, keep_rows
from dicom_bridge.errors import InputError
from dicom_bridge.grid import Grid
from importers.decoding import reading
from importers.mat.values import SparseColumns

# Small enough for a piece to stay in the processor's cache over the few passes made on it.
_PIECE_ENTRIES = 1 << 20
# Reading through a gap this short is quicker than seeking past it.
_GAP_ENTRIES = 1 << 14


def matrad_numbers(voxels: Indices, grid: Grid) -> Indices:
    """Our voxel numbers as matRad's, from 0: there y runs fastest, then x, then z."""
    k, j, i = np.unravel_index(voxels, grid.shape)
    return (k * len(grid.x) + i) * len(grid.y) + j


def our_numbers(matrad_voxels: Indices, grid: Grid) -> Indices:
    k, i, j = np.unravel_index(matrad_voxels, (len(grid.z), len(grid.x), len(grid.y)))
    return np.ravel_multi_index((k, j, i), grid.shape)


@dataclass(frozen=True, eq=False)
class Block:
    """One file's matrix."""

    path: Path
    matrix: SparseColumns

    def __post_init__(self) -> None:
        starts, matrix = self.matrix.starts.astype(np.int64), self.matrix
        stored = min(len(matrix.rows), len(matrix.values))
        in_order = len(starts) == matrix.shape[1] + 1 and starts[0] == 0 and starts[-1] <= stored
        lengths = np.diff(starts)
        if not in_order or (lengths < 0).any() or (lengths > matrix.shape[0]).any():
            raise ValueError("the column pointers of dij.physicalDose are inconsistent")

    def columns(self, start: int, stop: int) -> csc_array:
        """Consecutive columns, checked."""
        starts = self.matrix.starts[start : stop + 1].astype(np.int64)
        entries = slice(int(starts[0]), int(starts[-1]))
        rows, values = self.matrix.rows[entries], self.matrix.values[entries]
        if rows.size and not 0 <= rows.min() <= rows.max() < self.matrix.shape[0]:
            raise ValueError("dij.physicalDose has an entry outside its rows")
        if values.size and not 0 <= values.min() <= values.max() < np.inf:
            place = np.flatnonzero(~((values >= 0) & (values < np.inf)))[0]
            column = start + np.searchsorted(starts - starts[0], place, side="right")
            found = "a negative entry" if values[place] < 0 else "a NaN or infinite entry"
            raise InputError(
                f"dij.physicalDose has {found} ({values[place]:g}) in column {column}. "
                "Dose must be finite and not negative: compute the matrix again."
            )
        if values.dtype != np.float32:
            values = values.astype(np.float64, copy=False)
        parts = values, rows.astype(np.int32, copy=False), (starts - starts[0]).astype(np.int32)
        return csc_array(parts, shape=(self.matrix.shape[0], stop - start))

    def pieces(self, columns: Indices) -> Iterator[tuple[Indices, csc_array]]:
        """The ascending `columns`, in groups that are each read at once."""
        starts = self.matrix.starts.astype(np.int64)
        far = starts[columns[1:]] - starts[columns[:-1] + 1] > _GAP_ENTRIES
        full = np.diff(starts[columns] // _PIECE_ENTRIES) > 0
        with reading(self.path):
            for group in np.split(columns, np.flatnonzero(far | full) + 1) if len(columns) else []:
                piece = self.columns(group[0], group[-1] + 1)
                yield group, piece if len(group) == piece.shape[1] else piece[:, group - group[0]]


class FileInfluence:
    """The files' matrices side by side. See `dicom_bridge.case.Influence`."""

    def __init__(self, blocks: list[Block], grid: Grid) -> None:
        self._blocks, self._grid = blocks, grid

    def _pieces(self, columns: Indices) -> Iterator[tuple[Indices, csc_array]]:
        offset = 0
        for block in self._blocks:
            end = offset + block.matrix.shape[1]
            for group, piece in block.pieces(
                columns[(columns >= offset) & (columns < end)] - offset
            ):
                yield group + offset, piece
            offset = end

    def pieces(self, columns: Indices) -> Iterator[tuple[Indices, csc_array]]:
        voxels = our_numbers(np.arange(self._grid.size), self._grid).astype(np.int32)
        for group, piece in self._pieces(columns):
            parts = piece.data, voxels.take(piece.indices, mode="clip"), piece.indptr
            yield group, csc_array(parts, shape=piece.shape)

    def extract(self, columns: Indices, voxels: Indices, price: Floats) -> tuple[csc_array, Floats]:
        place = np.full(self._grid.size, -1, np.int32)
        place[matrad_numbers(voxels, self._grid)] = np.arange(len(voxels))
        price = price.transpose(0, 2, 1).astype(np.float32).ravel()
        kept, costs = [], []
        for _, piece in self._pieces(columns):
            piece.data = piece.data.astype(np.float32, copy=False)
            costs.append(piece.T @ price)
            kept.append(keep_rows(piece, place, len(voxels)))
        return hstack(kept, format="csc"), np.concatenate(costs).astype(float)

    def dose(self, weights: Floats) -> Floats:
        dose = np.zeros(self._grid.size)
        for group, piece in self._pieces(np.flatnonzero(weights)):
            np.add.at(
                dose, piece.indices, piece.data * weights[group].repeat(np.diff(piece.indptr))
            )
        nz, ny, nx = self._grid.shape
        return np.ascontiguousarray(dose.reshape(nz, nx, ny).transpose(0, 2, 1))

    def check(self, columns: Indices) -> None:
        """Read the columns, for the sake of the checks made on reading."""
        for _ in self._pieces(columns):
            pass
