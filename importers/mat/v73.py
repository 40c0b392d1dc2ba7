"""MAT v7.3, which is HDF5. Nothing is read until it is used, and sparse matrices in pieces."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dicom_bridge.capacity import MAX_SPOTS, check_size
from dicom_bridge.errors import InputError
from importers.mat.chunks import DeflatedVector, Spool
from importers.mat.disk import NamedSource
from importers.mat.headers import small_doubles
from importers.mat.values import MAX_CELLS, MAX_ELEMENTS, Opaque, Record, SparseColumns, Vector

# These are h5py's low-level identifiers: `stf` has a struct for every ray, and its high-level
# objects take several times as long to make.
Hdf5Id = Any


def _stored_here(node: Hdf5Id) -> Hdf5Id:
    storage = node.get_create_plist()
    if storage.get_layout() == h5py.h5d.VIRTUAL or storage.get_external_count():
        raise InputError("it points to data in other files, which a MAT file never does.")
    return node


def _names(group: Hdf5Id) -> list[str]:
    names: list[bytes] = []
    group.links.iterate(names.append)
    return [name.decode() for name in names]


def _member(group: Hdf5Id, name: str) -> Hdf5Id:
    if group.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
        raise InputError(f"{name} is a link, which a MAT file never holds.")
    return h5py.h5o.open(group, name.encode())


def _has(node: Hdf5Id, attribute: bytes) -> bool:
    return bool(h5py.h5a.exists(node, attribute))


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", b"")
    return name.decode() if isinstance(name, bytes) else str(name)


class _Reader:
    def __init__(self, path: Path) -> None:
        self.file = h5py.File(path, "r", locking=False)
        self._source, self._spool = NamedSource(path), Spool.shared()
        self._base = self.file.userblock_size
        self._has_long_addresses = self.file.id.get_create_plist().get_sizes() == (8, 8)

    def field(self, group: Hdf5Id, name: str) -> Any:
        return self._value(_member(group, name))

    def _vector(self, group: Hdf5Id, name: str) -> Vector:
        dataset = h5py.Dataset(_stored_here(_member(group, name)))
        if dataset.ndim != 1:
            raise ValueError("a sparse matrix's parts must be vectors")
        if dataset.compression == "gzip" and dataset.id.get_create_plist().get_nfilters() == 1:
            return DeflatedVector(dataset, self._spool, is_index=name == "ir")
        return dataset

    def _sparse(self, group: Hdf5Id) -> SparseColumns:
        starts = self._vector(group, "jc")
        check_size("a sparse matrix's columns", len(starts) - 1, MAX_SPOTS)
        shape = int(np.ravel(h5py.Group(group).attrs["MATLAB_sparse"])[0]), len(starts) - 1
        if "data" not in _names(group):  # MATLAB leaves both out of an all-zero matrix
            return SparseColumns(shape, starts[:], np.empty(0, int), np.empty(0))
        rows, values = self._vector(group, "ir"), self._vector(group, "data")
        return SparseColumns(shape, starts[:], rows, values)

    def _referred(self, table: Hdf5Id) -> Callable[[int], Any]:
        """The means to read each value that a table of references points to."""
        shape = table.shape
        check_size("an array's elements", math.prod(shape), MAX_CELLS)
        addresses = np.empty(shape, np.uint64)
        _stored_here(table).read(h5py.h5s.ALL, h5py.h5s.ALL, addresses, h5py.h5t.STD_REF_OBJ)
        places, references = addresses.ravel().tolist(), list[Any]()

        def value(number: int) -> Any:
            if self._has_long_addresses:
                doubles = small_doubles(self._source, self._base, places[number])
                if doubles is not None:
                    return doubles
            if not references:
                references.extend(h5py.Dataset(table)[()].flat)
            return self._value(h5py.h5r.dereference(references[number], self.file.id))

        return value

    def _struct(self, group: Hdf5Id) -> Record | list[Record]:
        """In a struct array, each field is a table of references that has no class of its own."""
        names = _names(group)
        sample = _member(group, names[0]) if names else None
        if not isinstance(sample, h5py.h5d.DatasetID) or _has(sample, b"MATLAB_class"):
            return Record(names, partial(self.field, group))
        count = math.prod(sample.shape)
        check_size("a struct array's elements", count, MAX_CELLS)
        tables = Record(names, lambda name: self._referred(_member(group, name)))

        def field(number: int, name: str) -> Any:
            return tables[name](number)

        return [Record(names, partial(field, number)) for number in range(count)]

    def _array(self, dataset: Any) -> Any:
        kind = _class_of(dataset)
        if dataset.attrs.get("MATLAB_empty", 0):
            empty = {"char": "", "struct": [], "cell": np.empty((0, 0), object)}
            return empty.get(kind, np.empty((0, 0)))
        if dataset.dtype == object:
            value, cell = self._referred(dataset.id), np.empty(dataset.shape, object)
            for number, place in enumerate(np.ndindex(cell.shape)):
                cell[place] = value(number)
            return np.atleast_2d(cell).T
        check_size("an array's elements", math.prod(dataset.shape), MAX_ELEMENTS)
        _stored_here(dataset.id)
        data = np.atleast_2d(dataset[()]).T
        if kind == "char":
            rows = data.reshape(len(data), -1).astype("<u2")
            return "\n".join(row.tobytes().decode("utf-16-le", "replace") for row in rows)
        if data.dtype.names == ("real", "imag"):
            return data["real"] + 1j * data["imag"]
        return data.astype(bool) if kind == "logical" else data

    def _value(self, node: Hdf5Id) -> Any:
        is_group = isinstance(node, h5py.h5g.GroupID)
        if _has(node, b"MATLAB_object_decode"):
            return Opaque(_class_of(h5py.Group(node) if is_group else h5py.Dataset(node)))
        if not is_group:
            return self._array(h5py.Dataset(node))
        return self._sparse(node) if _has(node, b"MATLAB_sparse") else self._struct(node)


def read(path: Path) -> Mapping[str, Any]:
    reader = _Reader(path)
    root = reader.file["/"].id
    names = [name for name in _names(root) if not name.startswith("#")]
    return Record(names, partial(reader.field, root))
