"""A command's inputs, and the writing of its result."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

from dicom_bridge.dose.case import Case
from dicom_bridge.errors import InputError
from dicom_bridge.file_state import check_unchanged
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.planset import PlanSet
from exporters.plan_set import write_plan_set
from exporters.report import write_report
from exporters.staging import check_destination
from exporters.summary import InputFile, describe, list_files, write_summary
from importers.anatomy import AnatomyChoice
from importers.discovery import PathLike, Paths, as_paths, expanded
from importers.inputs import Inputs
from importers.protocol.text import (
    GivenProtocol,
    ProtocolText,
    protocol_text,
)
from multi_impt.earlier import Counting, read_case
from multi_impt.run import Run, hash_files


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
    grid: str
    relative_to: Path | None = None  # for inputs that are kept inside the output

    @cached_property
    def hashes(self) -> list[InputFile]:
        return hash_files(self.files, self.relative_to)

    @staticmethod
    def read(
        run: Run,
        inputs: Paths,
        protocol: GivenProtocol | None,
        out: PathLike,
        force: bool,
        grid: str,
        choice: AnatomyChoice,
        earlier: Paths | None,
        counting: Counting,
        with_weights: bool = False,
    ) -> "Job":
        paths = as_paths(inputs)
        check_destination(Path(out), force, [*paths, *expanded(earlier or [])])
        text = protocol_text(protocol) if protocol else None
        with run.phase("read", "Reading the input"):
            read = Inputs.read_with_weights if with_weights else Inputs.read
            case = read_case(read(paths), choice, with_weights, earlier, counting)
            check_destination(Path(out), force, [*case.files, *case.earlier_files])
            output_grid(case, grid)  # for its checks
            return Job(
                case, text, (*case.files, *case.earlier_files, *(text.files if text else ())), grid
            )


def export(
    run: Run,
    job: Job,
    plan_set: PlanSet,
    folder: Path,
    per_fraction: bool,
    separate_bed: bool = False,
    arm: str = "",
) -> None:
    check_unchanged(job.case.file_states)
    # Writing keeps one core busy, which leaves another for hashing gigabytes of input.
    with run.phase("export", "Writing the plan set"), ThreadPoolExecutor(1) as background:
        hashing = background.submit(lambda: job.hashes)
        grid = output_grid(plan_set.case, job.grid)
        about_files = write_plan_set(folder, plan_set, grid, per_fraction, separate_bed, arm)
        hashing.result()
        check_unchanged(job.case.file_states)  # nor while they were copied
    with run.phase("report", "Writing the report"):
        write_report(folder / "report.html", {"": plan_set}, job.hashes)
    provenance = {"inputs": [asdict(file) for file in job.hashes], "files": list_files(folder)}
    write_summary(
        folder, "plan_set", describe(plan_set) | about_files | provenance | {"seconds": run.seconds}
    )
