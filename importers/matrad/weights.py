"""Weights that already exist: matRad's `resultGUI.w`, or our own result.mat."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.delivery.base_data import BaseData
from dicom_bridge.delivery.beams import Beam, Spots, spot_table
from dicom_bridge.delivery.built_in import built_in_machine
from dicom_bridge.delivery.frames import machine_angles
from dicom_bridge.delivery.from_machine import beam_of, spots_of
from dicom_bridge.dose.case import Case, StoredWeights
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.matching import match_rows
from dicom_bridge.plan.protocol import Protocol
from dicom_bridge.version import RESULT_FORMAT
from importers.decoding import reading
from importers.mat.values import child, numbers, required, scalar, text
from importers.matrad.export import Export

_HOTTEST_FRACTION_GY = 30.0


@dataclass(frozen=True, eq=False)
class SavedResult:
    """A result.mat. `weights` and `in_plan` have a row for each plan and a column for each spot."""

    weights: Floats
    in_plan: Any
    plan_numbers: list[int]
    fractions: Indices
    grid: Grid
    spots: Floats  # as `spot_table` gives them
    protons_per_meterset: Floats
    min_protons: Floats
    max_protons: Floats
    protocol_text: str
    goals_met: bool
    dose_model: str  # empty before format 3
    has_matrix: bool
    nozzle: Floats  # a row for each spot: its focus, and its range shifter's place


class PyRadPlanWeights(StoredWeights):
    """Weights for a matrix of pyRadPlan's, whose optimiser knows nothing of fractions."""


@dataclass(frozen=True, eq=False)
class CarriedWeights(StoredWeights):
    """Weights of a set that was planned on another CT than the case's."""

    planned_beams: tuple[Beam, ...] = ()  # the case's beams as they were there


def read_saved_result(content: Mapping[str, Any]) -> SavedResult:
    record = child(content, "multiImpt")
    version = required(record, "formatVersion", "multiImpt", 1)[0]
    if version > RESULT_FORMAT:
        raise InputError(f"it has format {version:g}, from a newer multi-impt. Upgrade to read it.")
    fractions = required(record, "fractions", "multiImpt").astype(int)
    weights = required(record, "weights", "multiImpt").reshape(len(fractions), -1)
    plan_numbers = required(record, "planNumbers", "multiImpt", len(fractions)).astype(int)
    if (np.diff(plan_numbers, prepend=0) <= 0).any():
        raise InputError("multiImpt.planNumbers must be positive and ascend.")
    x, y, z = (required(child(record, "grid"), name, "multiImpt.grid") for name in "xyz")
    return SavedResult(
        weights=_checked(weights, "multiImpt.weights"),
        in_plan=numbers(record["inPlan"]).reshape(weights.shape).astype(bool),
        plan_numbers=plan_numbers.tolist(),
        fractions=fractions,
        grid=Grid(x, y, z),
        spots=numbers(record["spots"]).reshape(-1, weights.shape[1]).T,
        protons_per_meterset=numbers(record["protonsPerMeterset"]),
        min_protons=numbers(record["minProtons"]),
        max_protons=numbers(record["maxProtons"]),
        protocol_text=numbers(record["protocolUtf8"]).astype(np.uint8).tobytes().decode(),
        goals_met=bool(scalar(record, "goalsMet")),
        dose_model=text(record.get("doseModel")),
        has_matrix=scalar(record, "hasMatrix") != 0,
        nozzle=numbers(record.get("spotNozzle")).reshape(2, -1).T,
    )


def _checked(weights: Floats, name: str) -> Floats:
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"{name} holds a negative, NaN or infinite weight.")
    if not weights.any():
        raise InputError(f"{name} is zero throughout.")
    return weights


def _from_result(
    path: Path, saved: SavedResult, beams: tuple[Beam, ...], spots: Spots
) -> list[StoredWeights]:
    """Spots are matched by what they are, so the files may come in another order."""
    column = match_rows(saved.spots, spot_table(beams, spots))
    if (column[saved.in_plan.any(axis=0)] < 0).any():
        raise InputError("its spots are not those of the export. Give the export it was made from.")
    stored = []
    plans = saved.weights, saved.in_plan, saved.fractions.tolist(), saved.plan_numbers
    for weights, is_in_plan, fractions, number in zip(*plans, strict=True):
        placed = np.zeros(len(spots))
        placed[column[is_in_plan]] = weights[is_in_plan]
        used = tuple(np.unique(spots.beam[column[is_in_plan]]).tolist())
        stored.append(
            StoredWeights(
                source=str(path),
                weights=placed,
                beams=used,
                fractions=fractions,
                protocol_text=saved.protocol_text,
                number=number,
                goals_met=saved.goals_met,
            )
        )
    return stored


def _vector(content: Mapping[str, Any]) -> tuple[str, Floats] | None:
    """`resultGUI.w`; failing that, the `w` of a file's only struct with one, or a variable `w` or,
    as pyRadPlan calls it, `fluence`."""
    holders = [name for name in content if name not in ("ct", "cst", "stf", "dij", "pln")]
    holders = [name for name in holders if "w" in child(content, name)]
    if "resultGUI" in holders or (len(holders) == 1 and "w" not in content):
        name = "resultGUI" if "resultGUI" in holders else holders[0]
        return f"{name}.w", numbers(child(content, name)["w"])
    return next(
        ((name, numbers(content[name])) for name in ("w", "fluence") if name in content), None
    )


def weight_files(export: Export) -> list[Path]:
    paths = []
    for path, content in export.workspaces.items():
        with reading(path):
            paths += [path] if "multiImpt" in content or _vector(content) else []
    return paths


