"""A patient of OpenKBP (Babier et al. 2021): a folder with a sparse CSV file for each volume.

A file lists voxel numbers of a cube that is indexed [y, x, z], with z towards the feet. The CT's
numbers are Hounsfield units plus 1024, and voxels that it does not list are air.
"""

import csv
from pathlib import Path

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.errors import InputError
from importers.arrays.patient import ArrayPatient, array_patient, even_grid

CT_FILE, SPACING_FILE = "ct.csv", "voxel_dimensions.csv"
_NO_STRUCTURES = CT_FILE, SPACING_FILE, "dose.csv", "possible_dose_mask.csv"
_SIDE, _OFFSET, _HIGHEST = 128, 1024, 4095


def _table(path: Path, header_rows: int, columns: int) -> Floats:
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = [row[:columns] for row in csv.reader(file) if row][header_rows:]
        return np.array(rows, float).reshape(len(rows), columns)
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{path}: it is not one of OpenKBP's tables ({error}).") from error


def _voxels(path: Path, listed: Floats) -> Indices:
    if not np.array_equal(listed, listed.round().clip(0, _SIDE**3 - 1)):
        raise InputError(f"{path}: its first column holds numbers that are no voxels of OpenKBP.")
    y, x, z = np.unravel_index(listed.astype(int), (_SIDE,) * 3)
    return np.ravel_multi_index((_SIDE - 1 - z, y, x), (_SIDE,) * 3)


def read_open_kbp(folder: Path) -> ArrayPatient:
    if (spacing := _table(folder / SPACING_FILE, 0, 1)).size != 3:
        raise InputError(f"{folder / SPACING_FILE} must hold three numbers.")
    spacing_mm, source = spacing.ravel()[[1, 0, 2]], str(folder / CT_FILE)
    grid = even_grid(source, (_SIDE,) * 3, spacing_mm, -spacing_mm * (_SIDE - 1) / 2)
    (listed, numbers), hounsfield = _table(folder / CT_FILE, 1, 2).T, np.zeros(grid.shape)
    hounsfield.flat[_voxels(folder / CT_FILE, listed)] = numbers.clip(0, _HIGHEST)
    paths = [path for path in sorted(folder.glob("[!.]*.csv")) if path.name not in _NO_STRUCTURES]
    voxels = {path.stem: np.unique(_voxels(path, _table(path, 1, 1)[:, 0])) for path in paths}
    files = (folder / CT_FILE, folder / SPACING_FILE, *paths)
    return array_patient(source, grid, hounsfield - _OFFSET, voxels, files=files)
