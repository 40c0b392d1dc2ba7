"""Loops that NumPy cannot express are compiled by Numba on first use, and cached on disk."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import serialize

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


class _CheckedCache:
    """Numba's cache files, with a checksum. The cache only saves time: what cannot be loaded
    whole is compiled again, and what cannot be saved is not."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()

    def load(self, key: Any) -> Any:
        try:
            if (entry := self._files.load(key)) is None:
                return None
            checksum, content = entry
            if zlib.crc32(content) == checksum:
                own_key, code = pickle.loads(content)
                return code if own_key == key else None
        except Exception:  # damaged bytes raise nearly every type
            self.flush()
        return None

    def save(self, key: Any, code: Any) -> None:
        content = serialize.dumps((key, code))
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            self._files.save(key, (zlib.crc32(content), content))


def kernel(function: Function) -> Function:
    """A kernel checks no index: its caller must."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # no folder can be written to
        return cast(Function, numba.njit(**_OPTIONS)(function))
    with suppress(AttributeError):  # Numba has no public way in, and none with its compiler off
        cache = cast(Any, compiled)._cache
        cache._cache_file = _CheckedCache(cache._cache_file)
        cache._impl.locator.ensure_cache_path = _tolerant(cache._impl.locator.ensure_cache_path)
    return cast(Function, compiled)


def _tolerant(step: Callable[[], None]) -> Callable[[], None]:
    def attempt() -> None:
        with suppress(OSError):
            step()

    return attempt


def inlined(function: Function) -> Function:
    """A part of a kernel."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