def result_file(export: Export) -> Path | None:
    results = [path for path, content in export.workspaces.items() if "multiImpt" in content]
    if len(results) > 1:
        raise InputError(f"{results[0]} and {results[1]} are both results. Give one.")
    return next(iter(results), None)


def placed_spots(
    saved: SavedResult, machine: BaseData | None, position: str
) -> tuple[tuple[Beam, ...], Spots]:
    """With no machine, they have their places and energies, but no dose can be computed."""
    nozzle = saved.nozzle if saved.nozzle.size else np.tile([1, 0], (len(saved.spots), 1))
    if not np.isfinite(table := np.hstack([saved.spots, nozzle])).all():
        raise InputError("multiImpt.spots holds a NaN or infinite value.")
    starts = np.r_[True, np.diff(table[:, :5], axis=0).any(axis=1)]
    angles = (machine_angles(Beam(g, c, (0, 0, 0), 1), position) for g, c in table[starts, :2])
    beams = (
        beam_of(machine or built_in_machine(), position, *placement)
        for placement in zip(angles, table[starts, 2:5], strict=True)
    )
    rows = np.column_stack([np.cumsum(starts) - 1, table[:, [5, 6, 7, 9, 8, 10]]])
    return tuple(beams), spots_of(machine, rows)


def read_placed_spots(
    export: Export, machine: BaseData, position: str, is_on_another_ct: bool = False
) -> tuple[tuple[Beam, ...], Spots]:
    """Those of a result that was planned with no matrix, or whose matrix is of another CT."""
    if (path := result_file(export)) is None:
        raise InputError(
            "The input has no dose-influence matrix (dij), and no result.mat with spots of its "
            "own. Add one of them, or use `plan`."
        )
    with reading(path):
        saved = read_saved_result(export.workspaces[path])
        if saved.has_matrix and not is_on_another_ct:
            raise InputError("it was made from a dose-influence matrix (dij). Add that export.")
        if saved.has_matrix and export.base_data is None:
            raise InputError(
                "it was made from a dose-influence matrix (dij) of another CT, and does not hold "
                "its machine. To recompute it on this CT, add the matRad machine file."
            )
        if saved.has_matrix:
            export.notices.append(
                "The set's dose came from a matrix, and here it is from multi-impt's pencil "
                "beams. Part of any change in its figures is that of the dose engine."
            )
        return placed_spots(saved, machine, position)


def read_stored_weights(
    export: Export, beams: tuple[Beam, ...], spots: Spots
) -> tuple[StoredWeights, ...]:
    """One entry for each plan. Weights beside a `dij` belong to it; others to the whole export."""
    paths = weight_files(export)
    if path := result_file(export):
        with reading(path):
            saved = read_saved_result(export.workspaces[path])
            return tuple(_from_result(path, saved, beams, spots))

    ends = np.cumsum([len(beam_set.spots) for beam_set in export.beam_sets])
    spans = {
        beam_set.block.path: slice(end - len(beam_set.spots), end)
        for beam_set, end in zip(export.beam_sets, ends, strict=True)
    }
    apart = [path for path in paths if path not in spans]
    if apart and len(apart) < len(paths):
        export.notices.append("Weights given in files of their own replace those saved beside dij.")
    stored = []
    for path in apart or paths:
        with reading(path):
            name, vector = _vector(export.workspaces[path]) or ("w", np.empty(0))
            weights = np.zeros(len(spots))
            span = spans.get(path, slice(None))
            if len(vector) != len(weights[span]):
                raise InputError(
                    f"{name} has {len(vector):,} weights, but the matrix has "
                    f"{len(weights[span]):,} spots. Save each plan's weights with its dij."
                )
            weights[span] = _checked(vector, name)
        owners = [beam_set for beam_set in export.beam_sets if beam_set.block.path == path]
        is_pyradplan = any(beam_set.is_pyradplan for beam_set in owners or export.beam_sets)
        kind = PyRadPlanWeights if is_pyradplan else StoredWeights
        stored.append(kind(str(path), weights, tuple(np.unique(spots.beam[weights > 0]).tolist())))
    return tuple(stored)


def for_one_fraction(
    stored: StoredWeights, case: Case, protocol: Protocol, notices: list[str]
) -> Floats:
    """matRad's weights are for one fraction. pyRadPlan's are for the whole course, unless they
    give the dose that the protocol prescribes for one fraction."""
    fractions = protocol.fractions
    if stored.fractions is not None or fractions == 1 or case.influence is None:
        return stored.weights
    peak = protocol.biology.rbe * case.influence.dose(stored.weights).max()
    prescribed = max((target.dose_per_fraction for target in protocol.targets), default=0)
    finding = f"The weights in {Path(stored.source).name} give up to {peak:.3g} Gy"
    if not isinstance(stored, PyRadPlanWeights):
        if peak > (0.8 * max(fractions, 3) * prescribed or _HOTTEST_FRACTION_GY):
            notices.append(
                f"{finding} in EACH of {fractions} fractions, as matRad's weights are for one "
                f"fraction. If they are for the whole course, divide them by {fractions}."
            )
        return stored.weights
    if 0.8 * prescribed < peak < 1.6 * prescribed:
        notices.append(f"{finding}, which fits one fraction's prescription, so they are for one.")
        return stored.weights
    notices.append(
        f"{finding}. pyRadPlan's weights are for the whole course, so each of the {fractions} "
        f"fractions gets 1/{fractions} of them. If they are for one fraction, state its dose in a "
        "protocol's [[target]]."
    )
    return stored.weights / fractions
