"""Planning with `[monte_carlo]`: simulate, correct the dose model, and solve again."""

from dataclasses import replace
from pathlib import Path

from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.errors import InputError
from dicom_bridge.goals.limits import LIMIT_KINDS
from dicom_bridge.plan.protocol import Limit, Protocol
from dicom_bridge.simulation.figures import SimulationFigures
from dicom_bridge.simulation.tally import Tally
from importers.mcsquare import read_beam_library
from multi_impt.monte_carlo.program import find_program
from multi_impt.monte_carlo.simulation import Purpose, Simulator
from multi_impt.results import PlanSet
from multi_impt.run import Run
from optimizer import planning
from optimizer.evaluation.simulated import without_noise
from optimizer.planning import Outcome

_EARLY_NOISE = 2.0  # a factor for the passes before the last, whose corrections are replaced


def check_ready(model: DoseModel, protocol: Protocol) -> None:
    """Refuse before the plans are solved, rather than after."""
    if protocol.monte_carlo is None:
        return
    if model.case.anatomy.ct is None:
        raise InputError(
            "[monte_carlo] needs the CT. Add the ct or the DICOM series to the inputs."
        )
    if model.calibration.kind == "fitted":
        raise InputError(
            "[monte_carlo] needs the machine that the matrix was computed with. Add its matRad "
            "base data, such as protons_Generic.mat, to the inputs."
        )
    find_program()
    if protocol.monte_carlo.beam_model:
        read_beam_library(Path(protocol.monte_carlo.beam_model))


def _with_margins(protocol: Protocol, error: float) -> Protocol:
    """The correction has noise of its own, so a goal that is just met with it would be missed.
    Maxima keep two standard errors in hand, and the other goals one."""
    up, down = 1 + error, 1 - 2 * error

    def tightened(limit: Limit) -> Limit:
        factor = 1 - LIMIT_KINDS[limit.kind].noise_reserve * error
        if limit.course_dose:
            return replace(limit, course_dose=factor * limit.bound)
        return replace(limit, bed=factor * limit.bound)

    def lowered(percent: float) -> float:
        return percent * down / up

    targets = (
        replace(
            target,
            dose_per_fraction=target.dose_per_fraction * up,
            min_bed=target.min_bed and target.min_bed * up,
            max_dose=lowered(target.max_dose),
            robust_max_dose=lowered(target.robust_max_dose),
        )
        for target in protocol.targets
    )
    outside, robust = protocol.max_dose_outside, protocol.robust_max_dose_outside
    return replace(
        protocol,
        targets=tuple(targets),
        limits=tuple(map(tightened, protocol.limits)),
        max_dose_outside=outside and lowered(outside),
        robust_max_dose_outside=robust and lowered(robust),
    )


def corrected(
    run: Run, simulator: Simulator, model: DoseModel, protocol: Protocol, outcome: Outcome
) -> Outcome:
    """The beams and the shares stay as they were chosen."""
    settings, passes = simulator.settings, simulator.settings.passes
    for number in range(passes):
        _, specs, weights = zip(*outcome.plans, strict=True)
        course = ComputedCourse(
            model, protocol.biology, weights, [spec.fractions for spec in specs]
        )
        stage = f"Simulating, pass {number + 1} of {passes}"
        noise = settings.noise_percent * (1 if number + 1 == passes else _EARLY_NOISE)
        at_noise = replace(simulator, settings=replace(settings, noise_percent=noise))
        tallies = at_noise.simulate(run, stage, course, protocol, Purpose.CORRECTION + number)
        with run.phase("iterations", "Optimising with the corrected dose"):
            corrections = [tally.filtered(keeps_spread=False) for tally in tallies]
            aimed = _with_margins(protocol, max(tally.filtered_error for tally in tallies))
            outcome = planning.solve_again(model, aimed, outcome, corrections, run.say)
    return outcome


def with_simulation(plan_set: PlanSet, simulator: Simulator, tallies: list[Tally]) -> PlanSet:
    """For a set that was assembled on the tallies' filtered dose."""
    goals, targets = without_noise(plan_set, tallies)
    figures = SimulationFigures(
        seed=simulator.settings.seed,
        primaries=tuple(tally.primaries for tally in tallies),
        noise_percent=tuple(tally.noise_percent for tally in tallies),
        beam_model=simulator.settings.beam_model,
        water=simulator.water,
        targets=targets,
    )
    notices = list(plan_set.notices)
    if not simulator.water.agrees:
        name = simulator.settings.beam_model
        notices.append(f"{name} is not the machine that was planned with. {simulator.water}")
    return replace(plan_set, goals=goals, simulation=figures, notices=tuple(notices))
