"""Turning a decoder's failure into a message that names the file, and blames it only if it may be
the cause."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dicom_bridge.errors import InputError, broken_library

_TOO_MANY_FILES = "Raise the limit with `ulimit -n`, or save the beams in fewer files"
_ADVICE = {
    errno.EMFILE: _TOO_MANY_FILES,
    errno.ENFILE: _TOO_MANY_FILES,
    errno.ENOSPC: "Free some space, or set TMPDIR to another folder",
    errno.EACCES: "Check its permissions",
}
# Seeking to a damaged address gives these. Any other number is the system's own trouble.
_FROM_DAMAGE = (None, 0, errno.EINVAL, errno.EOVERFLOW, errno.EFBIG)


def system_fault(error: OSError) -> str:
    """The system's words for an error, and what to do."""
    cause = os.strerror(error.errno) if error.errno else str(error)
    advice = _ADVICE.get(error.errno or 0)
    return f"cannot be read ({cause})." + (f" {advice}." if advice else "")


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory to read it."
    if isinstance(error, OSError) and error.errno not in _FROM_DAMAGE:
        return system_fault(error)
    if isinstance(error, ImportError):
        return broken_library(error.name, error)
    if (library := type(error).__module__.partition(".")[0]) in ("numba", "llvmlite"):
        return broken_library(library, error)
    detail = "it ends early" if isinstance(error, EOFError) else str(error) or repr(error)
    return f"the file is truncated or damaged ({detail}). Save or copy it again."


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # the decoders raise nearly every type on damaged bytes
        raise InputError(f"{path}: {_cause(error)}") from error
