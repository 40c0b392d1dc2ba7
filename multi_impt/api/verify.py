"""`verify`: simulate a set's spot maps with MCsquare, and judge its goals on that dose."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.points import Points
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.correction import Correction
from dicom_bridge.dose.field import Field
from dicom_bridge.errors import InputError
from dicom_bridge.plan.planset import Goal, PlanSet
from dicom_bridge.plan.protocol import MAX_SEED, NOISE_PERCENT, MonteCarlo
from dicom_bridge.plan.verification import Verification
from dicom_bridge.simulation.gamma import Gamma, pass_percent
from exporters.staging import check_destination, staged
from exporters.verification import write_verification
from importers.decoding import reading
from importers.discovery import PathLike
from importers.planned_set import read_planned_set
from importers.protocol.table import given
from multi_impt.monte_carlo.program import find_program
from multi_impt.monte_carlo.simulation import Purpose, Simulator
from multi_impt.pipeline import assemble, model_of, simulated
from multi_impt.run import Progress, Run, hash_files
from multi_impt.validation.stored_set import StoredPlan, StoredSet, stored_set
from optimizer.evaluation.simulated import planned_targets


def _check_options(noise_percent: float | None, seed: int | None) -> None:
    least, most = NOISE_PERCENT
    if noise_percent is not None and not least <= noise_percent <= most:
        raise InputError(
            f"The noise is {noise_percent:g}%, and must be from {least:g} to {most:g}."
        )
    if seed is not None and not (isinstance(seed, int) and 0 <= seed <= MAX_SEED):
        raise InputError(f"The seed is {seed}, and must be a whole number from 0 to {MAX_SEED:,}.")


def _exported(stored: StoredSet) -> Iterator[tuple[StoredPlan, Floats]]:
    """Each plan's first file, and the weights of its spot maps."""
    result = stored.result
    for number, fractions in zip(result.plan_numbers, result.fractions.tolist(), strict=True):
        files = [plan for plan in stored.plans if stored.number_of(plan) == number]
        metersets = [plan.metersets(result.spots) for plan in files]
        units = {beam.unit for plan in files for beam in plan.beams}
        if (
            sum(plan.fractions for plan in files) != fractions
            or any(not np.array_equal(meterset, metersets[0]) for meterset in metersets)
            or units != {stored.summary.get("meterset_unit")}
        ):
            raise InputError(
                f"{stored.folder}: the files of plan {number} are missing, or do not fit together. "
                "`multi-impt validate` says more."
            )
        yield files[0], metersets[0] * result.protons_per_meterset / PROTONS_PER_WEIGHT


def _as_stored(
    stored: StoredSet, files: Sequence[StoredPlan], course: ComputedCourse
) -> list[Correction]:
    """Those that turn the pencil beam's dose into that of the set's RT Doses."""
    grid, corrections = course.case.dose_grid, []
    doses = course.physical(Points(grid, np.arange(grid.size))).reshape(-1, *grid.shape)
    in_patient = course.case.patient_points(grid).mask()
    for file, dose in zip(files, doses, strict=True):
        planned = Field(*stored.dose_of(file).volume()[:2]).on(grid) / (
            file.fractions * course.biology.rbe
        )
        is_known = (planned > 0) | (in_patient & ndimage.minimum_filter(in_patient, 3))
        corrections.append(Correction.of(grid, dose, (planned - dose) * is_known))
    return corrections


def _planned_goals(stored: StoredSet, goals: Sequence[Goal]) -> tuple[Goal, ...]:
    """With the figures that the set itself reports."""
    with reading(stored.folder / "summary.json"):
        records = stored.summary["goals"]
        if [(g["kind"], g["relation"]) for g in records] != [(g.kind, g.relation) for g in goals]:
            raise InputError("its goals are not those of the protocol in result.mat.")
        return tuple(
            replace(
                goal,
                asked=float(record["asked"]),
                reached=float(record["reached"]),
                uncertainty=record.get("uncertainty") and float(record["uncertainty"]),
            )
            for goal, record in zip(goals, records, strict=True)
        )


