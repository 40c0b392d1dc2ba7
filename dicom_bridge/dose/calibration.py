"""Which pencil beam goes with a case: its medium and its kernels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Literal

import numpy as np

from dicom_bridge.arrays import Indices
from dicom_bridge.dose import fitting
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.depth import BeamDepths
from dicom_bridge.dose.fitting import Column, FittedKernels
from dicom_bridge.dose.kernels import Kernels, MachineKernels, layers_of
from dicom_bridge.dose.medium import Medium
from dicom_bridge.errors import InputError
from dicom_bridge.parallel import thread_map

ModelKind = Literal["machine", "built_in", "fitted"]

_CLEARLY_NEARER_MM = 1.0  # what another medium must gain in the spots' ranges
# A machine fits if its spots have the matrix's dose to within `_SCALE`. Their shape may differ by
# `_SHAPE`, or by half as much again as a free fit's, since two engines trace rays differently.
_SCALE, _SHAPE = 0.04, 0.08
_GAP_SCATTERS = (1.0, 0.7, 0.4, 0.2, 0.1, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    kind: ModelKind
    medium: Medium
    kernels: Kernels
    misfit: float = 0.0  # see `fitting.Agreement`
    depths: dict[int, BeamDepths]  # of the beams that have been traced
    notices: tuple[str, ...] = ()


def trace(case: Case, medium: Medium, beam: int) -> BeamDepths:
    spots_mm = case.spots.positions_mm(case.spots.of_beams((beam,)))
    ct = case.planned_anatomy.ct if case.influence else None
    field_mm = spots_mm if len(spots_mm) else np.zeros((1, 2))
    return BeamDepths(case.beams[beam], field_mm, medium, ct.grid.evened() if ct else None)


def _sample(
    case: Case, spots: Indices, medium: Medium, beam: int
) -> tuple[BeamDepths, list[Column]]:
    depths = trace(case, medium, beam)
    return depths, list(fitting.read_columns(case, spots[case.spots.beam[spots] == beam], depths))


def _traced_medium(case: Case, spots: Indices) -> Medium:
    """An export may hold several sets of stopping powers. The spots' ranges show which was used."""
    best, *others = case.media()
    beams = np.unique(case.spots.beam[spots]).tolist()
    beams = beams[:: 1 + len(beams) // 4]

    def error_mm(medium: Medium) -> float:
        samples = thread_map(partial(_sample, case, spots, medium), beams)
        return fitting.range_error_mm(
            column for _, beam_columns in samples for column in beam_columns
        )

    if others:
        errors = [error_mm(best) - _CLEARLY_NEARER_MM, *map(error_mm, others)]
        best = [best, *others][int(np.argmin(errors))]
    return best


def _lacking(case: Case) -> Iterator[str]:
    assert case.base_data is not None
    for layer in layers_of(case.spots, np.arange(len(case.spots)))[0]:
        energy = case.base_data.find(layer.mev)
        if energy is None:
            yield f"it lacks the energy {layer.mev:.3f} MeV"
        elif not 1 <= layer.focus <= energy.foci:
            yield f"it lacks focus {layer.focus} at {layer.mev:.3f} MeV"


def _machine_kernels(case: Case, columns: list[Column]) -> tuple[Kernels, float] | str:
    """The machine's kernels that fit the matrix best, and their misfit; or why none fits."""
    machine, stated = case.base_data, case.dose_settings.lateral
    assert machine is not None
    if fault := next(_lacking(case), None):
        return fault
    some = columns[:: 1 + len(columns) // 200]
    shifted = [column for column in columns if column.layer.shifter_mm][:100]
    laterals = [stated] if stated else machine.laterals
    choices = [MachineKernels(machine, *variant) for variant in product(laterals, _GAP_SCATTERS)]
    choices = choices if shifted else choices[:: len(_GAP_SCATTERS)]
    best = min(choices, key=lambda candidate: fitting.agreement(candidate, shifted or some).misfit)
    misfit, scale = fitting.agreement(best, some)
    if abs(scale - 1) > _SCALE:
        return f"a typical spot of the matrix has {scale:.0%} of the dose that it gives"
    if (
        misfit > _SHAPE
        and misfit > 1.5 * fitting.agreement(FittedKernels.fit(columns), some).misfit
    ):
        return f"its spots differ in range or width from the matrix's, typically by {misfit:.0%}"
    return best, misfit


def calibrate(case: Case) -> Calibration:
    machine = case.base_data
    if case.influence is None:
        assert machine is not None
        return Calibration(
            kind="built_in" if machine.is_built_in else "machine",
            medium=case.media()[0],
            kernels=MachineKernels(machine, case.dose_settings.lateral or machine.laterals[0]),
            depths={},
        )
    spots = fitting.sampled_spots(case)
    medium, beams = _traced_medium(case, spots), np.unique(case.spots.beam[spots]).tolist()
    samples = thread_map(partial(_sample, case, spots, medium), beams)
    depths = {beam: depths for beam, (depths, _) in zip(beams, samples, strict=True)}
    columns, notices = (
        [column for _, beam_columns in samples for column in beam_columns],
        list[str](),
    )
    if machine and case.planned_anatomy.ct:
        machine_kernels = _machine_kernels(case, columns)
        if not isinstance(machine_kernels, str):
            kernels, misfit = machine_kernels
            return Calibration(
                kind="built_in" if machine.is_built_in else "machine",
                medium=medium, kernels=kernels, misfit=misfit, depths=depths,
            )  # fmt: skip
        problem = f"The machine in {machine.source} does not fit the matrix: {machine_kernels}."
        if case.machine_was_named:
            raise InputError(f"{problem} Give the one that it was computed with, or none.")
        notices.append(f"{problem} Pencil beams are fitted to the matrix instead.")
    fitted = FittedKernels.fit(columns)
    return Calibration(
        kind="fitted",
        medium=medium,
        kernels=fitted,
        misfit=fitting.agreement(fitted, columns[:: 1 + len(columns) // 200]).misfit,
        depths=depths,
        notices=tuple(notices),
    )
