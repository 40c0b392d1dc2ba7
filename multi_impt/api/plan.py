"""`plan`: optimise and export."""

from pathlib import Path

from dicom_bridge.errors import InputError
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.protocol import Protocol
from exporters.staging import staged
from importers.anatomy import Choice
from importers.discovery import PathLike, Paths
from importers.protocol.resolve import resolve_protocol
from importers.protocol.suggest import Targets, suggest_protocol
from multi_impt.pipeline import Job, export, optimise
from multi_impt.run import Progress, Run


def planning_protocol(
    job: Job, notices: list[str], targets: Targets = (), fractions: int | None = None
) -> Protocol:
    if job.protocol_text is None:
        notices.append("No protocol was given: the goals are those that `multi-impt init` prints.")
        return suggest_protocol(job.case, notices, targets, fractions)
    if targets or fractions is not None:
        raise InputError(
            "--target and --fractions stand in for a protocol. With one, write them into "
            f"{job.protocol_text.source}."
        )
    return resolve_protocol(job.protocol_text, job.case, notices)


def plan(
    inputs: Paths,
    out: PathLike,
    protocol: PathLike | None = None,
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
) -> PlanSet:
    """Optimise the plans together and write them to `out`.

    A missed goal is no error: the files are written, and the result's `goals_met` is false.
    Without a protocol, `targets` and `fractions` are as for `init`.
    """
    run, notices = Run(progress), list[str]()
    job = Job.read(run, inputs, protocol, out, force, grid, Choice(ct_series, structure_set))
    plan_set = optimise(run, job.case, planning_protocol(job, notices, targets, fractions), notices)
    with staged(Path(out), force) as folder:
        export(run, job, plan_set, folder, per_fraction, separate_bed)
    return plan_set
