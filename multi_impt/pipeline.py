"""The steps that `plan`, `convert` and `compare` share: case -> plan set -> files."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.beams import PROTONS_PER_WEIGHT
from dicom_bridge.case import Case
from dicom_bridge.delivery import delivery_figures
from dicom_bridge.errors import InputError
from dicom_bridge.grid import Grid
from dicom_bridge.meterset import as_exported, protons_per_mu
from dicom_bridge.parallel import thread_map
from dicom_bridge.planset import Plan, PlanSet, ScheduleChoice, SolverRun
from dicom_bridge.protocol import PlanSpec, Protocol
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
from optimizer import metrics
from optimizer.formulate import formulate
from optimizer.schedule import choose_schedule
from optimizer.solve import solve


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
    case: Case,
    protocol: Protocol,
    weighted: Sequence[tuple[int, PlanSpec, Floats]],
    notices: Sequence[str],
    solver: SolverRun | None = None,
    choice: ScheduleChoice | None = None,
) -> PlanSet:
    """Round each numbered plan's weights as DICOM will, and judge those on the whole matrix."""
    case = case.with_structures(protocol.derived)

    def finish(entry: tuple[int, PlanSpec, Floats]) -> Plan:
        number, spec, weights = entry
        protons = as_exported(weights * PROTONS_PER_WEIGHT, case.spots, protocol)
        if not protons.any():
            cause = "Lower the minimum spot" if solver else "Check its beams against the weights"
            raise InputError(f"Plan {number} has no spot with weight. {cause}.")
        dose = case.influence.dose(protons / PROTONS_PER_WEIGHT)
        return Plan(number, spec.beams, spec.fractions, protons, dose)

    plans = tuple(thread_map(finish, weighted))
    calibration = protons_per_mu(case.spots, protocol.machine)
    return PlanSet(
        case,
        protocol,
        plans,
        metrics.judge(case, protocol, plans),
        metrics.target_figures(case, protocol, plans),
        metrics.structure_figures(case, protocol, plans),
        tuple(
            delivery_figures(
                case.beams, p.beams, case.spots, p.protons, calibration, protocol.timing
            )
            for p in plans
        ),
        metrics.integral_dose(case, protocol, plans),
        solver,
        choice,
        (*case.notices, *notices, *plan_notices(case, protocol, plans)),
    )


def optimise(run: Run, case: Case, protocol: Protocol, notices: Sequence[str]) -> PlanSet:
    case = case.with_structures(protocol.derived)
    with run.phase("read", "Reading the matrix"):
        formulation = formulate(case, protocol)
    problem, columns, choice = formulation.problem, formulation.columns, None
    started = time.perf_counter()
    if protocol.chooses_schedule:
        is_free = protocol.schedule == "optimise"
        solution, choice = choose_schedule(problem, is_free, protocol.max_plans, run.say)
        counts = choice.counts
    else:
        counts = tuple(problem.counts.tolist())
        solution = solve(problem.with_counts(counts), progress=run.say)
    run.add("setup", solution.run.setup_seconds)
    run.add("iterations", time.perf_counter() - started - solution.run.setup_seconds)
    del formulation, problem  # the matrices are most of the memory

    weighted = []
    for k, own in zip(np.flatnonzero(counts).tolist(), solution.weights, strict=True):
        weights = np.zeros(len(case.spots))
        weights[columns[k]] = own
        weighted.append((k + 1, PlanSpec(protocol.plans[k].beams, counts[k]), weights))
    with run.phase("export", "Computing the final dose"):
        return assemble(case, protocol, weighted, notices, solution.run, choice)


def export(run: Run, job: Job, plan_set: PlanSet, folder: Path, per_fraction: bool) -> None:
    # Writing keeps one core busy, which leaves another for hashing gigabytes of input.
    with run.phase("export", "Writing the plan set"), ThreadPoolExecutor(1) as background:
        hashing = background.submit(lambda: job.hashes)
        about_files = write_plan_set(folder, plan_set, job.grid, per_fraction)
        hashing.result()
    with run.phase("report", "Writing the report"):
        write_report(folder / "report.html", {"": plan_set}, job.hashes)
    provenance = {"inputs": [asdict(file) for file in job.hashes], "files": list_files(folder)}
    write_summary(
        folder, "plan_set", describe(plan_set) | about_files | provenance | {"seconds": run.seconds}
    )
