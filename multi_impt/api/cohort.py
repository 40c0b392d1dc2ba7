"""`cohort`: many patients, times some protocols."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

from dicom_bridge.errors import InputError, OutputError
from dicom_bridge.plan.cohort import Cohort
from exporters.cohort import write_cohort
from exporters.staging import check_destination
from importers.discovery import PathLike, Paths, distinct_names, expanded
from importers.protocol.text import protocol_text
from multi_impt.cohorts.runs import RUNS, CohortRun, contents_digest
from multi_impt.cohorts.workers import locally, on_cluster
from multi_impt.run import Progress, Run

_LONGEST_FILE_NAME = 250


def _protocol_digest(path: Path) -> str:
    """With the protocols that it is based on, and the files that it names."""
    text = protocol_text(path)
    tables = (table for table in text.tables.values() if isinstance(table, dict))
    texts = (value for table in tables for value in table.values() if isinstance(value, str))
    named = (text.folder / t for t in texts if t.isprintable() and len(t) < _LONGEST_FILE_NAME)
    return contents_digest([*text.files, *filter(Path.is_file, named)])


def _runs(
    patients: Sequence[Path], protocols: Sequence[Path], machine: Sequence[Path], out: Path
) -> Iterator[CohortRun]:
    digests = [_protocol_digest(path) + contents_digest(machine) for path in protocols]
    named = list(zip(distinct_names(protocols), protocols, digests, strict=True))
    for patient, path in zip(distinct_names(patients), patients, strict=True):
        of_patient = contents_digest([path])
        for protocol, file, digest in named:
            yield CohortRun(
                patient=patient,
                protocol=protocol,
                inputs=[str(given.absolute()) for given in (path, *machine)],
                protocol_file=str(file.absolute()),
                cohort_folder=str(out.absolute()),
                digest=of_patient + digest,
            )


def _check(patients: Sequence[Path], machine: PathLike | None, out: Path, jobs: int) -> None:
    if jobs < 1:
        raise InputError(f"--jobs {jobs}: it must be 1 or more.")
    if machine and not Path(machine).is_file():
        raise InputError(f"{machine}: no such machine file.")
    if holding := [path for path in patients if out.resolve().is_relative_to(path.resolve())]:
        raise InputError(f"{out} lies in the patient {holding[0]}. Name a folder beside it.")
    if not (out / RUNS).is_dir():
        if out.is_dir() and any(out.iterdir()):
            raise InputError(f"{out} exists, and is no cohort. Name another folder.")
        check_destination(out, force=False)


def cohort(
    patients: Paths,
    out: PathLike,
    protocols: Paths,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    machine: PathLike | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Cohort:
    """Plan each patient with each protocol, and compare the protocols.

    A run that `out` already holds is kept, unless its inputs have changed. A patient that cannot be
    planned gets a row with the error, and the others go on.

    Parameters
    ----------
    patients : paths
        A file or a folder for each patient.
    out : path
        It gets cohort.csv, report.html, and each run's plan set under `runs`.
    protocols : paths
        The others are compared with the first.
    jobs : int
        How many runs go at once on this computer. They share its processors.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the runs. They need this version of
        multi-impt, and must see the same paths.
    machine : path, optional
        A matRad base data file, for all patients.
    force : bool
        Plan every run again.
    progress : callable, optional
        It is told of each run that ends.

    Returns
    -------
    Cohort
        Its `rows`, and the paired `differences`.

    Raises
    ------
    InputError
        If a protocol cannot be read, `out` is something else, or the scheduler does not answer.
    """
    say, folder, paths = Run(progress).say, Path(out), expanded(patients)
    if not (paths and (protocol_paths := expanded(protocols))):
        raise InputError("A cohort needs a patient and a protocol.")
    _check(paths, machine, folder, jobs)
    say("Reading the input")
    runs = list(_runs(paths, protocol_paths, [Path(machine)] if machine else [], folder))
    rows = {(r.patient, r.protocol): row for r in runs if not force and (row := r.finished())}
    pending = [run for run in runs if (run.patient, run.protocol) not in rows]
    say(f"Planning {len(pending)} runs, and keeping {len(rows)}")
    with closing(on_cluster(pending, scheduler) if scheduler else locally(pending, jobs)) as ended:
        for row in ended:
            rows[row.patient, row.protocol] = row
            say(f"Run {len(rows)} of {len(runs)}: {row.patient}, {row.protocol}, {row.status}")
    result = Cohort(tuple(rows[run.patient, run.protocol] for run in runs))
    try:
        (folder / RUNS).mkdir(parents=True, exist_ok=True)
        write_cohort(folder, result)
    except OSError as error:
        raise OutputError(f"{out} could not be written: {error.strerror}.") from error
    return result
