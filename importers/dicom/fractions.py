"""One fraction's dose, from files that hold one fraction or all, and do not always say which."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid, resample_linear
from importers.dicom.dose import RtDose

DoseIs = Literal["fraction", "course"]
Volume = tuple[Grid, Floats]

# High doses are judged on a volume, since radiosurgery and brachytherapy have far higher peaks.
_HOT_CC = 10.0
_MOST_GY_PER_FRACTION = 50.0
_MOST_GY_PER_COURSE = 250.0
# For the peak of one of several fractions
_LEAST_GY = 0.1
_UNLIKELY_GY = 0.25
_LOW_GY = 0.5

_ASK = "Give --dose-is fraction if it holds one fraction, or --dose-is course if it holds all."


def _levels(volumes: Sequence[Volume]) -> tuple[float, float]:
    """The peak of the volumes' sum, and the least dose in its hottest part."""
    grid = max(
        (volume_grid for volume_grid, _ in volumes),
        key=lambda candidate: candidate.size * candidate.voxel_cc,
    )
    total = np.sum(
        [resample_linear(values, volume_grid, grid) for volume_grid, values in volumes], axis=0
    ).ravel()
    hot = 1 + int(min(_HOT_CC / grid.voxel_cc, total.size // 2))
    return float(total.max()), float(np.partition(total, -hot)[-hot])


def _is_possible(hot: float, fractions: int) -> bool:
    return hot <= _MOST_GY_PER_FRACTION and hot * fractions <= _MOST_GY_PER_COURSE


def _is_session(dose: RtDose) -> bool:
    return dose.summation.endswith("_SESSION")


def _is_unclear(dose: RtDose) -> bool:
    """The standard's FRACTION names a fraction group, and holds all its fractions. matRad names
    none, and writes one fraction."""
    return dose.summation == "FRACTION" and not dose.fraction_groups


def _infer(dose: RtDose, peak: float, hot: float, fractions: int, notices: list[str]) -> DoseIs:
    doubt = "is a FRACTION dose that names no fraction group"
    could_be_all = peak / fractions >= _UNLIKELY_GY
    if _is_possible(hot, fractions) and could_be_all:
        raise InputError(
            f"{dose.file.path} {doubt}. Its peak of {peak:.3g} Gy may be one fraction's, as matRad "
            f"writes it, or that of all {fractions} fractions. {_ASK}"
        )
    meaning = f"all {fractions} fractions" if could_be_all else f"one fraction of {fractions}"
    notices.append(
        f"{dose.file.path.name} {doubt}. By its peak of {peak:.3g} Gy it is taken as {meaning}; "
        "--dose-is overrides that."
    )
    return "course" if could_be_all else "fraction"


def _holds(
    dose: RtDose, peak: float, hot: float, fractions: int, stated: DoseIs | None, notices: list[str]
) -> DoseIs:
    """What the user has `stated` counts only where the file is unclear or hard to believe."""
    labelled: DoseIs = "fraction" if _is_session(dose) else "course"
    if fractions == 1:
        return labelled
    if _is_unclear(dose):
        return stated or _infer(dose, peak, hot, fractions, notices)
    if labelled == "fraction":
        return stated if stated and not _is_possible(hot, fractions) else labelled
    if peak / fractions >= _LOW_GY or dose.file.text("Manufacturer") == "multi-impt":
        return labelled
    if stated is None:
        doubt = (
            f"is labelled as all {fractions} fractions, but then no point gets over "
            f"{peak / fractions:.2g} Gy per fraction. {_ASK}"
        )
        if peak / fractions < _LEAST_GY:
            raise InputError(f"{dose.file.path} {doubt}")
        notices.append(f"{dose.file.path.name} {doubt}")
    return stated or labelled


def one_fraction(
    doses: Sequence[RtDose], fractions: int, stated: DoseIs | None, notices: list[str]
) -> tuple[list[Volume], float, bool]:
    """Each dose's share of one fraction, in Gy; together they are one fraction group's. Also their
    sum's peak, and whether the files hold the whole course.
    """
    first, volumes = doses[0], [dose.volume()[:2] for dose in doses]
    if other := next((dose for dose in doses if _is_session(dose) != _is_session(first)), None):
        raise InputError(
            f"Of the beam doses {first.file.path} and {other.file.path}, one holds one fraction "
            "and the other all. Export them alike."
        )
    peak, hot = _levels(volumes)
    if peak == 0:
        raise InputError(
            f"{first.file.path}: its dose is zero everywhere. Compute it, or remove it."
        )
    holds = _holds(first, peak, hot, fractions, stated, notices)
    held = fractions if holds == "course" else 1
    if not (_is_possible(hot / held, fractions) and np.isfinite(peak)):
        remedy = ", or give --dose-is course if it holds all fractions" if held < fractions else ""
        raise InputError(
            f"{first.file.path}: {hot / held:.4g} Gy per fraction, {hot / held * fractions:.4g} Gy "
            f"in {fractions} fraction(s), is impossible for a treatment. Check its number of "
            f"fractions, and that it is in Gy and not cGy{remedy}."
        )
    shares = [(grid, values / np.float32(held)) for grid, values in volumes]
    return shares, peak / held, holds == "course"
