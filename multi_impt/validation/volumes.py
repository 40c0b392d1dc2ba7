"""Checks on the dose and BED volumes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dicom_bridge.anatomy.points import Points, Where, millimetres
from dicom_bridge.anatomy.regions import Region
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT, spot_table
from dicom_bridge.dose.biology import eqd2
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.field import Field
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.matching import match_rows
from dicom_bridge.plan.planset import StructureFigures
from dicom_bridge.plan.volumes import EARLIER_VOLUMES, file_stem, physical_volumes
from importers.dicom.dose import RtDose
from importers.exported_set import read_nifti, read_sample_points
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


def _let_dose_file(stored: StoredSet, plan: StoredPlan) -> str:
    return f"nifti/plan_{stored.number_of(plan):02}_fraction_let_dose.nii.gz"


def fraction_volumes(stored: StoredSet, plan: StoredPlan) -> list[Floats]:
    """One fraction's physical dose and, if the RBE varies, that times LET."""
    physical = _fraction_dose(stored, plan) / stored.biology.rbe
    return (
        [physical, _nifti(stored, _let_dose_file(stored, plan))]
        if stored.biology.needs_let
        else [physical]
    )


def _received(
    stored: StoredSet, plan: StoredPlan, parts: list[Floats], alpha_beta: Floats | float
) -> Floats:
    """The dose and the BED of all a plan's fractions."""
    biology, (physical, *let_dose) = stored.biology, parts
    bed = biology.fraction_bed(physical, let_dose[0] if let_dose else 0.0, alpha_beta)
    return plan.fractions * np.array([biology.rbe * physical, bed], float)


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
    course, bed = totals = np.zeros((2, *stored.grid.shape))
    for plan in stored.plans:
        totals += _received(stored, plan, fraction_volumes(stored, plan), stored.alpha_beta)
    for volume, expected in (
        (stored.course, course),
        (stored.biological("BED"), bed),
        (stored.biological("EQD2"), eqd2(bed, stored.alpha_beta)),
    ):
        yield from _differs(
            volume.file.path.name, _dicom(stored, volume), "the plans' doses", expected
        )


def total_follows_from_parts(stored: StoredSet) -> Iterator[str]:
    """The earlier BED is formed again from the doses in result.mat."""
    earlier = stored.earlier
    recovery = _nifti(stored, "nifti/recovery.nii.gz") if earlier.recovery else 0.0
    then = earlier.volume(stored.grid, stored.alpha_beta, recovery)
    total = then + _dicom(stored, stored.biological("BED"))
    expected = then, total, eqd2(total, stored.alpha_beta)
    for title, expected_volume in zip(EARLIER_VOLUMES, expected, strict=True):
        dose, name = stored.biological(title), f"nifti/{file_stem(title)}.nii.gz"
        for file, values in (
            (dose.file.path.name, _dicom(stored, dose)),
            (name, _nifti(stored, name)),
        ):
            yield from _differs(
                file, values, "what the earlier and the new doses give", expected_volume
            )


def nifti_equals_dicom(stored: StoredSet) -> Iterator[str]:
    volumes = {
        "dose": stored.course,
        "bed": stored.biological("BED"),
        "eqd2": stored.biological("EQD2"),
    }
    for dose in (dose for dose in stored.doses if dose.is_voxelwise):
        volumes[f"scenario_{dose.file.path.stem.rpartition('_')[2]}_dose"] = dose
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


def _volumes_of(stored: StoredSet, model: DoseModel, weights: Floats) -> Iterator[Floats]:
    """One fraction's physical dose and, if the RBE varies, that times LET. Before format 3, a
    volume on the CT's grid was the matrix, plainly interpolated."""
    course, dose_grid = ComputedCourse(model, stored.biology, [weights], [1]), model.case.dose_grid
    for of_let in (False, True)[: 1 + stored.biology.needs_let]:
        if stored.result.dose_model:
            ends_at_skin = stored.summary["format_version"] < 4
            yield physical_volumes(course, stored.judge_on, stored.grid, of_let, ends_at_skin)[0]
        else:
            field = Field(dose_grid, course.volumes(dose_grid, of_let)[0])
            yield field.exported(stored.grid, stored.judge_on, limited=False)


def dose_follows_from_spots(stored: StoredSet, model: DoseModel) -> Iterator[str]:
    spots = spot_table(model.case.beams, model.case.spots)
    per_meterset = stored.result.protons_per_meterset[match_rows(spots, stored.result.spots)]
    known: dict[bytes, list[Floats]] = {}  # a set by fraction repeats its plans
    for plan in stored.plans:
        weights = plan.metersets(spots) * per_meterset / PROTONS_PER_WEIGHT
        if (key := weights.tobytes()) not in known:
            known[key] = list(_volumes_of(stored, model, weights))
        names = stored.dose_of(plan).file.path.name, _let_dose_file(stored, plan)
        for name, stored_volume, expected in zip(
            names, fraction_volumes(stored, plan), known[key], strict=False
        ):
            yield from _differs(name, stored_volume, "the dose of its spot maps", expected)


def viewer_figures(stored: StoredSet) -> tuple[StructureFigures, ...]:
    """From the DICOM volumes themselves: at the set's sample points, or else in its masks."""
    masks = [(name, _nifti(stored, file) > 0) for file, name in stored.summary["masks"].items()]
    if stored.judge_on == "patient":
        structures = read_sample_points(stored.folder)
    else:
        structures = [(name, Points(stored.grid, np.flatnonzero(mask))) for name, mask in masks]
    fields = [
        (plan, [Field(stored.grid, volume) for volume in fraction_volumes(stored, plan)])
        for plan in stored.plans
    ]

    def received(name: str, where: Where) -> Floats:
        alpha_beta = stored.biology.alpha_beta_of(name)
        parts = (
            (plan, [field.at(millimetres(where)) for field in plan_fields])
            for plan, plan_fields in fields
        )
        return np.sum([_received(stored, *part, alpha_beta) for part in parts], axis=0)

    return tuple(
        StructureFigures.of(name, Region(points), partial(received, name))
        for name, points in structures
        if points
    )
