"""MAT files of versions 5 to 7.

scipy.io decodes the values, but it can only load a variable whole, and `dij` is gigabytes. So this
module walks the file's outer tags, hands scipy one field of a struct at a time, and leaves the
entries of the influence matrices on disk.
"""

import errno
import io
import math
import struct
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
from isal import isal_zlib
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from dicom_bridge.capacity import MAX_SPOTS, check_size
from dicom_bridge.errors import InputError
from importers.mat.disk import DiskVector, NamedSource, Source
from importers.mat.elements import CELL, COMPLEX, MATRIX, OPAQUE, SPARSE, STRUCT, check_array
from importers.mat.values import MAX_CELLS, MAX_ELEMENTS, Opaque, Record, SparseColumns

_COMPRESSED = 15
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_DTYPES |= {12: "i8", 13: "u8"}
_PIECE = 1 << 23
_CELLS_OF_MATRICES = "dij.physicalDose", "dij.mLETDose"

# Whether to read a variable (field None), or one field of a struct variable.
Wanted = Callable[[str, str | None], bool]


class _Stream:
    """One top-level element, read forwards."""

    def __init__(self, file: IO[bytes], source: NamedSource, order: str, size: int) -> None:
        """`source` is the same file, for what is read later."""
        self.file, self._source, self.order = file, source, order
        self.position, self.size = 0, size

    def read(self, count: int) -> bytes:
        self._advance(count)
        return self.file.read(count)

    def skip(self, count: int) -> None:
        self._advance(count)
        self.file.seek(count, io.SEEK_CUR)

    def leave_on_disk(self, count: int) -> tuple[Source | NamedSource, int]:
        offset = self.file.tell()
        self.skip(count)
        return self._source, offset

    def finish(self) -> None:
        """Check what can only be checked at the element's end."""

    def _advance(self, count: int) -> None:
        self.position += count
        if count < 0 or self.position > self.size:
            raise EOFError

    def tag(self) -> tuple[int, int, bytes | None]:
        """Type, byte count, and the data itself where it is packed into the tag."""
        raw = self.read(8)
        kind, count = struct.unpack(self.order + "II", raw)
        if kind >> 16:
            return kind & 0xFFFF, kind >> 16, raw[4 : 4 + (kind >> 16)]
        return kind, count, None

    def element(self) -> bytes:
        _, count, packed = self.tag()
        return packed if packed is not None else self.read(count + -count % 8)[:count]


class _InflatedStream(_Stream):
    """A compressed element. What is left on disk goes to a temporary file, inflated once."""

    def __init__(self, file: IO[bytes], source: NamedSource, order: str, size: int) -> None:
        super().__init__(file, source, order, size)
        self._inflater = isal_zlib.decompressobj()
        self._unread = size
        self._spool: Source | None = None

    def _inflate(self, most: int) -> bytes:
        if self._inflater.eof:
            raise EOFError
        data = self._inflater.unconsumed_tail
        if not data:
            data = self.file.read(min(self._unread, 1 << 18))
            self._unread -= len(data)
        piece = self._inflater.decompress(data, most)
        if not (data or piece or self._inflater.eof):
            raise EOFError
        return piece

    def _pour(self, count: int, sink: Callable[[bytes], object]) -> None:
        if count < 0:
            raise EOFError
        self.position += count
        while count:
            piece = self._inflate(min(count, _PIECE))
            count -= len(piece)
            sink(piece)

    def read(self, count: int) -> bytes:
        pieces: list[bytes] = []
        self._pour(count, pieces.append)
        return b"".join(pieces)

    def skip(self, count: int) -> None:
        self._pour(count, len)

    def leave_on_disk(self, count: int) -> tuple[Source, int]:
        try:
            spool = self._spool = self._spool or Source(tempfile.SpooledTemporaryFile(_PIECE))  # noqa: SIM115
            offset = spool.file.seek(0, io.SEEK_END)
            if offset + count > _PIECE:
                spool.file.fileno()  # moves it to disk
            self._pour(count, spool.file.write)
            spool.file.flush()
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                raise
            raise InputError(
                f"its matrix could not be unpacked into {tempfile.gettempdir()} "
                f"({error.strerror}). Free some space there, or set TMPDIR to another folder."
            ) from error
        return spool, offset

    def finish(self) -> None:
        while not self._inflater.eof:  # the checksum is verified at the end
            self._inflate(_PIECE)


@dataclass(frozen=True)
class _Header:
    flags: int
    shape: tuple[int, ...]
    name: str
    end: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def _header(stream: _Stream) -> _Header:
    kind, count, _ = stream.tag()
    if kind != MATRIX:
        raise ValueError("an array was expected")
    end = stream.position + count
    if not count:
        return _Header(0, (0, 0), "", end)
    (flags,) = struct.unpack(stream.order + "I", stream.element()[:4])
    shape: tuple[int, ...] = (1, 1)
    if flags & 0xFF != OPAQUE:
        shape = tuple(np.frombuffer(stream.element(), stream.order + "u4").tolist())
    return _Header(flags, shape, stream.element().decode("latin-1"), end)


