"""Batches of protons, each simulated by a child process. None outlives the call that starts it."""

import os
import shutil
import subprocess
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.medium import Medium
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.parallel import usable_processors
from dicom_bridge.simulation.source import BeamModel, SpotMap
from exporters.mcsquare import write_configuration, write_simulation
from importers.mcsquare import first_error, read_dose
from multi_impt.monte_carlo.program import Program

_POLL_S = 0.01
_MOST_CHILDREN = 16  # each holds the patient in memory


@dataclass(frozen=True, eq=False)
class Setup:
    """A folder with the input files of one simulation."""

    folder: Path
    grid: Grid
    protons: float


class Batch(NamedTuple):
    setup: Setup
    primaries: int
    stream: tuple[int, ...]  # any two that differ give independent batches


@contextmanager
def prepared(
    program: Program, model: BeamModel, maps: Sequence[SpotMap], medium: Medium
) -> Iterator[Setup]:
    with tempfile.TemporaryDirectory(prefix="multi-impt-") as folder:
        protons = write_simulation(Path(folder), model, maps, medium, program.water)
        yield Setup(Path(folder), medium.grid, protons)


def _seed(stream: tuple[int, ...]) -> int:
    """Odd, as MCsquare's multiplicative generator needs. With 0 it would take the time."""
    return int(np.random.SeedSequence([len(stream), *stream]).generate_state(1)[0] >> 2) | 1


def _start(program: Program, batch: Batch, name: str) -> subprocess.Popen[bytes]:
    folder = batch.setup.folder
    configuration = write_configuration(folder, name, batch.primaries, _seed(batch.stream))
    with (folder / f"{name}.log").open("wb") as log:
        try:
            return subprocess.Popen(
                [program.path, configuration],
                cwd=folder,
                env=os.environ | {"MCsquare_Materials_Dir": str(program.materials)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        except OSError as error:
            raise InputError(
                f"{program.path} does not run on this computer: {error.strerror}."
            ) from error


def _result(program: Program, batch: Batch, name: str, status: int) -> Floats:
    folder = batch.setup.folder
    log = (folder / f"{name}.log").read_text(errors="replace")
    dose = None if status else read_dose(folder / name, batch.setup.grid)
    if dose is None:
        said = " ".join(log.split())[-400:]
        raise InputError(
            f"{program.path} gave no dose, and ended with status {status}. "
            f"Its last words were: {said or 'none'}"
        )
    if error := first_error(log):
        raise InputError(
            f"{program.path} reported an error and went on, so its dose may be that of another "
            "geometry and is not used. Check the beam model and the Materials folder, or use the "
            f"MCsquare of `multi-impt install-mcsquare`. It said: {error[:400]}"
        )
    shutil.rmtree(folder / name)
    return dose * np.float32(batch.setup.protons)


def run_batches(
    program: Program,
    batches: Sequence[Batch],
    take: Callable[[int, Floats], object],
    waiting: Callable[[], object] = lambda: None,
) -> None:
    """`take` gets each batch's place and its dose in Gy, in order. So the result does not hang on
    the number of processors."""
    queue, most = deque(enumerate(batches)), min(usable_processors(), _MOST_CHILDREN)
    started: deque[tuple[int, subprocess.Popen[bytes]]] = deque()
    try:
        while queue or started:
            if queue and sum(child.poll() is None for _, child in started) < most:
                number, batch = queue.popleft()
                started.append((number, _start(program, batch, f"batch{number}")))
            elif (status := started[0][1].poll()) is not None:
                number = started.popleft()[0]
                take(number, _result(program, batches[number], f"batch{number}", status))
            else:
                waiting()
                time.sleep(_POLL_S)
    finally:
        for _, child in started:
            child.kill()
            child.wait()
