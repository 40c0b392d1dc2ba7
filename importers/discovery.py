"""Sorting the user's paths into MAT and DICOM files by content, and arrays by name."""

import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dicom_bridge.errors import InputError
from importers.arrays.open_kbp import CT_FILE, SPACING_FILE
from importers.decoding import system_fault
from importers.mat.file import SAVE_COMMAND, is_mat, octave_format

PathLike = str | os.PathLike[str]
Paths = Iterable[PathLike] | PathLike

_ARCHIVES = {b"PK\3\4": "zip", b"\x1f\x8b": "gzip", b"7z\xbc\xaf": "7z", b"Rar!": "rar"}
# Office documents and NIfTI volumes start like archives too.
_ARCHIVE_ENDINGS = (".zip", ".7z", ".rar", ".tar", ".tgz", ".tar.gz", ".dcm.gz", ".mat.gz")


def as_paths(given: Paths) -> list[Path]:
    return [Path(given)] if isinstance(given, str | os.PathLike) else list(map(Path, given))


def _matches(path: Path) -> list[str]:
    """Brackets are more often part of a folder's name than of a pattern."""
    patterns = () if os.path.lexists(path) else (str(path).replace("[", "[[]"), str(path))
    globbed = (glob.glob(pattern, recursive=True) for pattern in patterns)  # noqa: PTH207
    return sorted(next(filter(None, globbed), [str(path)]))


def expanded(given: Paths) -> list[Path]:
    """With each pattern, such as `*.dcm`, replaced by what it matches, as a Unix shell does."""
    return [Path(match) for path in as_paths(given) for match in _matches(path)]


@dataclass
class InputFiles:
    mat: list[Path] = field(default_factory=list)
    dicom: list[Path] = field(default_factory=list)
    nifti: list[Path] = field(default_factory=list)
    open_kbp: list[Path] = field(default_factory=list)  # folders
    # What lies in the folders and may hold more, with what it is
    unopened: dict[Path, str] = field(default_factory=dict)


def _is_dicom(opening: bytes) -> bool:
    """Without a preamble, a file starts at a low element of group 0002 or 0008."""
    bare = len(opening) > 8 and opening[:2] in (b"\2\0", b"\x08\0") and opening[3] == 0
    return opening[128:132] == b"DICM" or bare


def _archive(opening: bytes) -> str | None:
    kinds = (kind for start, kind in _ARCHIVES.items() if opening.startswith(start))
    return next(kinds, "tar" if opening[257:262] == b"ustar" else None)


def is_plan_set(folder: Path) -> bool:
    return all((folder / name).exists() for name in ("summary.json", "dicom", "nifti"))


def _walk(folder: Path, files: InputFiles) -> Iterator[Path]:
    """Files in name order. Hidden ones, and our own output inside an input folder, are passed."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and is_plan_set(path):
            files.unopened[path] = "a set that multi-impt wrote. To use it, name it as an input"
        elif path.is_dir():
            loops = path.is_symlink() and folder.resolve().is_relative_to(path.resolve())
            yield from () if loops else _walk(path, files)


def _sort_file(path: Path, named: bool, files: InputFiles) -> None:
    with path.open("rb") as file:
        opening = file.read(262)
    # In a folder, other things are expected; but a .mat or .dcm that cannot be read would be a
    # lost beam or dose.
    expected = named or path.suffix.lower() in (".mat", ".dcm")
    is_archive_by_name = path.name.lower().endswith(_ARCHIVE_ENDINGS)
    if is_mat(opening):
        files.mat.append(path)
    elif _is_dicom(opening):
        files.dicom.append(path)
    elif path.name.lower().endswith((".nii", ".nii.gz")):
        files.nifti.append(path)
    elif path.name == CT_FILE and path.with_name(SPACING_FILE).exists():
        files.open_kbp.append(path.parent)
    elif expected and not is_archive_by_name and (kind := octave_format(opening)):
        raise InputError(
            f"{path}: this looks like Octave's own {kind} format, not a MAT file. "
            f"In Octave, load it and use {SAVE_COMMAND}."
        )
    elif kind := _archive(opening):
        if expected:
            raise InputError(f"{path}: the file is a {kind} archive. Unpack it first.")
        if not path.suffix or is_archive_by_name:
            files.unopened[path] = f"a {kind} archive. To use what it holds, unpack it"
    elif expected:
        what = "is neither a MAT nor a DICOM file" if opening else "is empty"
        raise InputError(f"{path}: the file {what}.")


def discover(inputs: Paths) -> InputFiles:
    files, seen = InputFiles(), set()
    paths = expanded(inputs)
    try:
        for given in paths:
            if not given.exists():
                raise InputError(f"{given}: no such file or folder.")
            for path in _walk(given, files) if given.is_dir() else [given]:
                if path.resolve() not in seen:
                    seen.add(path.resolve())
                    _sort_file(path, path == given, files)
    except OSError as error:
        raise InputError(f"{error.filename}: {system_fault(error)}") from error
    for given in paths:
        files.unopened = {p: v for p, v in files.unopened.items() if not p.samefile(given)}
    if not (files.mat or files.dicom or files.nifti or files.open_kbp):
        hints = "".join(f" {path} is {what}." for path, what in files.unopened.items())
        raise InputError(f"{', '.join(map(str, paths))}: no MAT, DICOM or NIfTI file found.{hints}")
    return files


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """A short name for each, without a file's ending. Namesakes get their folders' names too."""
    whole = [path.resolve() for path in paths]
    parts = [(*path.parent.parts[1:], path.name if path.is_dir() else path.stem) for path in whole]
    names = [part[-1] for part in parts]
    for depth in range(2, max(map(len, parts), default=0) + 1):
        names = [
            "-".join(part[-depth:]) if names.count(name) > 1 else name
            for name, part in zip(names, parts, strict=True)
        ]
    if twice := [str(path) for path, n in zip(paths, names, strict=True) if names.count(n) > 1]:
        raise InputError(f"{' and '.join(twice)} have the same name. Give each only once.")
    return names
