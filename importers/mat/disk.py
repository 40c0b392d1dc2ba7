"""Vectors that stay in a file, which several threads read from."""

import threading
import weakref
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray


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

    def read_into(self, offset: int, values: NDArray[Any]) -> None:
        with self._lock:
            self.file.seek(offset)
            if self.file.readinto(values) != values.nbytes:  # type: ignore[attr-defined]
                raise EOFError

    def write(self, offset: int, values: NDArray[Any]) -> bool:
        """Whether all was written."""
        with self._lock:
            self.file.seek(offset)
            return self.file.write(values.data) == values.nbytes


@dataclass(frozen=True)
class DiskVector:
    source: Source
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
