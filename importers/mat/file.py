"""Opening a MAT file of any version."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from importers.mat import v5

SAVE_COMMAND = "save('-v7', 'case.mat', 'ct', 'cst', 'pln', 'stf', 'dij')"

_HDF5 = b"\x89HDF\r\n\x1a\n"
_OCTAVE_FORMATS = {b"# Created by Octave": "text", b"# name: ": "text", b"Octave-1-": "binary"}
_OCTAVE_FORMATS |= {_HDF5: "HDF5", b"\x1f\x8b": "zipped"}
_WHOLE_VARIABLES = {
    "ct",
    "cst",
    "pln",
    "stf",
    "machine",
    "baseData",
    "w",
    "fluence",
    "multiImpt",
    "planGeometry",
    "plannedOn",
    "samplePoints",
    "earlierPlans",
    "solverState",
}
_DIJ_FIELDS = {
    *("physicalDose", "mLETDose", "doseGrid", "ctGrid", "dimensions", "resolution", "RBE"),
    *("beamNum", "rayNum", "bixelNum", "minMU", "maxMU"),
    *("numParticlesPerMU", "numOfParticlesPerMU", "quantities"),
}


def is_mat(opening: bytes) -> bool:
    return opening[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM") or opening.startswith(b"MATLAB ")


def octave_format(opening: bytes) -> str | None:
    return next((name for mark, name in _OCTAVE_FORMATS.items() if opening.startswith(mark)), None)


def _wanted(variable: str, field: str | None) -> bool:
    """Only these are read from a v7 file. A workspace also holds many large cubes."""
    if variable == "dij":
        return field in _DIJ_FIELDS
    if variable == "ct":
        return field not in ("cubeIV", "dvf", "dvfMetadata")
    return variable in _WHOLE_VARIABLES or variable.startswith("organDose_plan") or field == "w"


def read_mat(path: Path) -> Mapping[str, Any]:
    """The file's variables, as `values` describes. Use them inside `decoding.reading`."""
    with path.open("rb") as file:
        opening = file.read(520)
    if len(opening) < 128:
        raise EOFError
    if opening[512:] == _HDF5 or opening[124:128] == b"\0\2IM":
        try:
            from importers.mat import v73  # h5py is slow to import
        except Exception as error:  # one that was built for another NumPy raises ValueError
            raise ImportError(str(error), name="h5py") from error
        return v73.read(path)
    return v5.read(path, _wanted)
