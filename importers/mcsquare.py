"""MCsquare's files: a user's beam data library, the list of materials, and a dose."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.simulation.source import BeamModel, Component, Optics, PhaseSpace, Shifter
from importers.decoding import reading

_GY_PER_EV_PER_GRAM = 1.602176634e-16
_HEADING, _MOST_BYTES = "--UPenn beam model (double gaussian)--", 1 << 20
_COLUMNS = 18  # matRad adds one more, FWHMatIso, which follows from the others
_DIVERGENCES = [6, 9, 13, 16]
_DIVERGENCE_ROUNDING = 1e-6  # in rad; matRad's fit of a parallel beam gives such as -3e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class BeamLibrary:
    """`table` has the file's rows, in ascending nominal energy."""

    path: Path
    nozzle_mm: float
    magnets_mm: tuple[float, float]
    shifters: tuple[Shifter, ...]
    table: Floats

    def _phase_space(self, mev: float, protons_per_mu: float | None) -> PhaseSpace:
        nominal = self.table[:, 0]
        if not nominal[0] - 1e-3 <= mev <= nominal[-1] + 1e-3:
            raise InputError(
                f"{self.path}: its energies run from {nominal[0]:g} to {nominal[-1]:g} MeV, but "
                f"the plans use {mev:.2f} MeV. Give the beam model of their machine."
            )
        _, mean, percent, per_mu, *rest = (float(np.interp(mev, nominal, c)) for c in self.table.T)
        first, second = (
            Component(
                numbers_of_spot[0], Optics(*numbers_of_spot[1:4]), Optics(*numbers_of_spot[4:])
            )
            for numbers_of_spot in (rest[:7], rest[7:])
        )
        is_calibrated = (self.table[:, 3] != PROTONS_PER_WEIGHT).any()  # else matRad's placeholder
        return PhaseSpace(
            mean_mev=mean,
            spread_mev=percent / 100 * mev,
            components=(first, second),
            scale=per_mu / protons_per_mu if protons_per_mu and is_calibrated else 1.0,
        )

    def model(self, settings: Iterable[tuple[float, int, float | None]]) -> BeamModel:
        """For each energy, focus and, if the plans are in MU, their protons per MU. An MU then
        has as many protons as the library says, if it has a calibration."""
        return BeamModel(
            nozzle_mm=self.nozzle_mm,
            magnets_mm=self.magnets_mm,
            phase_spaces={(e, focus): self._phase_space(e, n) for e, focus, n in settings},
            shifters=self.shifters,
        )


def _number(text: str, pattern: str, name: str) -> float:
    matched = re.search(pattern + r"\s*(\d+\.?\d*)", text)
    if not matched:
        raise InputError(f'it has no number for "{name}".')
    return float(matched[1])


def _table(text: str) -> Floats:
    count = int(_number(text, "Beam parameters", "Beam parameters"))
    rows = [line.split() for line in text.partition("Beam parameters")[2].splitlines()]
    rows = [row for row in rows if row][2 : 2 + count]
    if len(rows) != count or {len(row) for row in rows} not in ({_COLUMNS}, {_COLUMNS + 1}):
        raise InputError(
            f'"Beam parameters" needs {count or "some"} rows of {_COLUMNS} numbers, or of '
            f"{_COLUMNS + 1} as matRad writes them."
        )
    try:
        table = np.array([row[:_COLUMNS] for row in rows], float)
    except ValueError as error:
        raise InputError(
            f'"Beam parameters" holds something that is no number ({error}).'
        ) from None
    is_valid = (
        np.isfinite(table).all()
        and (np.diff(table[:, 0]) > 0).all()
        and (table[:, [0, 1, 3, 4, 5, 8]] > 0).all()
        and (table[:, [2, 11, 12, 15]] >= 0).all()
        and (table[:, _DIVERGENCES] >= -_DIVERGENCE_ROUNDING).all()
        and (np.abs(table[:, [7, 10, 14, 17]]) <= 1).all()
    )
    if not is_valid:
        raise InputError(
            'in "Beam parameters", energies must ascend, sizes and weights must be positive, '
            "divergences must not be negative, and correlations must lie from -1 to 1."
        )
    table[:, _DIVERGENCES] = np.maximum(table[:, _DIVERGENCES], 0)
    return table


def read_beam_library(path: Path) -> BeamLibrary:
    if not path.is_file():
        raise InputError(f"{path}: there is no such beam model file.")
    with reading(path), path.open(encoding="utf-8-sig", errors="replace") as file:
        text = re.sub("#.*", "", file.read(_MOST_BYTES))
        if not text.startswith(_HEADING):
            raise InputError(f'it is no MCsquare beam model, whose first line is "{_HEADING}".')
        names = (f"{name} to Isocenter distance" for name in ("Nozzle exit", "SMX", "SMY"))
        nozzle, x, y = (_number(text, name, name) for name in names)
        if not 0 < nozzle < min(x, y):
            raise InputError("its nozzle must lie between the magnets and the isocentre.")
        shifters = []
        for block in text.split("Range Shifter parameters")[1:]:
            if not re.search(r"RS_type\s*=\s*(empty|none)", block):
                keys = "RS_WET", "RS_material", "RS_density"
                thickness, material, density = (_number(block, rf"{k}\s*=", k) for k in keys)
                shifters.append(Shifter(thickness, int(material), density))
        return BeamLibrary(
            path=path,
            nozzle_mm=nozzle,
            magnets_mm=(x, y),
            shifters=tuple(shifters),
            table=_table(text),
        )


def read_water_number(materials: Path) -> int:
    with reading(path := materials / "list.dat"):
        matched = re.search(r"^\s*(\d+)\s+Water\s", path.read_text(errors="replace"), re.MULTILINE)
        if not matched:
            raise InputError("it does not list the material Water.")
        return int(matched[1])


def first_error(log: str) -> str | None:
    """The first error in what MCsquare printed. After most, it goes on with a value of its own."""
    error = re.search(r"^\W*error\b.*|^.*\berror ?:.*", log, re.IGNORECASE | re.MULTILINE)
    return " ".join(error[0].split()) if error else None


def read_dose(folder: Path, grid: Grid) -> Floats | None:
    """In Gy for one proton; None if no whole dose was written."""
    path = folder / "Dose.raw"
    if not path.is_file() or path.stat().st_size != 4 * grid.size:
        return None
    dose = np.fromfile(path, "<f4").reshape(grid.shape)[:, ::-1, ::-1]
    return dose * np.float32(_GY_PER_EV_PER_GRAM) if np.isfinite(dose).all() else None
