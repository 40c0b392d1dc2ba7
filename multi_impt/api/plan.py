"""`plan`: optimise and export."""

from pathlib import Path
from typing import Unpack

from dicom_bridge.dose.case import Case
from dicom_bridge.errors import InputError
from dicom_bridge.plan.protocol import Protocol
from exporters.staging import staged
from importers.anatomy import AnatomyChoice
from importers.discovery import PathLike, Paths
from importers.protocol.resolve import resolve_protocol
from importers.protocol.suggest import Targets, suggest_protocol
from importers.protocol.text import GivenProtocol, ProtocolText
from multi_impt.earlier import Counting
from multi_impt.job import Job, export
from multi_impt.pipeline import optimise
from multi_impt.results import PlanSet
from multi_impt.run import Progress, Run
from multi_impt.start import GivenStart, stored_start


def planning_protocol(
    case: Case,
    text: ProtocolText | None,
    notices: list[str],
    targets: Targets = (),
    fractions: int | None = None,
) -> Protocol:
    if text is None:
        notices.append("No protocol was given: the goals are those that `multi-impt init` prints.")
        return suggest_protocol(case, notices, targets, fractions)
    if targets or fractions is not None:
        raise InputError(
            "--target and --fractions stand in for a protocol. With one, write them into "
            f"{text.source}."
            + (" For an earlier dose, give --fractions NAME=N." if case.earlier else "")
        )
    return resolve_protocol(text, case, notices)


def plan(
    inputs: Paths,
    out: PathLike,
    protocol: GivenProtocol | None = None,
    *,
    per_fraction: bool = False,
    grid: str = "dose",
    force: bool = False,
    ct_series: str | None = None,
    structure_set: str | None = None,
    progress: Progress | None = None,
    targets: Targets = (),
    fractions: int | None = None,
    separate_bed: bool = False,
    earlier: Paths | None = None,
    start: GivenStart | None = None,
    **counting: Unpack[Counting],
) -> PlanSet:
    """Optimise the plans of a course together, and write them as a plan set.

    Parameters
    ----------
    inputs : path or paths
        MAT files, DICOM files, NIfTI files, or folders of them.
    out : path
        The folder to write. It appears whole or not at all.
    protocol : path, TOML text or mapping, optional
        The prescription and the goals. The default is what `init` prints.
    per_fraction : bool
        Write an RT Ion Plan for each fraction, and not for each plan.
    grid : {"dose", "ct"}
        The voxels of the volumes that are written.
    force : bool
        Replace `out` if it exists.
    ct_series : str, optional
        Which CT to use if there are several: its UID, description or folder.
    structure_set : str, optional
        Which structure set to use if there are several: its UID, label or file.
    progress : callable, optional
        It is called with a line of text at each stage.
    targets : str, list or mapping, optional
        In place of a protocol: the targets and their course doses in Gy, as in "CTV=60" or {"CTV":
        60}.
    fractions : int, optional
        In place of a protocol: the length of the course.
    separate_bed : bool
        Put BED and EQD2 in `dicom_bed`, where no folder import takes them for dose.
    earlier : path or paths, optional
        RT Doses with their plans, or a set, that the patient has had. Limits then concern the
        total.
    start : PlanSet or path, optional
        A set of this patient, from which the solve begins.
    **counting
        `delivered`, `plan_fractions`, `rbe`, `plan_rbe` and `dose_is` say how `earlier` is counted,
        as for `bed`.

    Returns
    -------
    PlanSet
        The plans, their dose and the verdict. A missed goal is no error: `goals_met` is then false.

    Raises
    ------
    InputError
        If a file, the protocol or an argument cannot be used. The message names the cause.
    OutputError
        If `out` cannot be written. Nothing is changed then.
    """
    run, notices, stored = Run(progress), list[str](), stored_start(start)
    job = Job.read(
        run,
        inputs,
        protocol,
        out,
        force,
        grid,
        AnatomyChoice(ct_series, structure_set),
        earlier,
        counting,
    )
    plan_set = optimise(
        run,
        job.case,
        planning_protocol(job.case, job.protocol_text, notices, targets, fractions),
        notices,
        stored,
    )
    with staged(Path(out), force) as folder:
        export(run, job, plan_set, folder, per_fraction, separate_bed)
    return plan_set
