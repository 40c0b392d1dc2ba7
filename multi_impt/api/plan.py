"""`plan`: optimise and export."""

from pathlib import Path
from typing import Unpack

from dicom_bridge.dose.case import Case
from dicom_bridge.errors import InputError
from dicom_bridge.plan.protocol import Protocol
from exporters.staging import staged
from importers.anatomy import Choice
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
            + " For an earlier dose, give --fractions NAME=N."
            * bool(case.earlier)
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
    """Optimise the plans together and write them to `out`.

    A missed goal is no error: the files are written, and the result's `goals_met` is false.
    Without a protocol, `targets` and `fractions` are as for `init`. `earlier` names doses that
    the patient has had, which `counting` describes as for `bed`. `start` is a set of this patient,
    or its folder, from which the solve begins.
    """
    run, notices, stored = Run(progress), list[str](), stored_start(start)
    job = Job.read(
        run, inputs, protocol, out, force, grid, Choice(ct_series, structure_set), earlier, counting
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
