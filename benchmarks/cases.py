"""The benchmark cases, built once and kept outside the repository."""

import argparse
import io
import struct
import subprocess
import sys
import venv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from isal import isal_zlib

from benchmarks.mat73 import Blocks, save_v73

HERE = Path(__file__).parent
TG119_PROTOCOL = (HERE / "tg119.toml").read_text()
# pyRadPlan 0.5.0 does not run with the newest pydantic or numpydantic.
_PYRADPLAN = ("pyRadPlan==0.5.0", "pydantic==2.12.5", "numpydantic==1.7.0", "ipyopt")
_PATIENTS = {
    "lung": ("lung.mat", "CTV-1"),
    "head_neck": ("head_neck.mat", "PTV70", "PTV56", "--angles", "12"),
}


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--cache", type=Path, default=Path.home() / ".cache" / "multi-impt-benchmarks"
    )
    parser.add_argument("--shared", type=Path, default=HERE.parent.parent / "shared")
    return parser


def shared(arguments: argparse.Namespace) -> Path:
    if not (arguments.shared / "data").is_dir():
        sys.exit(f"This needs the reference data, which is not in {arguments.shared}.")
    return Path(arguments.shared)


def cached(folder: Path, build: Callable[[Path], object]) -> Path:
    if not (folder / ".complete").exists():
        print(f"Building {folder}", file=sys.stderr)
        folder.mkdir(parents=True, exist_ok=True)
        build(folder)
        (folder / ".complete").touch()
    return folder


def pyradplan(cache: Path) -> Path:
    """The Python of an environment that has pyRadPlan."""
    python = cache / "pyradplan" / "bin" / "python"

    def install(folder: Path) -> None:
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *_PYRADPLAN], check=True)

    cached(cache / "pyradplan", install)
    return python


def run_pyradplan(cache: Path, script: str | Path, *arguments: str | Path) -> None:
    with (cache / "pyradplan.log").open("w") as log:
        command = [pyradplan(cache), HERE / script, *arguments]
        subprocess.run(command, check=True, stdout=log, stderr=log)


def in_patient(shared: Path, name: str) -> str:
    """A reference protocol without its version, so that it has today's defaults."""
    return (shared / "protocols" / f"{name}.toml").read_text().replace("format_version = 1\n", "")


def inputs(cache: Path, shared: Path, name: str) -> list[Path]:
    """A case by name. The real patients' matrices are computed on first use."""
    data = shared / "data"
    if name in _PATIENTS:
        patient, *options = _PATIENTS[name]
        tool, source = shared / "tools" / "make_case.py", data / "patients" / patient
        return [cached(cache / name, lambda to: run_pyradplan(cache, tool, source, to, *options))]
    return [data / "matrad" / {"oblique": "oblique.mat", "prostate": "prostate"}[name]]


def tg119(cache: Path) -> Path:
    """patient.mat and six plans, as pyRadPlan saves them: float32, not compressed."""
    return cached(cache / "tg119", lambda to: run_pyradplan(cache, "pyradplan_build.py", to))


def generic_machine(cache: Path) -> Path:
    """matRad's base data, from pyRadPlan's package."""
    return next(pyradplan(cache).parents[1].rglob("protons_Generic.mat"))


def plan_files(cache: Path) -> list[Path]:
    return sorted(tg119(cache).glob("plan_*.mat"))


def _load(path: Path) -> dict[str, Any]:
    content = scipy.io.loadmat(path, spmatrix=False)
    return {name: value for name, value in content.items() if not name.startswith("__")}


def _matrix_cell(dij: np.ndarray) -> np.ndarray:
    return dij["physicalDose"][0, 0]


def tg119_compressed(cache: Path) -> Path:
    """The six plans as MATLAB's `save -v7` leaves them: doubles, deflated."""

    def build(folder: Path) -> None:
        for path in plan_files(cache):
            content = _load(path)
            cell = _matrix_cell(content["dij"])
            cell.flat[0] = cell.flat[0].astype(float)
            with (folder / path.name).open("wb") as file:
                scipy.io.savemat(file, {})
                for name in ("stf", "dij"):
                    scipy.io.savemat(plain := io.BytesIO(), {name: content[name]})
                    packed = isal_zlib.compress(plain.getbuffer()[128:])
                    file.write(struct.pack("<II", 15, len(packed)) + packed)

    return cached(cache / "tg119-compressed", build)


def tg119_v73(cache: Path) -> Path:
    """All 24 beams in one deflated v7.3 file."""

    def matrices() -> Iterator[Any]:
        return (_matrix_cell(_load(path)["dij"]).flat[0] for path in plan_files(cache))

    def build(folder: Path) -> None:
        parts = []
        for number, path in enumerate(plan_files(cache)):
            parts.append(_load(path))
            cell = _matrix_cell(parts[-1]["dij"])
            cell.flat[0] = Blocks(cell.flat[0].shape[0], matrices())
            parts[-1]["dij"]["beamNum"][0, 0] = parts[-1]["dij"]["beamNum"][0, 0] + 4 * number
        whole = parts[0] | {"stf": np.hstack([part["stf"] for part in parts])}
        for name in ("beamNum", "rayNum", "bixelNum"):
            columns = [part["dij"][name][0, 0].ravel() for part in parts]
            whole["dij"][name][0, 0] = np.concatenate(columns)[:, None]
        save_v73(folder / "all.mat", whole)

    return cached(cache / "tg119-v73", build)
