"""Turning a decoder's failure into a message that names the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dicom_bridge.errors import InputError


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {error}") from error
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it.") from None
    except Exception as error:  # the decoders raise nearly every type on damaged bytes
        cause = "it ends early" if isinstance(error, EOFError) else str(error) or repr(error)
        raise InputError(
            f"{path}: the file is truncated or damaged ({cause}). Save or copy it again."
        ) from error
