"""`--start`: the set that a run begins from."""

import os

import numpy as np

from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT, spot_table
from dicom_bridge.errors import InputError
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.start import StoredStart
from importers.discovery import PathLike
from importers.stored_start import read_start

GivenStart = PlanSet | PathLike


def stored_start(given: GivenStart | None) -> StoredStart | None:
    """Of a set in memory, of its folder, or of its result.mat."""
    if given is None:
        return None
    if path := given if isinstance(given, str | os.PathLike) else getattr(given, "folder", None):
        return read_start(path)
    if not isinstance(given, PlanSet):
        raise InputError(f"A start is a PlanSet or a set's folder, and {given!r} is neither.")
    case, end = given.case, given.solver.end if given.solver else None
    return StoredStart(
        source="The given set",
        spots=spot_table(case.beams, case.spots),
        weights=np.array([plan.protons for plan in given.plans]) / PROTONS_PER_WEIGHT,
        in_plan=np.array([np.isin(case.spots.beam, plan.beams) for plan in given.plans]),
        fractions=tuple(plan.fractions for plan in given.plans),
        goals=end.goals if end else {},
        finish=end.finish if end else None,
    )
