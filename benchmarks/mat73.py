"""Writes MAT v7.3 as MATLAB lays it out, from what scipy.io.loadmat returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse
from isal import isal_zlib

CHUNK = 8192  # MATLAB's chunks are 64 KiB


@dataclass
class Blocks:
    """A sparse matrix that is given as an iterable of column blocks."""

    rows: int
    blocks: Iterable[Any]


@dataclass
class MatlabObject:
    class_name: str


class _Column:
    """A deflated vector that grows."""

    def __init__(self, group: h5py.Group, name: str, dtype: str) -> None:
        self.dataset = group.create_dataset(
            name, (0,), dtype, maxshape=(None,), chunks=(CHUNK,), compression="gzip"
        )
        self.pending, self.written = np.empty(0, dtype), 0

    def extend(self, values: np.ndarray, is_last: bool = False) -> None:
        pending = np.concatenate([self.pending, values.astype(self.pending.dtype)])
        ready = len(pending) if is_last else len(pending) // CHUNK * CHUNK
        self.dataset.resize((self.written + ready,))
        for start in range(0, ready, CHUNK):
            chunk = pending[start : start + CHUNK].tobytes().ljust(CHUNK * 8, b"\0")
            self.dataset.id.write_direct_chunk((self.written + start,), isal_zlib.compress(chunk))
        self.pending, self.written = pending[ready:], self.written + ready


class _Writer:
    def __init__(self, file: h5py.File) -> None:
        self.pool, self.count = file.create_group("#refs#"), 0

    def references(self, values: np.ndarray) -> np.ndarray:
        table = np.empty(values.shape, h5py.ref_dtype)
        for place, value in np.ndenumerate(values):
            self.count += 1
            table[place] = self.put(self.pool, f"r{self.count}", value).ref
        return table.T

    def sparse(self, group: h5py.Group, matrix: Blocks) -> None:
        rows, values = _Column(group, "ir", "u8"), _Column(group, "data", "f8")
        lengths = [np.zeros(1, int)]
        for block in matrix.blocks:
            rows.extend(block.indices)
            values.extend(block.data)
            lengths.append(np.diff(block.indptr))
        for column in (rows, values):
            column.extend(np.empty(0), is_last=True)
        group["jc"] = np.cumsum(np.concatenate(lengths), dtype=np.uint64)
        group.attrs["MATLAB_sparse"] = np.uint64(matrix.rows)

    def put(self, parent: h5py.Group, name: str, value: Any) -> Any:
        if scipy.sparse.issparse(value):
            value = Blocks(value.shape[0], [value.tocsc()])
        if isinstance(value, Blocks):
            node, kind = parent.create_group(name), "double"
            self.sparse(node, value)
        elif isinstance(value, MatlabObject):
            node = parent.create_dataset(name, data=np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4"))
            node.attrs["MATLAB_object_decode"], kind = np.int32(3), value.class_name
        elif value is None or not value.size:
            node, kind = parent.create_dataset(name, data=np.zeros(2, "u8")), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        elif value.dtype.names:
            node, kind = parent.create_group(name), "struct"
            for field in value.dtype.names:
                if value.size == 1:
                    self.put(node, field, value[field].flat[0])
                else:
                    node[field] = self.references(value[field])
        elif value.dtype == object:
            node, kind = parent.create_dataset(name, data=self.references(value)), "cell"
        elif value.dtype.kind == "U":
            units = np.frombuffer(value.item().encode("utf-16-le"), "u2")
            node, kind = parent.create_dataset(name, data=units[:, None]), "char"
        else:
            node, kind = parent.create_dataset(name, data=value.T.astype(float)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node


def save_v73(path: Path, variables: Mapping[str, Any]) -> Path:
    with h5py.File(path, "w", userblock_size=512) as file:
        writer = _Writer(file)
        for name, value in variables.items():
            if not name.startswith("__"):
                writer.put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\0\2IM")
    return path
