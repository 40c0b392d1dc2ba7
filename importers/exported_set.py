"""Reading back the files of a set that multi-impt wrote."""

import csv
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape, check_size
from dicom_bridge.dose.detail import Detail
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.version import SUMMARY_FORMAT
from importers.decoding import reading
from importers.mat.file import read_mat
from importers.mat.values import numbers, records, required, scalar
from importers.matrad.stored_volumes import stored_detail
from importers.matrad.weights import SavedResult, read_saved_result


def member(folder: Path, name: str) -> Path:
    """A file that the set names. The name comes from a file, so it may not lead outside."""
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f'"{name}" lies outside the set.')
    if not (folder / name).is_file():
        raise InputError(f"{name} is missing.")
    return folder / name


def read_summary(folder: Path) -> dict[str, Any]:
    path = member(folder, "summary.json")
    with reading(path):
        summary = dict(json.loads(path.read_bytes()))
        if summary["format_version"] > SUMMARY_FORMAT:
            raise InputError("it is from a newer multi-impt. Upgrade to read it.")
        return summary


def read_schedule(folder: Path) -> list[tuple[int, str]]:
    """Each fraction's plan number and plan file."""
    path = member(folder, "schedule.csv")
    with reading(path), path.open(newline="", encoding="utf-8-sig") as file:
        return [(int(row["plan"]), row["file"]) for row in csv.DictReader(file)]


def delivered_by_file(delivered: Mapping[str, int], inputs: Sequence[Path]) -> dict[str, int]:
    """A count for a set's folder stands for the first fractions of its schedule. So does one for
    "", if the inputs have one set."""
    sets, by_file = [path for path in inputs if (path / "schedule.csv").is_file()], {}
    for name, count in delivered.items():
        meant = [path for path in sets if name in ("", path.name) or Path(name) == path]
        if len(meant) != 1 and not name:
            raise InputError(f"--delivered {count}: name the plan, as in NAME={count}.")
        if len(meant) != 1:
            by_file[name] = count
            continue
        files = [file for _, file in read_schedule(meant[0])]
        if count not in range(len(files) + 1):
            raise InputError(f"--delivered gives {meant[0]} {count} fractions, of {len(files)}.")
        given = Counter(files[:count])
        by_file |= {str(meant[0] / file): given[file] for file in files}
    return by_file


def read_result(folder: Path) -> SavedResult:
    path = member(folder, "result.mat")
    with reading(path):
        return read_saved_result(read_mat(path))


def read_sample_points(folder: Path) -> list[tuple[str, Points]]:
    """Where each structure's figures were taken, in a set that was judged in the patient."""
    path, structures = member(folder, "result.mat"), []
    with reading(path):
        for record in records(read_mat(path)["samplePoints"]):
            x, y, z, (dx, dy, dz), starts, lengths = (
                required(record, name, "samplePoints")
                for name in ("x", "y", "z", "spacing", "runStarts", "runLengths")
            )
            grid = Grid(x, y, z, (dx, dy, dz))
            check_size("samplePoints", lengths.sum(), min(grid.size, MAX_CT_VOXELS))
            offsets = (starts - np.cumsum(lengths) + lengths).repeat(lengths.astype(int))
            name = numbers(record["nameUtf8"]).astype(np.uint8).tobytes().decode()
            seed, voxels = scalar(record, "seed"), offsets.astype(int) + np.arange(len(offsets))
            points = Points(grid, voxels)
            if seed is not None:
                x_mm, y_mm, z_mm = required(record, "anchor", "samplePoints")
                points = Points(grid, voxels, int(seed), np.array([x_mm, y_mm, z_mm], float))
            structures.append((name, points))
    return structures


def read_nifti(folder: Path, name: str) -> tuple[Grid, Floats]:
    path = member(folder, name)
    with reading(path):
        image = nibabel.Nifti1Image.from_filename(path)
        check_shape("its grid", image.shape, MAX_CT_VOXELS)
        affine = np.diag([-1, -1, 1, 1]) @ np.asarray(image.affine)
        dx, dy, dz = affine.diagonal()[:3].tolist()
        if min(dx, dy, dz) <= 0 or np.abs(affine[:3, :3] - np.diag([dx, dy, dz])).max() > 1e-6:
            raise InputError("its axes are mirrored or rotated against the DICOM volumes'.")
        x, y, z = (affine[k, 3] + affine[k, k] * np.arange(image.shape[k]) for k in range(3))
        return Grid(x, y, z, (dx, dy, dz)), np.asarray(image.dataobj).T


def detail_of_plan(plan_file: Path) -> Detail | None:
    """The organs' dose on a fine grid, for an RT Ion Plan that still lies in a set which has it."""
    folder = plan_file.parent.parent
    if not all((folder / name).is_file() for name in ("result.mat", "schedule.csv")):
        return None
    numbers_of_files = {name: number for number, name in read_schedule(folder)}
    if (number := numbers_of_files.get(f"dicom/{plan_file.name}")) is None:
        return None
    with reading(path := folder / "result.mat"):
        content = read_mat(path)
        column = read_saved_result(content).plan_numbers.index(number) + 1
        return stored_detail(content, f"organDose_plan{column}")
