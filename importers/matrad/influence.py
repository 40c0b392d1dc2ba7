"""Influence matrices, read from their files a piece at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.compiled import kernel
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from importers.decoding import reading
from importers.mat.values import SparseColumns
from importers.matrad.layout import Layout, voxel_table

# Small enough for a piece to stay in the processor's cache while its reader works on it.
_PIECE_ENTRIES = 1 << 19
# Reading through a gap this short is quicker than seeking past it.
_GAP_ENTRIES = 1 << 12
_LARGEST = float(np.finfo(np.float32).max)


@kernel
def _translate(
    rows: Indices,
    values: Floats,
    sources: Indices,
    voxel_of_row: Indices,
    starts: Indices,
    voxels: Indices,
    doses: Floats,
) -> int:
    """Copy the columns that begin at `sources` to `starts`, with rows as voxel numbers.

    Returns the first column that has a row or a value which cannot be, or else -1.
    """
    last_row = np.uint64(len(voxel_of_row) - 1)
    for column in range(len(sources)):
        entries_of_column = slice(starts[column], starts[column + 1])
        source = slice(
            sources[column], sources[column] + entries_of_column.stop - entries_of_column.start
        )
        column_rows, column_values, column_voxels, column_doses = (
            rows[source],
            values[source],
            voxels[entries_of_column],
            doses[entries_of_column],
        )
        faults = 0
        for k in range(len(column_rows)):  # apart from the look-up, so that it vectorises
            value = column_values[k]
            faults += not (
                (np.uint64(column_rows[k]) <= last_row) & (value >= 0) & (value <= _LARGEST)
            )
            column_doses[k] = value
        if faults:
            return column
        for k in range(len(column_rows)):
            column_voxels[k] = voxel_of_row[np.uint64(column_rows[k])]
    return -1


@kernel
def _add_dose(
    starts: Indices, voxels: Indices, doses: Floats, weights: Floats, total: Floats
) -> None:
    for column in range(len(weights)):
        for k in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            total[np.uint32(voxels[k])] += weights[column] * doses[k]


def _as_either(vector: NDArray[Any], narrow: type, wide: type) -> NDArray[Any]:
    """Files hold any type in any byte order, and the kernel is compiled for each that it meets."""
    if vector.dtype == np.uint64:
        vector = vector.view(np.int64)
    return vector if vector.dtype == narrow else vector.astype(wide, copy=False)


@dataclass(frozen=True, eq=False)
class Block:
    """One matrix of one file."""

    path: Path
    name: str
    matrix: SparseColumns
    grid: Grid
    layout: Layout = Layout.MATRAD

    def __post_init__(self) -> None:
        starts, (rows, columns) = self.matrix.starts, self.matrix.shape
        if rows != self.grid.size:
            raise InputError(
                f"{self.name} has {rows:,} rows, but its dose grid has {self.grid.size:,} voxels."
            )
        stored = min(len(self.matrix.rows), len(self.matrix.values))
        in_order = len(starts) == columns + 1 and starts[0] == 0 and starts[-1] <= stored
        lengths = np.diff(starts)
        if not in_order or (lengths < 0).any() or (lengths > rows).any():
            raise ValueError(f"the column pointers of {self.name} are inconsistent")

    def read(self, columns: Indices, precision: type = np.float32) -> csc_array:
        """Ascending columns, checked. Rows are voxel numbers."""
        begins, ends = self.matrix.starts[columns], self.matrix.starts[columns + 1]
        starts = np.concatenate([[0], np.cumsum(ends - begins)]).astype(np.int32)
        voxels, doses = np.empty(starts[-1], np.int32), np.empty(starts[-1], precision)
        table = voxel_table(self.grid.shape, self.layout)
        is_apart = (begins[1:] - ends[:-1] > _GAP_ENTRIES) | (np.diff(begins // _PIECE_ENTRIES) > 0)
        for first, end in pairwise([0, *(np.flatnonzero(is_apart) + 1).tolist(), len(columns)]):
            entries = slice(int(begins[first]), int(ends[end - 1]))
            rows = _as_either(self.matrix.rows[entries], np.int32, np.int64)
            values = _as_either(self.matrix.values[entries], np.float32, np.float64)
            if not len(rows) == len(values) == entries.stop - entries.start:
                raise EOFError
            sources = begins[first:end] - entries.start
            faulty = _translate(rows, values, sources, table, starts[first:], voxels, doses)
            if faulty >= 0:
                faulty_entries = slice(sources[faulty], ends[first + faulty] - entries.start)
                raise self._fault(columns[first + faulty], values[faulty_entries])
        return csc_array((doses, voxels, starts), shape=(self.grid.size, len(columns)))

    def _fault(self, column: int, values: Floats) -> Exception:
        wrong = values[~((values >= 0) & (values <= _LARGEST))]
        if not wrong.size:
            return ValueError(f"{self.name} has an entry outside its rows")
        kind_of_entry = "a negative entry" if wrong[0] < 0 else "a NaN or infinite entry"
        return InputError(
            f"{self.name} has {kind_of_entry} ({wrong[0]:g}) in column {column + 1}. "
            "Dose must be finite and not negative: compute the matrix again."
        )

    def pieces(
        self, columns: Indices, precision: type = np.float32
    ) -> Iterator[tuple[Indices, csc_array]]:
        """The ascending `columns`, a few at a time."""
        lengths = self.matrix.starts[columns + 1] - self.matrix.starts[columns]
        is_full = np.diff((np.cumsum(lengths) - lengths) // _PIECE_ENTRIES) > 0
        with reading(self.path):
            for group in np.split(columns, np.flatnonzero(is_full) + 1) if len(columns) else []:
                yield group, self.read(group, precision)


class FileInfluence:
    """The files' matrices side by side. See `dicom_bridge.dose.case.Influence`."""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks, self._grid = blocks, blocks[0].grid
        self._was_read = np.zeros(sum(block.matrix.shape[1] for block in blocks), bool)

    def pieces(
        self, columns: Indices, precision: type = np.float32
    ) -> Iterator[tuple[Indices, csc_array]]:
        offset = 0
        for block in self._blocks:
            end = offset + block.matrix.shape[1]
            block_columns = columns[(columns >= offset) & (columns < end)] - offset
            for group, piece in block.pieces(block_columns, precision):
                self._was_read[group + offset] = True
                yield group + offset, piece
            offset = end

    def dose(self, weights: Floats) -> Floats:
        dose = np.zeros(self._grid.size)
        for group, piece in self.pieces(np.flatnonzero(weights), np.float64):
            _add_dose(piece.indptr, piece.indices, piece.data, weights[group], dose)
        return dose.reshape(self._grid.shape)

    def check(self, columns: Indices) -> None:
        """Read those that have not been, for the sake of the checks made on reading."""
        for _ in self.pieces(columns[~self._was_read[columns]]):
            pass
