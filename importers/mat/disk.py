"""Vectors that stay in a file, which several threads read from."""

import os
import threading
import weakref
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from dicom_bridge.errors import InputError

_MOST_OPEN = 8


class Source:
    """An open file. It closes when the last user is gone."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self._lock = threading.Lock()
        weakref.finalize(self, file.close)

    def read(self, offset: int, most: int) -> bytes:
        with self._lock:
            self.file.seek(offset)
            return self.file.read(most)

    def _read_some(self, offset: int, buffer: NDArray[np.uint8]) -> int:
        with self._lock:
            self.file.seek(offset)
            return int(self.file.readinto(buffer))  # type: ignore[attr-defined]

    def read_into(self, offset: int, values: NDArray[Any]) -> None:
        rest = values.reshape(-1).view(np.uint8)
        while rest.size:  # one call to the system gives at most 2 GB
            if not (count := self._read_some(offset, rest)):
                raise EOFError
            offset, rest = offset + count, rest[count:]

    def write(self, offset: int, values: NDArray[Any]) -> bool:
        """Whether all was written."""
        with self._lock:
            self.file.seek(offset)
            return self.file.write(values.data) == values.nbytes


class _UnbufferedSource(Source):
    """Where the system can read at an offset, threads need not wait for each other."""

    def _read_some(self, offset: int, buffer: NDArray[np.uint8]) -> int:
        if hasattr(os, "preadv"):
            return os.preadv(self.file.fileno(), [buffer.data], offset)
        return super()._read_some(offset, buffer)


class NamedSource:
    """A file that is opened when it is read. Only the last few stay open, since an export may
    have more files than a process has descriptors."""

    _open: ClassVar[deque["weakref.ref[NamedSource]"]] = deque()
    _lock = threading.Lock()

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._stamp = self._stamp_now()
        self._source: Source | None = None

    def _stamp_now(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def _opened(self) -> Source:
        if source := self._source:
            return source
        if self._stamp_now() != self._stamp:
            raise InputError("it was changed while it was being read. Run the command again.")
        with self._lock:
            source = self._source = _UnbufferedSource(self._path.open("rb", buffering=0))
            self._open.append(weakref.ref(self))
            if len(self._open) > _MOST_OPEN and (oldest := self._open.popleft()()):
                oldest._source = None
        return source

    def read(self, offset: int, most: int) -> bytes:
        return self._opened().read(offset, most)

    def read_into(self, offset: int, values: NDArray[Any]) -> None:
        self._opened().read_into(offset, values)


@dataclass(frozen=True)
class DiskVector:
    source: Source | NamedSource
    offset: int
    dtype: np.dtype[Any]
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, part: slice, /) -> NDArray[Any]:
        start, stop, _ = part.indices(self.length)
        piece = np.empty(stop - start, self.dtype)
        self.source.read_into(self.offset + start * self.dtype.itemsize, piece)
        return piece