def _vector(stream: _Stream) -> Any:
    kind, count, packed = stream.tag()
    dtype = np.dtype(stream.order + _DTYPES[kind])
    if packed is not None:
        return np.frombuffer(packed, dtype)
    source, offset = stream.leave_on_disk(count)
    stream.skip(-count % 8)
    return DiskVector(source, offset, dtype, count // dtype.itemsize)


def _sparse(stream: _Stream, header: _Header, label: str) -> SparseColumns:
    if header.flags & COMPLEX:
        raise InputError(f"{label} holds complex numbers.")
    rows, columns = header.shape
    check_size(f"{label}, spots", columns, MAX_SPOTS)
    row_numbers, starts, values = _vector(stream), _vector(stream), _vector(stream)
    return SparseColumns((rows, columns), starts[: columns + 1], row_numbers, values)


def _element(order: str, kind: int, data: bytes) -> bytes:
    return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)


def _decode(order: str, header: _Header, body: bytes) -> Any:
    """Let scipy read one array, as the only variable of a file made in memory."""
    parts = _element(order, 6, struct.pack(order + "II", header.flags, 0))
    parts += _element(order, 5, struct.pack(f"{order}{len(header.shape)}I", *header.shape))
    parts += _element(order, 1, b"v")
    opening = b"MATLAB 5.0".ljust(124) + struct.pack(order + "HH", 0x0100, 0x4D49)
    tag = struct.pack(order + "II", MATRIX, len(parts) + len(body))
    whole = b"".join([opening, tag, parts, body, bytes(-len(body) % 8)])
    check_array(memoryview(whole)[len(opening) :], order)
    with warnings.catch_warnings(action="ignore"):
        file = io.BytesIO(whole)
        return _plain(scipy.io.loadmat(file, uint16_codec="utf-16-le", spmatrix=False)["v"])


def _plain(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        value = value.tocsc()
        return SparseColumns(value.shape, value.indptr, value.indices, value.data)
    if isinstance(value, MatlabObject) and value.size == 1 and value.dtype.names:
        # Octave saves an object's properties as a struct's fields.
        names, entry, kind = value.dtype.names, np.asarray(value).flat[0], value.classname
        return Record({*names, "className"}, lambda n: _field(entry, n) if n in names else kind)
    if isinstance(value, MatlabOpaque | MatlabObject | MatlabFunction):
        return Opaque(getattr(value, "classname", None) or "object")
    if not isinstance(value, np.ndarray):
        return np.empty((0, 0))
    if value.dtype.names:
        structs = [Record(value.dtype.names, partial(_field, entry)) for entry in value.ravel("F")]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind == "U":
        return "\n".join(value.ravel().tolist())
    if value.dtype == object:
        cell = np.empty(value.shape, object)
        for place, entry in np.ndenumerate(value):
            cell[place] = _plain(entry)
        return cell
    return value


def _field(entry: Any, name: str) -> Any:
    return _plain(entry[name])


def _array(stream: _Stream, header: _Header, label: str) -> Callable[[], Any]:
    """Read past one array, and return the means to decode it."""
    count = math.prod(header.shape)
    if not header.flags:
        return lambda: np.empty((0, 0))
    if header.kind == OPAQUE:
        _, class_name = stream.element(), stream.element()
        return partial(Opaque, class_name.decode("latin-1"))
    if header.kind == SPARSE:
        matrix = _sparse(stream, header, label)
        return lambda: matrix
    check_size(f"{label}, elements", count, MAX_CELLS if header.kind < SPARSE - 1 else MAX_ELEMENTS)
    if label in _CELLS_OF_MATRICES and header.kind == CELL:
        cell = np.empty(count, object)
        for place in range(count):
            inner = _header(stream)
            cell[place] = _array(stream, inner, f"{label}{{{place + 1}}}")()
            stream.skip(inner.end - stream.position)
        return lambda: cell.reshape(header.shape, order="F")
    return partial(_decode, stream.order, header, stream.read(header.end - stream.position))


def _struct(stream: _Stream, variable: str, wanted: Wanted) -> Record:
    (width,) = struct.unpack(stream.order + "I", stream.element())
    raw = stream.element()
    names = [raw[k : k + width].split(b"\0")[0].decode() for k in range(0, len(raw), width or 1)]
    fields: dict[str, Callable[[], Any]] = {}
    for name in names:
        header = _header(stream)
        if wanted(variable, name):
            fields[name] = _array(stream, header, f"{variable}.{name}")
        elif header.kind in (CELL, SPARSE) and all(header.shape):
            fields[name] = partial(Opaque, "unread")
        stream.skip(header.end - stream.position)
    return Record(fields, lambda name: fields[name]())


def read(path: Path, wanted: Wanted) -> Mapping[str, Any]:
    with path.open("rb") as file:
        return _variables(file, NamedSource(path), path.stat().st_size, wanted)


def _variables(
    file: IO[bytes], source: NamedSource, file_size: int, wanted: Wanted
) -> Mapping[str, Any]:
    order = "<" if file.read(128)[126:] == b"IM" else ">"
    variables: dict[str, Any] = {}
    start = 128
    while start < file_size:
        file.seek(start)
        kind, count = struct.unpack(order + "II", file.read(8))
        if start + 8 + count > file_size:
            raise EOFError
        if kind == _COMPRESSED:
            stream: _Stream = _InflatedStream(file, source, order, count)
        else:
            file.seek(start)
            stream = _Stream(file, source, order, count + 8)
        start += 8 + count
        header = _header(stream)
        if header.kind == STRUCT and header.shape == (1, 1) and header.name:
            variables[header.name] = _struct(stream, header.name, wanted)
        elif wanted(header.name, None):
            variables[header.name] = _array(stream, header, header.name)()
        else:
            continue
        stream.finish()
    return variables
