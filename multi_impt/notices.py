"""What a physicist should know about a plan set, beyond its goals."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.anatomy.sampling import Field
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.dose.uncertainty import Uncertainty
from dicom_bridge.geometry.frames import beams_eye_view
from dicom_bridge.plan.case import Case
from dicom_bridge.plan.planset import Goal, Plan
from dicom_bridge.plan.protocol import Protocol
from dicom_bridge.plan.ranks import coverage_value

_COARSEST_MM = 5.0  # a Bragg peak falls off over about this distance
_SAMPLE = 2000  # points of a target


def _used_beams(case: Case, plans: Sequence[Plan]) -> list[int]:
    return np.unique(np.concatenate([case.spots.beam[p.protons > 0] for p in plans])).tolist()


def _rays(case: Case, beam: int) -> tuple[KDTree, float]:
    """A beam's spot positions, and the usual distance between two of them."""
    spots = case.spots
    tree = KDTree(np.unique(np.c_[spots.x_mm, spots.y_mm][spots.beam == beam].round(2), axis=0))
    return tree, float(np.median(tree.query(tree.data, 2)[0][:, 1]))


def _idle_beams(case: Case, plans: Sequence[Plan]) -> Iterator[str]:
    for plan in plans:
        idle = np.setdiff1d(plan.beams, case.spots.beam[plan.protons > 0])
        if idle.size:
            names = "; ".join(str(case.beams[beam]) for beam in idle)
            yield f"Plan {plan.number} omits the beams that got no weight: {names}."


def _hot_spots(case: Case, protocol: Protocol, plans: Sequence[Plan]) -> Iterator[str]:
    """For when no goal watches the tissue outside the targets."""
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
    """For when goals hold only at the dose grid's voxel centres."""
    course = sum(protocol.biology.rbe * plan.fractions * plan.physical_dose for plan in plans)
    field = Field(case.dose_grid, np.asarray(course))
    for target in protocol.targets:
        dose = field.at(case.points(target.structure, "patient").mm)
        prescribed = protocol.fractions * target.dose_per_fraction
        if dose.size and (share := coverage_value(dose, target.coverage) / prescribed) < 0.98:
            yield (
                f"Interpolated to the CT's voxels, D{target.coverage:g}% of "
                f'"{target.structure}" is {share:.0%} of the prescription. Goals are judged on '
                'the dose grid: judge_on = "patient" makes them hold between its points too.'
            )


def _coarse_grid(case: Case, protocol: Protocol, beams: list[int]) -> Iterator[str]:
    voxel_mm = max(case.dose_grid.spacing_mm)
    spacing_mm = float(np.median([_rays(case, beam)[1] for beam in beams]))
    if voxel_mm > 1.01 * (enough_mm := min(spacing_mm, _COARSEST_MM)):
        spots = f"spots {spacing_mm:.3g} mm apart" if spacing_mm < voxel_mm else "Bragg peaks"
        what = "and the scenarios estimated from it, " * (protocol.robustness is not None)
        yield (
            f"The dose grid, with voxels of {voxel_mm:.3g} mm, is too coarse for {spots}: the dose "
            f"between its points, {what}may be several percent off. Compute the matrix with a "
            f"resolution of {max(2, min(3, enough_mm)):.3g} mm "
            "(pln.propDoseCalc.doseGrid.resolution)."
        )


def _small_grid(uncertainty: Uncertainty, protocol: Protocol, beams: list[int]) -> Iterator[str]:
    case, errors = uncertainty.case, list(filter(uncertainty.is_estimated, uncertainty.scenarios))
    robust = [limit.structure for limit in protocol.limits if limit.robust and protocol.robustness]
    for name in dict.fromkeys([*(target.structure for target in protocol.targets), *robust]):
        points_mm = case.points(name, protocol.judge_on).thinned(_SAMPLE).mm
        moved = (
            uncertainty.stand_ins(beam, error, points_mm) for beam in beams for error in errors
        )
        if any(_is_cut_off(case, own).mean() > 0.005 for own in moved):
            yield (
                f'The dose grid is too small for the estimated scenarios: they move "{name}" '
                "beyond its edge, where the dose is not known, so the worst cases are unreliable. "
                "Compute the matrix on a grid that reaches 15 mm farther."
            )
            return


def _is_cut_off(case: Case, points_mm: Floats) -> Mask:
    """Beyond the reach of the dose grid's outer voxels, or beyond a face where it was cropped."""
    (low, high), (ct_low, ct_high) = case.dose_grid.bounds_mm, case.ct_grid.bounds_mm
    step = np.array(case.dose_grid.spacing_mm)
    low, high = low - step / 2 * (low <= ct_low + step), high + step / 2 * (high >= ct_high - step)
    return ((points_mm < low) | (points_mm > high)).any(axis=1)


def _narrow_margin(
    uncertainty: Uncertainty, protocol: Protocol, beams: list[int], goals: Sequence[Goal]
) -> Iterator[str]:
    """A shifted target needs spots beyond its outline, in every beam's view."""
    case, shifts = uncertainty.case, np.array([own.shift_mm for own in uncertainty.scenarios])
    is_missed = any(goal.kind.startswith("robust") and not goal.met for goal in goals)
    for target in protocol.targets:
        points_mm = case.points(target.structure, protocol.judge_on).thinned(_SAMPLE).mm
        shifted, shares = (points_mm[:, None] + shifts).reshape(-1, 3), []
        for beam in beams:
            rays, spacing_mm = _rays(case, beam)
            away_mm, _ = rays.query(beams_eye_view(case.beams[beam], shifted), p=np.inf)
            shares.append((away_mm > 0.51 * spacing_mm).reshape(-1, len(shifts)).mean(axis=0).max())
        if (share := float(np.median(shares))) > (0.002 if is_missed else 0.03):
            margin_mm = np.abs(shifts).max() + 5
            yield (
                f'The spots do not reach far enough round "{target.structure}": under a shift, '
                f"{share:.1%} of it lies beyond them. In matRad, keep pln.propStf.addMargin on and "
                "set pln.multScen to these errors before matRad_generateStf, or generate stf for a "
                f"target that is {margin_mm:g} mm larger. Then compute dij again."
            )
            return


def _shared_voxels(case: Case, protocol: Protocol) -> Iterator[str]:
    painted = case.alpha_beta_map(protocol, case.dose_grid)
    for name in protocol.structures if isinstance(painted, np.ndarray) else ():
        own = np.float32(protocol.biology.alpha_beta_of(name))
        if (np.ravel(painted)[case.voxels(name)] != own).any():
            yield (
                f'"{name}" overlaps a structure of another alpha/beta. Its figures use its '
                "own; the BED volume has one for each voxel, so a viewer's may differ."
            )


def plan_notices(
    uncertainty: Uncertainty, protocol: Protocol, plans: Sequence[Plan], goals: Sequence[Goal]
) -> Iterator[str]:
    case, beams = uncertainty.case, _used_beams(uncertainty.case, plans)
    if protocol.targets and protocol.max_dose_outside is None:
        yield from _hot_spots(case, protocol, plans)
    if protocol.judge_on == "dose_grid":
        yield from _coverage_between_voxels(case, protocol, plans)
    yield from _coarse_grid(case, protocol, beams)
    yield from _small_grid(uncertainty, protocol, beams)
    if protocol.robustness:
        yield from _narrow_margin(uncertainty, protocol, beams, goals)
    yield from _idle_beams(case, plans)
    if (position := case.anatomy.position) != "HFS":
        yield f"The patient is {position}: the plans hold machine angles, not matRad's."
    yield from _shared_voxels(case, protocol)
