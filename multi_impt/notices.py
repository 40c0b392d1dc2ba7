"""What a physicist should know about a plan set, beyond its goals."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.delivery.built_in import CAVEAT
from dicom_bridge.delivery.frames import beams_eye_view
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.earlier import Earlier
from dicom_bridge.dose.medium import Medium
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.dose.scenarios import NOMINAL
from dicom_bridge.errors import quoted, some, some_names
from dicom_bridge.goals.listing import near_min_goal
from dicom_bridge.goals.measuring import Measurer
from dicom_bridge.plan.planset import Goal, Plan
from dicom_bridge.plan.protocol import FIRST_WITH_NEAR_MIN, Protocol, Target
from dicom_bridge.plan.ranks import coverage_value
from dicom_bridge.plan.setup import BeamSetup
from dicom_bridge.plan.tissues import alpha_beta_map
from optimizer.evaluation.verdict import judge_goal

_COARSEST_MM = 5.0  # a Bragg peak falls off over about this distance
_SAMPLE = 2000  # points of a target
# Of water. Less is within what an outline's place in the skin makes uncertain.
_MUCH_LEFT_OUT_MM, _MUCH_ON_ONE_RAY_MM = 2.0, 8.0


def _rays(case: Case, beam: int) -> tuple[KDTree, float]:
    """A beam's spot positions, and the usual distance between two of them."""
    spots = case.spots
    tree = KDTree(np.unique(np.c_[spots.x_mm, spots.y_mm][spots.beam == beam].round(2), axis=0))
    return tree, float(np.median(tree.query(tree.data, 2)[0][:, 1]))


def _idle_beams(case: Case, plans: Sequence[Plan]) -> Iterator[str]:
    idle = [
        f"{case.beams[beam]} in plan {plan.number}"
        for plan in plans
        for beam in np.setdiff1d(plan.beams, case.spots.beam[plan.protons > 0])
    ]
    if idle:
        yield f"Beams that got no weight are omitted: {some(idle)}."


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


def _coverage_between_voxels(course: ComputedCourse, protocol: Protocol) -> Iterator[str]:
    """For when goals hold only at the dose grid's voxel centres."""
    for target in protocol.targets:
        dose = course.counts @ course.doses(course.case.points(target.structure, "patient"))
        prescribed = protocol.fractions * target.dose_per_fraction
        if dose.size and (share := coverage_value(dose, target.coverage) / prescribed) < 0.98:
            yield (
                f"At the CT's voxels, D{target.coverage:g}% of "
                f'"{target.structure}" is {share:.0%} of the prescription. Goals are judged on '
                'the dose grid: judge_on = "patient" makes them hold between its points too.'
            )


def _holes(course: ComputedCourse, protocol: Protocol, plans: Sequence[Plan]) -> Iterator[str]:
    """For a protocol of a version that had no goal against them."""
    measurer = Measurer(course, protocol.judge_on)
    for target in protocol.targets:
        if not target.near_min_dose:
            spec = near_min_goal(protocol, target, Target.near_min_dose)
            if hole := judge_goal(spec, measurer, [NOMINAL], plans).hole:
                yield (
                    f'"{target.structure}" has {hole}. A protocol of format '
                    f"{protocol.format_version} has no goal against that: add near_min_dose = "
                    f"{Target.near_min_dose:g} to its [[target]]."
                )


def _doubtful_model(model: DoseModel, protocol: Protocol, beams: list[int]) -> Iterator[str]:
    """A coarse grid leaves too few voxels in a peak for a fit."""
    case, calibration = model.case, model.calibration
    what = "and the scenarios estimated from it, " if protocol.robustness is not None else ""
    doubt = f"the dose between its points, {what}may be several percent off"
    if calibration.kind == "built_in":
        yield CAVEAT
    elif any(model.beam(beam).pencil is None for beam in beams):
        cause = "" if case.anatomy.ct else " without a CT"
        yield f"No pencil beam fits the matrix{cause}, so it is only interpolated: {doubt}."
    elif calibration.kind == "fitted" and max(case.dose_grid.spacing_mm) > 1.01 * _COARSEST_MM:
        yield (
            f"The dose grid, with voxels of {max(case.dose_grid.spacing_mm):.3g} mm, is too coarse "
            f"for Bragg peaks: {doubt}. Add the machine file to the inputs, or compute the matrix "
            "with a resolution of 3 mm (pln.propDoseCalc.doseGrid.resolution)."
        )
    yield from calibration.notices


def _unused_densities(medium: Medium, protocol: Protocol) -> Iterator[str]:
    if (unused := medium.overrides.unused) and protocol.dose.overrides == "auto":
        names = some_names([structure.name for structure in unused])
        yield (
            f"The densities that the structure set states for {names} look like defaults, and are "
            'not used. overrides = "all" under [dose] uses them.'
        )


