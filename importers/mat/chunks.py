"""The long vectors of a v7.3 file, which MATLAB deflates in chunks."""

import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
from h5py._objects import phil as hdf5_lock
from isal import isal_zlib
from numpy.typing import NDArray

from importers.mat.disk import Source

# A vector shorter than this is inflated again in less time than keeping it would take.
_LEAST_KEPT = 1 << 20
_LARGEST_CHUNK = 1 << 27
_FREE_BYTES_LEFT = 4 << 30
_FILES_PER_SPOOL = 16


class Spool:
    """A temporary file that keeps what has been inflated, for as long as the disk has room."""

    _latest: ClassVar["weakref.ref[Spool] | None"] = None

    def __init__(self) -> None:
        self._source: Source | None = None
        self._lock = threading.Lock()
        self._size = self._users = 0

    @classmethod
    def shared(cls) -> "Spool":
        """One for several files, to save descriptors; not one for all, so that it is freed."""
        spool = cls._latest() if cls._latest else None
        if spool is None or spool._users >= _FILES_PER_SPOOL:
            spool = cls()
            cls._latest = weakref.ref(spool)
        spool._users += 1
        return spool

    def reserve(self, size: int) -> int:
        with self._lock:
            self._size += size
            return self._size - size

    def keep(self, offset: int, values: NDArray[Any]) -> bool:
        with suppress(OSError):
            if shutil.disk_usage(tempfile.gettempdir()).free > _FREE_BYTES_LEFT:
                with self._lock:
                    self._source = self._source or Source(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
                return self._source.write(offset, values)
        return False

    def read_into(self, offset: int, values: NDArray[Any]) -> None:
        assert self._source
        self._source.read_into(offset, values)


class DeflatedVector:
    """Inflates faster than h5py, outside its global lock, and each chunk only once.

    With `is_index`, numbers are narrowed to int32, and one too large for that stays too large.
    """

    def __init__(self, dataset: Any, spool: Spool, is_index: bool) -> None:
        self._dataset, self._spool = dataset, spool
        self._length, self._chunk, self._stored = len(dataset), dataset.chunks[0], dataset.dtype
        if self._length > self._chunk * dataset.id.get_num_chunks() or self._chunk > _LARGEST_CHUNK:
            raise ValueError("a sparse matrix's chunks do not fit its length")
        self._is_narrowed = is_index and self._stored.kind == "u"
        self._dtype = np.dtype(np.int32) if self._is_narrowed else self._stored
        self._is_kept = np.zeros(-(-self._length // self._chunk), bool)
        self._offset = spool.reserve(len(self._is_kept) * self._chunk * self._dtype.itemsize)

    def __len__(self) -> int:
        return self._length

    def _inflate(self, number: int, into: NDArray[Any]) -> None:
        with hdf5_lock:  # HDF5 is not thread-safe, and h5py 3.11 takes no lock for this call
            is_plain, data = self._dataset.id.read_direct_chunk((number * self._chunk,))
        if not is_plain:
            data = isal_zlib.decompress(data, bufsize=self._chunk * self._stored.itemsize + 1)
        values = np.frombuffer(data, self._stored).reshape(into.shape)
        if self._is_narrowed and values.max() > np.iinfo(np.int32).max:
            values = values.clip(max=np.iinfo(np.int32).max)
        into[:] = values

    def __getitem__(self, part: slice, /) -> NDArray[Any]:
        start, stop, _ = part.indices(self._length)
        first, end = start // self._chunk, -(-stop // self._chunk)
        is_kept, size = self._is_kept[first:end].copy(), self._dtype.itemsize
        if is_kept.all():
            piece = np.empty(stop - start, self._dtype)
            if piece.size:
                self._spool.read_into(self._offset + start * size, piece)
            return piece
        chunks = np.empty((end - first, self._chunk), self._dtype)
        for number, chunk in enumerate(chunks, first):
            if is_kept[number - first]:
                self._spool.read_into(self._offset + number * chunk.nbytes, chunk)
            else:
                self._inflate(number, chunk)
        offset = self._offset + first * self._chunk * size
        if self._length >= _LEAST_KEPT and self._spool.keep(offset, chunks):
            self._is_kept[first:end] = True
        return chunks.ravel()[start - first * self._chunk : stop - first * self._chunk]
