"""Influence matrices, read from their files a piece at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.compiled import inlined, kernel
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


class _Run(NamedTuple):
    """Neighbouring columns, as the file has them. Each has its entries from `begins` to `ends`."""

    rows: Indices
    values: Floats
    begins: Indices
    ends: Indices


@inlined
def _is_sound(rows: Indices, values: Floats, row_count: int) -> bool:
    """Apart from any look-up, so that it vectorises."""
    faults = 0
    for k in range(len(rows)):
        is_row = np.uint64(rows[k]) < np.uint64(row_count)
        faults += not (is_row & (values[k] >= 0) & (values[k] <= _LARGEST))
    return not faults


@kernel
def _translate(run: _Run, voxel_of_row: Indices, voxels: Indices, doses: Floats) -> int:
    """Copy the columns one after another, with rows as voxel numbers.

    Returns the first column that has a row or a value which cannot be, or else -1.
    """
    start = 0
    for column in range(len(run.begins)):
        entries = slice(run.begins[column], run.ends[column])
        rows, values = run.rows[entries], run.values[entries]
        if not _is_sound(rows, values, len(voxel_of_row)):
            return column
        its_voxels, its_doses = voxels[start:], doses[start:]
        for k in range(len(rows)):
            its_voxels[k], its_doses[k] = voxel_of_row[np.uint64(rows[k])], values[k]
        start += len(rows)
    return -1


@kernel
def _add_dose(run: _Run, voxel_of_row: Indices, weights: Floats, total: Floats) -> int:
    """Returns as `_translate` does."""
    for column, weight in enumerate(weights):
        entries = slice(run.begins[column], run.ends[column])
        rows, values = run.rows[entries], run.values[entries]
        if not _is_sound(rows, values, len(voxel_of_row)):
            return column
        for k in range(len(rows)):
            total[np.uint32(voxel_of_row[np.uint64(rows[k])])] += weight * values[k]
    return -1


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

    @property
    def _voxel_of_row(self) -> Indices:
        return voxel_table(self.grid.shape, self.layout)

    def _runs(self, columns: Indices) -> Iterator[tuple[slice, _Run]]:
        """Some ascending columns in runs that are each read at once, with their places."""
        begins, ends = self.matrix.starts[columns], self.matrix.starts[columns + 1]
        is_apart = (begins[1:] - ends[:-1] > _GAP_ENTRIES) | (np.diff(begins // _PIECE_ENTRIES) > 0)
        for first, end in pairwise([0, *(np.flatnonzero(is_apart) + 1).tolist(), len(columns)]):
            entries, part = slice(int(begins[first]), int(ends[end - 1])), slice(first, end)
            rows = _as_either(self.matrix.rows[entries], np.int32, np.int64)
            values = _as_either(self.matrix.values[entries], np.float32, np.float64)
            if not len(rows) == len(values) == entries.stop - entries.start:
                raise EOFError
            yield part, _Run(rows, values, begins[part] - entries.start, ends[part] - entries.start)

    def read(self, columns: Indices, precision: type = np.float32) -> csc_array:
        """Ascending columns, checked. Rows are voxel numbers."""
        lengths = self.matrix.starts[columns + 1] - self.matrix.starts[columns]
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        voxels, doses = np.empty(starts[-1], np.int32), np.empty(starts[-1], precision)
        for part, run in self._runs(columns):
            start = starts[part.start]
            if (faulty := _translate(run, self._voxel_of_row, voxels[start:], doses[start:])) >= 0:
                raise self._fault(columns[part], run, faulty)
        return csc_array((doses, voxels, starts), shape=(self.grid.size, len(columns)))

    def add_dose(self, columns: Indices, weights: Floats, total: Floats) -> None:
        """That of some ascending columns, each with its weight. They are checked on the way."""
        with reading(self.path):
            for part, run in self._runs(columns) if len(columns) else ():
                if (faulty := _add_dose(run, self._voxel_of_row, weights[part], total)) >= 0:
                    raise self._fault(columns[part], run, faulty)

    def _fault(self, columns: Indices, run: _Run, faulty: int) -> Exception:
        column, values = columns[faulty], run.values[run.begins[faulty] : run.ends[faulty]]
        wrong = values[~((values >= 0) & (values <= _LARGEST))]
        if not wrong.size:
            return ValueError(f"{self.name} has an entry outside its rows")
        kind_of_entry = "a negative entry" if wrong[0] < 0 else "a NaN or infinite entry"
        return InputError(
            f"{self.name} has {kind_of_entry} ({wrong[0]:g}) in column {column + 1}. "
            "Dose must be finite and not negative: compute the matrix again."
        )

    def pieces(self, columns: Indices) -> Iterator[tuple[Indices, csc_array]]:
        """The ascending `columns`, a few at a time."""
        lengths = self.matrix.starts[columns + 1] - self.matrix.starts[columns]
        is_full = np.diff((np.cumsum(lengths) - lengths) // _PIECE_ENTRIES) > 0
        with reading(self.path):
            for group in np.split(columns, np.flatnonzero(is_full) + 1) if len(columns) else []:
                yield group, self.read(group)


class FileInfluence:
    """The files' matrices side by side. See `dicom_bridge.dose.case.Influence`."""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks, self._grid = blocks, blocks[0].grid
        self._was_read = np.zeros(sum(block.matrix.shape[1] for block in blocks), bool)

    def _by_block(self, columns: Indices) -> Iterator[tuple[Block, int, Indices]]:
        """Each block with its first column, and those of `columns` that it has."""
        offset = 0
        for block in self._blocks:
            end = offset + block.matrix.shape[1]
            yield block, offset, columns[(columns >= offset) & (columns < end)]
            offset = end

    def pieces(self, columns: Indices) -> Iterator[tuple[Indices, csc_array]]:
        for block, offset, its_columns in self._by_block(columns):
            for group, piece in block.pieces(its_columns - offset):
                self._was_read[group + offset] = True
                yield group + offset, piece

    def dose(self, weights: Floats) -> Floats:
        dose = np.zeros(self._grid.size)
        for block, offset, columns in self._by_block(np.flatnonzero(weights)):
            block.add_dose(columns - offset, weights[columns], dose)
            self._was_read[columns] = True
        return dose.reshape(self._grid.shape)

    def check(self, columns: Indices) -> None:
        """Read those that have not been, for the sake of the checks made on reading."""
        for _ in self.pieces(columns[~self._was_read[columns]]):
            pass
