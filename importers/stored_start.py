"""A finished set, as the place where another run begins."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from dicom_bridge.plan.start import Finish, GoalFinish, GoalStart, StoredStart
from importers.decoding import reading
from importers.discovery import PathLike
from importers.mat.file import read_mat
from importers.mat.values import child, numbers, records, required, scalar
from importers.matrad.weights import read_saved_result

_STATE = "solverState"
_DAMAGED = f"{_STATE} holds a value that no solve can have left."


def _goal(record: Mapping[str, Any]) -> tuple[str, GoalStart]:
    level, rho, is_hard, series = required(record, "settings", _STATE, 4).tolist()
    table = numbers(record["points"]).astype(float).reshape(9 + int(series), -1)
    if not np.isfinite(table).all() or (table[8:] < 0).any() or min(level, rho, series) <= 0:
        raise InputError(_DAMAGED)
    return numbers(record["keyUtf8"]).astype(np.uint8).tobytes().decode(), GoalStart(
        level=level,
        rho=rho,
        is_hard=bool(is_hard),
        errors=table[:5].T,
        points_mm=table[5:8].T,
        point_cc=table[8],
        multipliers=table[9:],
    )


def _goal_finish(row: Floats, keys: list[str]) -> GoalFinish:
    priority, figure, aimed_level, most_easing, is_violated = row[:5].tolist()
    places = row[5:]
    return GoalFinish(
        priority=int(priority),
        figure=figure,
        aimed_level=aimed_level,
        most_easing=most_easing,
        causes=tuple(keys[k] for k in np.argsort(places) if places[k]) if is_violated else None,
    )


def _finish(record: Mapping[str, Any], keys: list[str]) -> Finish | None:
    objective, gap = scalar(record, "objective"), scalar(record, "gap")
    if not (objective and 0 < objective < np.inf):
        return None
    if not keys or (values := numbers(record.get("goals"))).size != len(keys) * (5 + len(keys)):
        raise InputError(_DAMAGED)
    rows = values.reshape(-1, len(keys)).T
    if gap is None or not gap >= 0 or not np.isfinite(rows[:, :3]).all():
        raise InputError(_DAMAGED)
    return Finish(
        objective=objective,
        gap=gap,
        conditions=tuple(numbers(record.get("conditions")).tolist()),
        goals={key: _goal_finish(row, keys) for key, row in zip(keys, rows, strict=True)},
    )


def read_start(given: PathLike) -> StoredStart:
    """From a set's folder, or its result.mat. One from before format 4 has only its weights."""
    path = Path(given) / "result.mat" if Path(given).is_dir() else Path(given)
    if not path.is_file():
        raise InputError(
            f"--start {given}: there is no result.mat. Give the folder that `plan` wrote."
        )
    with reading(path):
        content = read_mat(path)
        if "multiImpt" not in content:
            raise InputError(
                "it is no result of multi-impt. Start from a folder that `plan` wrote."
            )
        saved, state = read_saved_result(content), child(content, _STATE)
        goals = dict(map(_goal, records(state["goals"]))) if state else {}
        return StoredStart(
            source=str(given),
            spots=saved.spots,
            weights=saved.weights,
            in_plan=saved.in_plan,
            fractions=tuple(saved.fractions.tolist()),
            goals=goals,
            finish=_finish(child(state, "finish"), list(goals)),
        )
