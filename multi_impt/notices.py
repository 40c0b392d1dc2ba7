"""What a physicist should know about a plan set, beyond its goals."""

from collections.abc import Iterator, Sequence

import numpy as np

from dicom_bridge.case import Case
from dicom_bridge.grid import Grid, resample_linear
from dicom_bridge.planset import Plan
from dicom_bridge.protocol import Protocol
from dicom_bridge.ranks import coverage_value


def _idle_beams(case: Case, plans: Sequence[Plan]) -> Iterator[str]:
    for plan in plans:
        idle = np.setdiff1d(plan.beams, case.spots.beam[plan.protons > 0])
        if idle.size:
            names = "; ".join(str(case.beams[beam]) for beam in idle)
            yield f"Plan {plan.number} omits the beams that got no weight: {names}."


def _hot_spots(case: Case, protocol: Protocol, plans: Sequence[Plan]) -> Iterator[str]:
    """No goal watches tissue that has no limit."""
    if not protocol.targets:
        return
    allowed = max(t.dose_per_fraction * t.max_dose / 100 for t in protocol.targets)
    inside = np.concatenate([case.voxels(target.structure) for target in protocol.targets])
    for plan in plans:
        dose = protocol.biology.rbe * plan.physical_dose.ravel()
        dose[inside] = 0
        if dose.max() > allowed:
            x, y, z = case.dose_grid.points_mm(np.atleast_1d(dose.argmax()))[0]
            yield (
                f"Plan {plan.number} gives {dose.max():.2f} Gy(RBE) a fraction outside the "
                f"targets, at ({x:.0f}, {y:.0f}, {z:.0f}) mm: above their maximum."
            )


def _coverage_between_voxels(
    case: Case, protocol: Protocol, plans: Sequence[Plan]
) -> Iterator[str]:
    """Goals hold at the dose grid's voxel centres. A viewer interpolates up to the contour."""
    course = sum(protocol.biology.rbe * plan.fractions * plan.physical_dose for plan in plans)
    for target in protocol.targets:
        centres = case.dose_grid.points_mm(case.voxels(target.structure))
        reach = 2 * np.array(case.dose_grid.spacing_mm)
        box = zip(
            case.ct_grid.axes[::-1], centres.min(0) - reach, centres.max(0) + reach, strict=True
        )
        x, y, z = (axis[(axis >= low) & (axis <= high)] for axis, low, high in box)
        if case.ct_grid.matches(case.dose_grid) or not (x.size and y.size and z.size):
            continue
        fine = Grid(x, y, z, case.ct_grid.spacing_mm)
        inside = case.anatomy.find(target.structure)[0].mask(fine)
        dose = resample_linear(np.asarray(course), case.dose_grid, fine)[inside]
        prescribed = protocol.fractions * target.dose_per_fraction
        if dose.size and (share := coverage_value(dose, target.coverage) / prescribed) < 0.98:
            yield (
                f"Interpolated to the CT's voxels, as in a viewer, D{target.coverage:g}% of "
                f'"{target.structure}" is {share:.0%} of the prescription. Goals are judged on '
                "the dose grid: a finer one narrows the gap."
            )


def _shared_voxels(case: Case, protocol: Protocol) -> Iterator[str]:
    biology = protocol.biology
    if biology.structure_alpha_beta:
        masks = {name: case.mask(name) for name in protocol.structures}
        painted = biology.alpha_beta_map(masks, case.dose_grid.shape)
        for name, mask in masks.items():
            if (painted[mask] != np.float32(biology.alpha_beta_of(name))).any():
                yield (
                    f'"{name}" overlaps a structure of another alpha/beta. Its figures use its '
                    "own; the BED volume has one for each voxel, so a viewer's may differ."
                )


def plan_notices(case: Case, protocol: Protocol, plans: Sequence[Plan]) -> Iterator[str]:
    yield from _hot_spots(case, protocol, plans)
    yield from _coverage_between_voxels(case, protocol, plans)
    yield from _idle_beams(case, plans)
    if (position := case.anatomy.position) != "HFS":
        yield f"The patient is {position}: the plans hold machine angles, not matRad's."
    yield from _shared_voxels(case, protocol)