def _matter_left_out(case: Case, setups: Sequence[BeamSetup]) -> Iterator[str]:
    crossing = [
        f"{case.beams[setup.beam]}, {setup.water_left_out_mm:.0f} mm of water "
        f"(up to {setup.most_water_left_out_mm:.0f})"
        for setup in sorted(setups, key=lambda setup: -(setup.water_left_out_mm or 0))
        if (setup.water_left_out_mm or 0) >= _MUCH_LEFT_OUT_MM
        or (setup.most_water_left_out_mm or 0) >= _MUCH_ON_ONE_RAY_MM
    ]
    if crossing:
        advice = 'outside_body = "ct" under [dose] counts it.'
        if case.influence:
            advice = "In matRad, pln.propDoseCalc.ignoreOutsideDensities = false counts it."
        yield (
            "Beams cross matter outside the body, such as a couch, that is left out of the dose: "
            f"{some(crossing, 6)}. {advice}"
        )


def _doubtful_paths(case: Case, protocol: Protocol, setups: Sequence[BeamSetup]) -> Iterator[str]:
    cut = [str(case.beams[s.beam]) for s in setups if (s.percent_entering_by_cut or 0) > 1]
    metal = [str(case.beams[s.beam]) for s in setups if (s.percent_crossing_metal or 0) > 1]
    for beams, text in (
        (cut, "where the CT cuts the patient off. The tissue beyond is not known"),
        (metal, "through metal, where neither CT numbers nor pencil beams hold"),
    ):
        if beams:
            yield f"Beams reach the targets {text}, so ranges may be wrong: {some(beams)}."
    lung_percent = np.mean([setup.percent_crossing_lung or 0 for setup in setups])
    if lung_percent > 10 and not protocol.monte_carlo:
        yield (
            "Beams cross lung or air, where pencil beams overstate coverage: Monte Carlo found a "
            "lung plan's D95 to be 5 points lower. `multi-impt verify` measures it for these "
            "plans, and [monte_carlo] in the protocol corrects it."
        )


def _narrow_margin(
    model: DoseModel, protocol: Protocol, beams: list[int], goals: Sequence[Goal]
) -> Iterator[str]:
    """A shifted target needs spots beyond its outline, in every beam's view."""
    case, shifts = model.case, np.array([scenario.shift_mm for scenario in model.scenarios])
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
    painted = alpha_beta_map(case, protocol, case.dose_grid)
    for name in protocol.structures if isinstance(painted, np.ndarray) else ():
        alpha_beta = np.float32(protocol.biology.alpha_beta_of(name))
        if (np.ravel(painted)[case.voxels(name)] != alpha_beta).any():
            yield (
                f'"{name}" overlaps a structure of another alpha/beta. Its figures use its '
                "own; the BED volume has one for each voxel, so a viewer's may differ."
            )


def _doubtful_total(case: Case, protocol: Protocol, earlier: Earlier) -> Iterator[str]:
    """For what has no bound, and so did not stop the run."""
    points = {
        spare.structure: case.points(spare.structure, protocol.judge_on)
        for spare in protocol.spares
    }
    beyond = [name for name, spared in points.items() if earlier.is_unknown(spared.mm).any()]
    if beyond and earlier.beyond_grid_bed is None:
        yield f"The earlier dose's grid does not cover {quoted(beyond)}: the totals are too low."
    if protocol.biology.needs_let:
        yield "The earlier doses hold no LET, so they count with their constant RBE."


def plan_notices(
    course: ComputedCourse,
    protocol: Protocol,
    plans: Sequence[Plan],
    goals: Sequence[Goal],
    setups: Sequence[BeamSetup],
) -> Iterator[str]:
    case, model, beams = course.case, course.model, [setup.beam for setup in setups]
    if protocol.targets and protocol.max_dose_outside is None:
        yield from _hot_spots(case, protocol, plans)
    if protocol.judge_on == "dose_grid":
        yield from _coverage_between_voxels(course, protocol)
    if protocol.format_version < FIRST_WITH_NEAR_MIN:
        yield from _holes(course, protocol, plans)
    yield from _doubtful_model(model, protocol, beams)
    if case.influence is None:
        yield from _unused_densities(model.calibration.medium, protocol)
    yield from _matter_left_out(case, setups)
    yield from _doubtful_paths(case, protocol, setups)
    if protocol.robustness and case.influence:
        yield from _narrow_margin(model, protocol, beams, goals)
    if case.earlier_dose:
        yield from _doubtful_total(case, protocol, case.earlier_dose)
    yield from _idle_beams(case, plans)
    if (position := case.anatomy.position) != "HFS" and case.influence:
        yield f"The patient is {position}: the plans hold machine angles, not matRad's."
    yield from _shared_voxels(case, protocol)