def _gammas(planned: PlanSet, simulation: PlanSet) -> Iterator[Gamma]:
    """The simulation is the reference: noise in the other dose would raise the pass rate."""
    grid = simulation.computed.corrections[0].grid
    reference, evaluated = (plan_set.course.volumes(grid) for plan_set in (simulation, planned))
    summed = (np.tensordot(planned.course.counts, by_plan, 1) for by_plan in (reference, evaluated))
    yield Gamma(None, pass_percent(next(summed), next(summed), grid))
    for k, plan in enumerate(planned.plans if len(planned.plans) > 1 else ()):
        yield Gamma(plan.number, pass_percent(reference[k], evaluated[k], grid))


def verify(
    plan_set: PathLike,
    out: PathLike,
    *,
    mcsquare: PathLike | None = None,
    beam_model: PathLike | None = None,
    noise_percent: float | None = None,
    seed: int | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Verification:
    """Simulate a plan set with MCsquare, and judge its goals on that dose.

    What is not given is as in the set's [monte_carlo] table, or else the default.

    Parameters
    ----------
    plan_set : path
        The folder that `plan` or `convert` wrote.
    out : path
        The folder to write. It appears whole or not at all.
    mcsquare : path, optional
        The program. The default is $MCSQUARE, or else the installed one.
    beam_model : path, optional
        An MCsquare beam data library. The default is derived from the set's machine.
    noise_percent : float, optional
        The standard error of a target voxel's dose in each plan.
    seed : int, optional
        Of the random numbers.
    force : bool
        Replace `out` if it exists.
    progress : callable, optional
        It is called with a line of text at each stage.

    Returns
    -------
    Verification
        A missed goal is no error: `goals_met` is then false.

    Raises
    ------
    InputError
        If a file, the protocol or an argument cannot be used. The message names the cause.
    OutputError
        If `out` cannot be written. Nothing is changed then.
    """
    _check_options(noise_percent, seed)
    run, stored = Run(progress), stored_set(plan_set, "verify")
    named = [Path(given_path) for given_path in (plan_set, mcsquare, beam_model) if given_path]
    check_destination(Path(out), force, named)
    if Path(out).resolve().is_relative_to(stored.folder.resolve()):
        raise InputError(f"{out} lies in the set that is to be verified. Name a folder beside it.")
    with run.phase("read", "Reading the set"):
        planned_set, program = read_planned_set(stored.folder, stored.dicom), find_program(mcsquare)
        files, weights = zip(*_exported(stored), strict=True)
    library = beam_model and str(Path(beam_model).absolute())
    options = given(noise_percent=noise_percent, seed=seed, beam_model=library)
    settings = replace(planned_set.protocol.monte_carlo or MonteCarlo(), **options)
    protocol = replace(planned_set.protocol, monte_carlo=settings)
    model = model_of(run, planned_set.case, planned_set.protocol)
    simulator = Simulator.commissioned(run, program, model, protocol, protocol.plans)
    weighted = list(zip(stored.result.plan_numbers, protocol.plans, weights, strict=True))
    with run.phase("judge", "Reading the planned dose"):
        course = ComputedCourse(
            model, protocol.biology, weights, [p.fractions for p in protocol.plans]
        )
        planned = assemble(
            model, protocol, weighted, (), corrections=_as_stored(stored, files, course)
        )
        planned = replace(planned, goals=_planned_goals(stored, planned.goals))
    simulation = simulated(run, simulator, Purpose.VERIFICATION, model, protocol, weighted, ())
    with run.phase("judge", "Comparing the doses"):
        verification = Verification(
            planned=planned,
            simulated=simulation,
            planned_targets=planned_targets(planned),
            gamma=tuple(_gammas(planned, simulation)),
        )
    with run.phase("export", "Writing the check"), staged(Path(out), force) as folder:
        read = [stored.folder / "result.mat", *(plan.file.path for plan in stored.plans)]
        inputs = hash_files([*read, *map(Path, filter(None, [settings.beam_model]))])
        references = [plan.file.reference for plan in stored.plans]
        references_and_counts = (
            [plan.file.reference for plan in files],
            [plan.fractions for plan in files],
        )
        write_verification(
            folder,
            verification,
            references,
            list(zip(*references_and_counts, strict=True)),
            inputs,
            run.seconds,
        )
    return verification
