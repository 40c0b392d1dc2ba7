"""MAT v7.3, which is HDF5. Nothing is read until it is used, and sparse matrices in pieces."""

import math
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_SPOTS, check_size
from dicom_bridge.errors import InputError
from importers.mat.values import MAX_CELLS, MAX_ELEMENTS, Opaque, Record, SparseColumns

_SMALL_BYTES = 1 << 16
_IN_ONE_PIECE = h5py.h5d.COMPACT, h5py.h5d.CONTIGUOUS


class _Vector:
    """A long dataset. Deflated chunks are inflated here, faster and outside h5py's global lock."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = _stored_here(dataset)
        if dataset.ndim != 1:
            raise ValueError("a sparse matrix's parts must be vectors")
        deflated = (
            dataset.compression == "gzip" and dataset.id.get_create_plist().get_nfilters() == 1
        )
        self._chunk = dataset.chunks[0] if deflated else 0
        self._dtype, self._length = dataset.dtype, len(dataset)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, part: slice, /) -> NDArray[Any]:
        start, stop, _ = part.indices(self._length)
        if not self._chunk or start >= stop:
            return self._dataset[start:stop]
        begin = start - start % self._chunk
        pieces = []
        for offset in range(begin, stop, self._chunk):
            skipped, data = self._dataset.id.read_direct_chunk((offset,))
            size = self._chunk * self._dtype.itemsize
            pieces.append(data if skipped else isal_zlib.decompress(data, bufsize=size))
        return np.frombuffer(b"".join(pieces), self._dtype)[start - begin : stop - begin]


def _stored_here(dataset: Any) -> Any:
    if dataset.is_virtual or dataset.external:
        raise InputError("it points to data in other files, which a MAT file never does.")
    return dataset


def _member(group: Any, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError(f"{name} is a link, which a MAT file never holds.")
    return group[name]


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", b"")
    return name.decode() if isinstance(name, bytes) else str(name)


def _sparse(group: Any) -> SparseColumns:
    starts = _Vector(_member(group, "jc"))
    check_size("a sparse matrix's columns", len(starts) - 1, MAX_SPOTS)
    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1
    if "data" not in group:  # MATLAB leaves both out of an all-zero matrix
        return SparseColumns(shape, starts[:], np.empty(0, int), np.empty(0))
    rows, values = _Vector(_member(group, "ir")), _Vector(_member(group, "data"))
    return SparseColumns(shape, starts[:], rows, values)


def _struct(group: Any) -> Record | list[Record]:
    """In a struct array, each field is a table of references that has no class of its own."""
    names = list(group)
    sample = _member(group, names[0]) if names else None
    if not isinstance(sample, h5py.Dataset) or "MATLAB_class" in sample.attrs:
        return Record(names, lambda name: _value(_member(group, name)))
    check_size("a struct array's elements", sample.size, MAX_CELLS)

    @cache
    def references(name: str) -> NDArray[Any]:
        return _stored_here(_member(group, name))[()].ravel()

    def field(number: int, name: str) -> Any:
        return _follow(group, references(name)[number])

    return [Record(names, partial(field, number)) for number in range(sample.size)]


@cache
def _memory_space(shape: tuple[int, ...]) -> Any:
    return h5py.h5s.create_simple(shape)


def _plain_doubles(dataset: Any) -> Floats | None:
    """A small array of doubles that lies in one piece in this file, or else None.

    A full-size `stf` has 140,000 of them, which h5py's low-level calls read much faster.
    """
    size = dataset.get_storage_size()
    if not 0 < size <= _SMALL_BYTES or not dataset.get_type().equal(h5py.h5t.IEEE_F64LE):
        return None
    storage = dataset.get_create_plist()
    if storage.get_layout() not in _IN_ONE_PIECE or storage.get_external_count():
        return None
    shape = (1, 1) if size == 8 else dataset.shape
    if len(shape) < 2 or 8 * math.prod(shape) != size:
        return None
    values = np.empty(shape)
    dataset.read(_memory_space(shape), h5py.h5s.ALL, values, h5py.h5t.NATIVE_DOUBLE)
    return values.T


def _follow(near: Any, reference: Any) -> Any:
    found = h5py.h5r.dereference(reference, near.id)
    if not isinstance(found, h5py.h5d.DatasetID):
        return _value(h5py.Group(found))
    doubles = _plain_doubles(found)
    return _value(h5py.Dataset(found)) if doubles is None else doubles


def _value(node: Any) -> Any:
    kind = _class_of(node)
    if "MATLAB_object_decode" in node.attrs or kind == "function_handle":
        return Opaque(kind)
    if isinstance(node, h5py.Group):
        return _sparse(node) if "MATLAB_sparse" in node.attrs else _struct(node)
    if node.attrs.get("MATLAB_empty", 0):
        empty = {"char": "", "struct": [], "cell": np.empty((0, 0), object)}
        return empty.get(kind, np.empty((0, 0)))
    is_cell = node.dtype == object
    check_size("an array's elements", math.prod(node.shape), MAX_CELLS if is_cell else MAX_ELEMENTS)
    data = np.atleast_2d(_stored_here(node)[()]).T
    if is_cell:
        cell = np.empty(data.shape, object)
        for place, reference in np.ndenumerate(data):
            cell[place] = _follow(node, reference)
        return cell
    if kind == "char":
        rows = data.reshape(len(data), -1).astype("<u2")
        return "\n".join(row.tobytes().decode("utf-16-le", "replace") for row in rows)
    if data.dtype.names == ("real", "imag"):
        return data["real"] + 1j * data["imag"]
    return data.astype(bool) if kind == "logical" else data


def read(path: Path) -> Mapping[str, Any]:
    file = h5py.File(path, "r", locking=False)
    names = [name for name in file if not name.startswith("#")]
    return Record(names, lambda name: _value(_member(file, name)))
