"""Sorting the user's paths into MAT and DICOM files, by content."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dicom_bridge.errors import InputError
from importers.mat.file import SAVE_COMMAND, is_mat, octave_format

PathLike = str | os.PathLike[str]
Paths = Iterable[PathLike] | PathLike


def as_paths(given: Paths) -> list[Path]:
    return [Path(given)] if isinstance(given, str | os.PathLike) else list(map(Path, given))


@dataclass
class InputFiles:
    mat: list[Path] = field(default_factory=list)
    dicom: list[Path] = field(default_factory=list)


def _is_dicom(opening: bytes) -> bool:
    """Without a preamble, a file starts at a low element of group 0002 or 0008."""
    bare = len(opening) > 8 and opening[:2] in (b"\2\0", b"\x08\0") and opening[3] == 0
    return opening[128:132] == b"DICM" or bare


def _is_plan_set(folder: Path) -> bool:
    return all((folder / name).exists() for name in ("summary.json", "dicom", "nifti"))


def _walk(folder: Path) -> Iterator[Path]:
    """Files in name order. Hidden ones, and our own output inside an input folder, are passed."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and not _is_plan_set(path):
            loops = path.is_symlink() and folder.resolve().is_relative_to(path.resolve())
            yield from () if loops else _walk(path)


def _sort_file(path: Path, named: bool, found: InputFiles) -> None:
    with path.open("rb") as file:
        opening = file.read(132)
    # In a folder, other things are expected; but a .mat that cannot be read would be a lost beam.
    expected = named or path.suffix.lower() == ".mat"
    if is_mat(opening):
        found.mat.append(path)
    elif _is_dicom(opening):
        found.dicom.append(path)
    elif expected and (kind := octave_format(opening)):
        raise InputError(
            f"{path}: this looks like Octave's own {kind} format, not a MAT file. "
            f"In Octave, load it and use {SAVE_COMMAND}."
        )
    elif expected:
        what = "is neither a MAT nor a DICOM file" if opening else "is empty"
        raise InputError(f"{path}: the file {what}.")


def discover(inputs: Paths) -> InputFiles:
    found, seen = InputFiles(), set()
    paths = as_paths(inputs)
    try:
        for given in paths:
            if not given.exists():
                raise InputError(f"{given}: no such file or folder.")
            for path in _walk(given) if given.is_dir() else [given]:
                if path.resolve() not in seen:
                    seen.add(path.resolve())
                    _sort_file(path, path == given, found)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}).") from error
    if not found.mat and not found.dicom:
        raise InputError(f"{', '.join(map(str, paths))}: no MAT or DICOM file found.")
    return found
