"""An output folder that appears whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dicom_bridge.errors import InputError, OutputError


def check_destination(out: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse before the work starts, rather than after it."""
    target = out.resolve()
    if target.exists() and not target.is_dir():
        raise InputError(f"{out} is a file. Name a folder for the output.")
    if any(kept.is_relative_to(target) for kept in (Path.cwd().resolve(), Path.home().resolve())):
        raise InputError(f"{out} holds the working or the home folder. Name a new folder.")
    if target.exists() and any(target.iterdir()):
        if not force:
            raise InputError(f"{out} exists. Name another folder, or replace it with --force.")
        for path in inputs:
            if path.resolve().is_relative_to(target):
                raise InputError(
                    f"Replacing {out} would delete the input {path}. Name another folder."
                )
    parent = next(folder for folder in target.parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise OutputError(f"{out} cannot be created: {parent} is not a folder you can write to.")


def _swap(staged: Path, target: Path) -> None:
    old = staged.with_suffix(".old")
    try:
        if target.exists():
            target.rename(old)
        staged.rename(target)
    finally:
        if target.exists():
            shutil.rmtree(old, ignore_errors=True)
        elif old.exists():
            old.rename(target)


@contextmanager
def staged(out: Path, force: bool) -> Iterator[Path]:
    """Yields a hidden folder beside `out`, which takes its place only if the block succeeds."""
    target = out.resolve()
    folder = target.with_name(f".multi-impt-{uuid.uuid4().hex[:12]}.partial")
    new_parents = [parent for parent in target.parents if not parent.exists()]
    try:
        folder.mkdir(parents=True)
        yield folder
        check_destination(out, force)
        _swap(folder, target)
    except OSError as error:
        cause = error.strerror or str(error).splitlines()[0]
        raise OutputError(f"{out} could not be written: {cause}. Nothing was changed.") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        for parent in new_parents:
            with suppress(OSError):
                parent.rmdir()
