"""The steps that `plan`, `convert` and `compare` share: case -> plan set -> files."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.delivery.meterset import as_exported, protons_per_mu
from dicom_bridge.delivery.timing import delivery_figures
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.uncertainty import Uncertainty
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.case import Case
from dicom_bridge.plan.planset import Plan, PlanSet
from dicom_bridge.plan.protocol import PlanSpec, Protocol
from dicom_bridge.plan.solving import BeamChoice, ScheduleChoice, SolverRun
from exporters.plan_set import write_plan_set
from exporters.report import write_report
from exporters.staging import check_destination
from exporters.summary import InputFile, describe, list_files, write_summary
from importers.anatomy import Choice
from importers.discovery import PathLike, Paths, as_paths
from importers.inputs import Inputs
from importers.protocol.text import ProtocolText, read_protocol_text
from multi_impt.notices import plan_notices
from multi_impt.run import Run, hash_files
from optimizer import planning
from optimizer.evaluation import figures, verdict
from optimizer.evaluation.histograms import histograms
from optimizer.planning import Outcome
from optimizer.problem.demands import demands
from optimizer.problem.task import Task
from optimizer.settings import Settings


def output_grid(case: Case, name: str) -> Grid:
    if name not in ("dose", "ct"):
        raise InputError(f'The grid is "dose" or "ct", not "{name}".')
    grid = (
        case.dose_grid
        if name == "dose"
        else case.anatomy.ct.grid
        if case.anatomy.ct
        else case.ct_grid
    )
    if not grid.is_even:
        raise InputError(
            "--grid ct needs evenly spaced CT slices, and these are uneven. Use --grid dose."
        )
    return grid


@dataclass(frozen=True, eq=False)
class Job:
    """A command's inputs, read and checked."""

    case: Case
    protocol_text: ProtocolText | None
    files: tuple[Path, ...]
    grid: Grid
    relative_to: Path | None = None  # for inputs that are kept inside the output

    @cached_property
    def hashes(self) -> list[InputFile]:
        return hash_files(self.files, self.relative_to)

    @staticmethod
    def read(
        run: Run,
        inputs: Paths,
        protocol: PathLike | None,
        out: PathLike,
        force: bool,
        grid: str,
        choice: Choice,
        with_weights: bool = False,
    ) -> "Job":
        paths, protocol_paths = as_paths(inputs), as_paths(protocol or [])
        check_destination(Path(out), force, paths)
        text = read_protocol_text(protocol_paths[0]) if protocol_paths else None
        with run.phase("read", "Reading the input"):
            case = Inputs.read(paths).case(choice, with_weights)
            check_destination(Path(out), force, case.files)
            volumes = output_grid(case, grid)
            return Job(case, text, (*case.files, *protocol_paths), volumes)


def assemble(
    uncertainty: Uncertainty,
    protocol: Protocol,
    weighted: Sequence[tuple[int, PlanSpec, Floats]],
    notices: Sequence[str],
    solver: SolverRun | None = None,
    choice: ScheduleChoice | BeamChoice | None = None,
) -> PlanSet:
    """Round each numbered plan's weights as DICOM will, and judge those on the whole matrix."""
    case = uncertainty.case
    protons = [as_exported(w * PROTONS_PER_WEIGHT, case.spots, protocol) for _, _, w in weighted]
    for (number, _, _), own in zip(weighted, protons, strict=True):
        if not own.any():
            cause = "Lower the minimum spot" if solver else "Check its beams against the weights"
            raise InputError(f"Plan {number} has no spot with weight. {cause}.")
    weights, counts = (
        [p / PROTONS_PER_WEIGHT for p in protons],
        [s.fractions for _, s, _ in weighted],
    )
    course = Course(uncertainty, protocol.biology, weights, counts)
    kinds = (False, True) if case.let_influence else (False,)
    volumes = ([field.on(case.dose_grid) for field in course.fields(of_let)] for of_let in kinds)
    plans = tuple(
        Plan(number, spec.beams, spec.fractions, own, *doses)
        for (number, spec, _), own, *doses in zip(weighted, protons, *volumes, strict=True)
    )
    goals = verdict.judge(protocol, demands(case, protocol, uncertainty.scenarios), course, plans)
    calibration = protons_per_mu(case.spots, protocol.machine)
    return PlanSet(
        case,
        protocol,
        plans,
        goals,
        tuple(figures.target_figures(protocol, course, target) for target in protocol.targets),
        figures.structure_figures(protocol, course),
        tuple(
            delivery_figures(
                case.beams, p.beams, case.spots, p.protons, calibration, protocol.timing
            )
            for p in plans
        ),
        figures.integral_dose(protocol, course),
        course,
        solver,
        choice,
        (*case.notices, *notices, *plan_notices(uncertainty, protocol, plans, goals)),
        verdict.robust_figures(protocol, course, plans),
        figures.let_figures(protocol, course),
        tuple(histograms(protocol, course, plans)),
        verdict.conflicts(goals, solver) if solver else (),
        figures.extremes(protocol, course) if protocol.robustness else (),
    )


def uncertainty_of(case: Case, protocol: Protocol) -> Uncertainty:
    """The case as the protocol sees it: with its derived structures, under its errors."""
    return Uncertainty(case.with_structures(protocol.derived), protocol.robustness)


def solve(run: Run, uncertainty: Uncertainty, protocol: Protocol) -> Outcome:
    with run.phase("read", "Reading the matrix"):
        task = Task(uncertainty, protocol, Settings())
    started = time.perf_counter()
    outcome = planning.optimise(task, run.say)
    run.add("setup", outcome.run.setup_seconds)
    run.add("iterations", time.perf_counter() - started - outcome.run.setup_seconds)
    return outcome


def judged(
    run: Run, uncertainty: Uncertainty, protocol: Protocol, outcome: Outcome, notices: Sequence[str]
) -> PlanSet:
    with run.phase("judge", "Judging the final dose"):
        return assemble(uncertainty, protocol, outcome.plans, notices, outcome.run, outcome.choice)


def optimise(run: Run, case: Case, protocol: Protocol, notices: Sequence[str]) -> PlanSet:
    uncertainty = uncertainty_of(case, protocol)
    return judged(run, uncertainty, protocol, solve(run, uncertainty, protocol), notices)


def export(
    run: Run,
    job: Job,
    plan_set: PlanSet,
    folder: Path,
    per_fraction: bool,
    separate_bed: bool = False,
    arm: str = "",
) -> None:
    # Writing keeps one core busy, which leaves another for hashing gigabytes of input.
    with run.phase("export", "Writing the plan set"), ThreadPoolExecutor(1) as background:
        hashing = background.submit(lambda: job.hashes)
        about_files = write_plan_set(folder, plan_set, job.grid, per_fraction, separate_bed, arm)
        hashing.result()
    with run.phase("report", "Writing the report"):
        write_report(folder / "report.html", {"": plan_set}, job.hashes)
    provenance = {"inputs": [asdict(file) for file in job.hashes], "files": list_files(folder)}
    write_summary(
        folder, "plan_set", describe(plan_set) | about_files | provenance | {"seconds": run.seconds}
    )
