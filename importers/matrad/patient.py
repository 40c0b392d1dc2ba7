"""matRad's `ct`, and its grids."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dicom_bridge.anatomy.patient import IDENTITY_KEYWORDS, Ct, Identity
from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from importers.hounsfield import stated_other_units
from importers.mat.values import child, first, numbers, records, required, text

_NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")


def has_axes(record: Mapping[str, Any]) -> bool:
    return all(numbers(record.get(name)).size for name in "xyz")


def read_grid(
    record: Mapping[str, Any], where: str, largest: int, first_voxel: Floats | None = None
) -> Grid:
    """The grid of a `ct`, `dij.ctGrid` or `dij.doseGrid`.

    Without axes it starts at `first_voxel`, at the CT's DICOM position, or, as in matRad, so that
    the cube's middle is near zero.
    """
    sizes = required(record, "cubeDim" if "cubeDim" in record else "dimensions", where, 3)
    if (sizes < 1).any() or (sizes % 1).any():
        raise InputError(f"the dimensions of {where} must be positive whole numbers.")
    ny, nx, nz = (int(size) for size in sizes)
    if [numbers(record.get(name)).size for name in "xy"] == [ny, nx]:
        nx, ny = ny, nx  # pyRadPlan gives x first
    check_shape(where, (nz, ny, nx), largest)
    direction = numbers(record.get("direction"))  # pyRadPlan's
    if direction.size == 9 and not np.allclose(direction, np.eye(3).ravel(), atol=1e-4):
        raise InputError(
            f"{where}.direction is flipped or rotated against the patient's axes. "
            "Reorient the CT to LPS and compute the matrix again."
        )
    resolution = child(record, "resolution")
    dx, dy, dz = (float(required(resolution, name, f"{where}.resolution", 1)[0]) for name in "xyz")
    counts, steps = (nx, ny, nz), (dx, dy, dz)
    if min(steps) <= 0:
        raise InputError(f"{where}.resolution must be positive.")
    if has_axes(record):
        axes = [required(record, name, where, n) for name, n in zip("xyz", counts, strict=True)]
    else:
        if first_voxel is None:
            first_voxel = numbers(child(record, "dicomInfo").get("ImagePositionPatient"))
        if first_voxel.size != 3:
            first_voxel = -np.multiply(counts, steps) / 2
        axes = [first_voxel[k] + steps[k] * np.arange(counts[k]) for k in range(3)]
    for name, axis, step in zip("xyz", axes, steps, strict=True):
        if (np.diff(axis) <= 0).any():
            raise InputError(
                f"{where}.{name} does not ascend, so the dose would be mirrored against the "
                "patient. Import the CT again with ascending axes."
            )
        if np.abs(axis - axis[0] - step * np.arange(len(axis))).max() > 0.05 * step:
            raise InputError(f"{where}.{name} is not evenly spaced at its resolution, {step:g} mm.")
    x, y, z = (np.linspace(axis[0], axis[-1], len(axis)) for axis in axes)
    return Grid(x, y, z, steps)


def _dicom_text(value: Any) -> str:
    """MATLAB's dicominfo gives a person's name as a struct."""
    for person in records(value):
        return "^".join(text(person.get(part)) for part in _NAME_PARTS).rstrip("^")
    return text(value)


def _hu_table(ct: Mapping[str, Any]) -> tuple[tuple[float, float], ...]:
    table = first(ct.get("hlut"))
    if not numbers(table).size or table.shape[1:] != (2,) or not np.isfinite(table).all():
        return ()
    rows = sorted(dict(table.astype(float).tolist()).items())
    return tuple(rows) if len(rows) > 1 and min(power for _, power in rows) >= 0 else ()


def _hounsfield(ct: Mapping[str, Any], notices: list[str]) -> np.ndarray:
    cube = first(ct.get("cubeHU"))
    if isinstance(cube, np.ndarray) and cube.size:
        return cube
    density = first(ct.get("cube"))
    if not isinstance(density, np.ndarray) or not density.size:
        raise InputError("ct has neither cubeHU nor cube.")
    if (table := np.array(_hu_table(ct))).size:
        notices.append("ct has no cubeHU: its CT numbers are read back from ct.cube and ct.hlut.")
        return np.interp(density, table[:, 1], table[:, 0])
    notices.append("ct has no cubeHU: the CT shows 1000 x (density - 1).")
    return 1000 * (density - 1.0)


def _given_stopping_power(ct: Mapping[str, Any], grid: Grid) -> Floats | None:
    cube, (nz, ny, nx) = first(ct.get("cube")), grid.shape
    if not isinstance(cube, np.ndarray) or cube.dtype.kind not in "iuf" or cube.size != grid.size:
        return None
    volume = cube.reshape(ny, nx, nz, order="F").transpose(2, 0, 1).astype(np.float32, "C")
    return volume.clip(0) if np.isfinite(volume).all() else None


def read_ct(ct: Mapping[str, Any], source: str, dij_grid: Grid | None, notices: list[str]) -> Ct:
    """`dij_grid` places a `ct` that has no axes of its own."""
    start = None if dij_grid is None else np.array([axis[0] for axis in dij_grid.axes[::-1]])
    grid = read_grid(ct, "ct", MAX_CT_VOXELS, start)
    cube = _hounsfield(ct, notices)
    nz, ny, nx = grid.shape
    if cube.size != grid.size or cube.shape[:2] != (ny, nx):
        raise InputError(f"ct's cube is {cube.shape}, but ct.cubeDim says {(ny, nx, nz)}.")
    if not np.isfinite(cube).all():
        raise InputError("ct's cube holds NaN or infinite values.")
    hu = np.empty(grid.shape, np.int16)
    for k, image in enumerate(cube.reshape(ny, nx, nz, order="F").transpose(2, 0, 1)):
        hu[k] = np.clip(np.rint(image, dtype=float), -32768, 32767)

    def attribute(keyword: str) -> str:
        values = (_dicom_text(child(ct, name).get(keyword)) for name in ("dicomMeta", "dicomInfo"))
        return next(filter(None, values), "")

    identity = Identity(**{name: attribute(key) for name, key in IDENTITY_KEYWORDS.items()})
    position = attribute("PatientPosition").upper()
    return Ct(
        grid=grid,
        hu=hu,
        identity=identity,
        source=source,
        position=position,
        hu_table=_hu_table(ct),
        given_stopping_power=_given_stopping_power(ct, grid),
        prefers_given=not np.size(first(ct.get("cubeHU", ()))),
        other_units=stated_other_units(attribute("RescaleType"), attribute("ImageType")),
    )
