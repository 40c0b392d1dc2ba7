"""Loops that NumPy cannot express are compiled by Numba on first use, and cached on disk."""

import hashlib
import inspect
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import serialize

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def _names(code: CodeType) -> list[str]:
    inner = (name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part))
    return sorted({*code.co_names, *inner})


def _ingredients(function: Any, seen: set[object]) -> Iterator[bytes]:
    """All that is compiled into a function: its file, the constants that it reads, and the same of
    the functions that it calls. Numba itself watches only the function's own file."""
    with suppress(OSError):
        yield Path(inspect.getfile(function)).read_bytes()
    names, scopes = _names(function.__code__), [function.__globals__]
    modules = (function.__globals__.get(name) for name in names)
    scopes += [vars(module) for module in modules if isinstance(module, ModuleType)]
    for value in (scope[name] for scope in scopes for name in names if name in scope):
        if callee := getattr(value, "py_func", None) or getattr(value, "_defn", None):
            if callee not in seen:
                seen.add(callee)
                yield from _ingredients(callee, seen)
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif isinstance(value, int | float | str | tuple):
            yield repr(value).encode()
        elif isinstance(value, type) and issubclass(value, tuple):
            yield repr(getattr(value, "_fields", ())).encode()


class _CheckedCache:
    """Numba's cache files, with a checksum and a fingerprint of the source. The cache only saves
    time: what is stale or cannot be loaded whole is compiled again, and what cannot be saved is
    not."""

    def __init__(self, files: Any, function: Callable[..., Any]) -> None:
        self._files, self._function = files, function

    def _fingerprint(self) -> bytes:
        return hashlib.sha256(b"".join(_ingredients(self._function, {self._function}))).digest()

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()

    def load(self, key: Any) -> Any:
        try:
            if (entry := self._files.load(key)) is None:
                return None
            checksum, content = entry
            if zlib.crc32(content) == checksum:
                stored_key, code = pickle.loads(content)
                return code if stored_key == (key, self._fingerprint()) else None
        except Exception:  # damaged bytes raise nearly every type
            self.flush()
        return None

    def save(self, key: Any, code: Any) -> None:
        content = serialize.dumps(((key, self._fingerprint()), code))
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
        cache._cache_file = _CheckedCache(cache._cache_file, function)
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
