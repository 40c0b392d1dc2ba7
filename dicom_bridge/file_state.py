"""Telling whether a file is still the one that was read."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from dicom_bridge.errors import InputError, some
from dicom_bridge.parallel import thread_map

_LARGEST_HASHED_BYTES = 1 << 26  # hashing a matrix of gigabytes would delay planning


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def _content(path: Path) -> bytes | tuple[int, ...]:
    """Its hash, or for a large file what the file system records of its last change."""
    if path.stat().st_size > _LARGEST_HASHED_BYTES:
        return _stamp(path)
    return hashlib.sha256(path.read_bytes()).digest()


@dataclass(frozen=True)
class FileState:
    path: Path
    content: bytes | tuple[int, ...]

    def change(self) -> str:
        """What has happened to the file since, or ""."""
        try:
            return "" if _content(self.path) == self.content else f"{self.path} has changed"
        except OSError as error:
            return f"{self.path} can no longer be read ({error.strerror})"


def file_states(paths: Iterable[Path]) -> tuple[FileState, ...]:
    try:
        return tuple(thread_map(lambda path: FileState(path, _content(path)), paths))
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}.") from error


def folder_states(folder: Path) -> tuple[FileState, ...]:
    """Of its files at any depth, but for those that a file manager hides there."""
    return file_states(path for path in sorted(folder.rglob("[!.]*")) if path.is_file())


def check_unchanged(states: Iterable[FileState]) -> None:
    """A set holds copies and hashes of its inputs, which must be those of its dose."""
    if changes := [change for change in thread_map(FileState.change, states) if change]:
        raise InputError(
            f"The input is no longer what was read, so nothing is written: {some(changes)}. "
            "Put the original back, or read the input again and repeat the work."
        )
