"""Checks on the dose and BED volumes."""

from collections.abc import Iterator

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.beams import PROTONS_PER_WEIGHT, spot_table
from dicom_bridge.biology import eqd2
from dicom_bridge.case import Case
from dicom_bridge.errors import InputError
from dicom_bridge.grid import Grid, resample_linear
from dicom_bridge.matching import match_rows
from dicom_bridge.planset import StructureFigures
from importers.dicom.dose import RtDose
from importers.exported_set import read_nifti
from multi_impt.validation.stored_set import StoredPlan, StoredSet

# Of a volume's maximum. Rounding to 16 bits, carried through the sum of squares, stays under half.
_TOLERANCE = 1e-4


def _placed(stored: StoredSet, name: str, grid: Grid, values: Floats) -> Floats:
    if not grid.matches(stored.grid):
        raise InputError(f"{name} lies on {grid}, but the set's grid is {stored.grid}.")
    return values


def _dicom(stored: StoredSet, dose: RtDose) -> Floats:
    return _placed(stored, dose.file.path.name, *dose.volume()[:2])


def _nifti(stored: StoredSet, name: str) -> Floats:
    return _placed(stored, name, *read_nifti(stored.folder, name))


def _fraction_dose(stored: StoredSet, plan: StoredPlan) -> Floats:
    return _dicom(stored, stored.dose_of(plan)) / max(1, plan.fractions)


def _differs(name: str, values: Floats, source: str, expected: Floats) -> Iterator[str]:
    error = float(np.abs(values - expected).max()) / max(float(expected.max()), 1e-12)
    if not error <= _TOLERANCE:
        yield f"{name} differs from {source} by {error:.2%} of the maximum."


def grids_agree(stored: StoredSet) -> Iterator[str]:
    for dose in stored.doses:
        try:
            _dicom(stored, dose)
        except InputError as error:
            yield str(error)


def bed_follows_from_doses(stored: StoredSet) -> Iterator[str]:
    course, bed = np.zeros(stored.grid.shape), np.zeros(stored.grid.shape)
    quadratic = stored.biology.quadratic(stored.alpha_beta)
    for plan in stored.plans:
        dose = _fraction_dose(stored, plan)
        course += plan.fractions * dose
        bed += plan.fractions * dose * (1 + quadratic * dose)
    for volume, expected in (
        (stored.course, course),
        (stored.biological("BED"), bed),
        (stored.biological("EQD2"), eqd2(bed, stored.alpha_beta)),
    ):
        yield from _differs(
            volume.file.path.name, _dicom(stored, volume), "the plans' doses", expected
        )


def nifti_equals_dicom(stored: StoredSet) -> Iterator[str]:
    volumes = {
        "dose": stored.course,
        "bed": stored.biological("BED"),
        "eqd2": stored.biological("EQD2"),
    }
    for stem, volume in volumes.items():
        name = f"nifti/{stem}.nii.gz"
        yield from _differs(
            name, _nifti(stored, name), volume.file.path.name, _dicom(stored, volume)
        )
    for plan in stored.plans:
        name = f"nifti/plan_{stored.number_of(plan):02}_fraction_dose.nii.gz"
        yield from _differs(
            name, _nifti(stored, name), f"the dose of {plan.name}", _fraction_dose(stored, plan)
        )


def dose_follows_from_spots(stored: StoredSet, case: Case) -> Iterator[str]:
    spots = spot_table(case.beams, case.spots)
    per_meterset = stored.result.protons_per_meterset[match_rows(spots, stored.result.spots)]
    known: dict[bytes, Floats] = {}  # a set by fraction repeats its plans
    for plan in stored.plans:
        weights = plan.metersets(spots) * per_meterset / PROTONS_PER_WEIGHT
        if (key := weights.tobytes()) not in known:
            dose = stored.biology.rbe * case.influence.dose(weights)
            known[key] = resample_linear(dose, case.dose_grid, stored.grid)
        name = stored.dose_of(plan).file.path.name
        yield from _differs(
            name, _fraction_dose(stored, plan), "the dose of its spot maps", known[key]
        )


def viewer_figures(stored: StoredSet) -> tuple[StructureFigures, ...]:
    """From the DICOM volumes themselves, so these are what a viewer should show."""
    course, bed = _dicom(stored, stored.course), _dicom(stored, stored.biological("BED"))
    masks = ((name, _nifti(stored, file) > 0) for file, name in stored.summary["masks"].items())
    return tuple(
        StructureFigures.of(name, stored.grid.voxel_cc, course[mask], bed[mask])
        for name, mask in masks
        if mask.any()
    )
