"""`compare`: multi-IMPT beside ARC and ordinary IMPT."""

from dataclasses import asdict, replace
from pathlib import Path

from dicom_bridge.case import Case
from dicom_bridge.planset import PlanSet
from dicom_bridge.protocol import PlanSpec, Protocol
from exporters.comparison import ARC_CAVEAT, comparison_rows
from exporters.report import write_report
from exporters.staging import staged
from exporters.summary import describe, write_summary
from importers.anatomy import Choice
from importers.discovery import PathLike, Paths
from multi_impt.commands.plan import planning_protocol
from multi_impt.pipeline import Job, export, optimise
from multi_impt.run import Progress, Run


def arm_protocols(case: Case, protocol: Protocol) -> dict[str, Protocol]:
    """The same goals three ways: the plans in turn, all their beams at once, the first alone."""

    def throughout(beams: tuple[int, ...]) -> Protocol:
        plans = (PlanSpec(beams, protocol.fractions),)
        return replace(protocol, plans=plans, schedule="even", max_plans=None)

    used = {beam for plan in protocol.plans for beam in plan.beams}
    round_the_arc = sorted(used, key=lambda k: (case.beams[k].couch, case.beams[k].gantry, k))
    return {
        "multi-impt": protocol,
        "arc": throughout(tuple(round_the_arc)),
        "impt": throughout(protocol.plans[0].beams),
    }


def compare(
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
) -> dict[str, PlanSet]:
    """Plan the case three ways, into the folders `multi-impt`, `arc` and `impt` of `out`."""
    run, notices = Run(progress), list[str]()
    job = Job.read(run, inputs, protocol, out, force, grid, Choice(ct_series, structure_set))
    protocols = arm_protocols(job.case, planning_protocol(job, notices))
    arms = {}
    with staged(Path(out), force) as folder:
        for name, own in protocols.items():
            arm_run = Run(lambda message, name=name: run.say(f"[{name}] {message}"))  # type: ignore[misc]
            arms[name] = optimise(arm_run, job.case, own, notices)
            (folder / name).mkdir()
            export(arm_run, job, arms[name], folder / name, per_fraction)
        run.say("Writing the report")
        write_report(folder / "report.html", arms, job.hashes)
        content = {
            "goals_met": all(arm.goals_met for arm in arms.values()),
            "caveat": ARC_CAVEAT,
            "table": [asdict(row) for row in comparison_rows(arms)],
            "arms": {name: describe(arm) for name, arm in arms.items()},
            "inputs": [asdict(file) for file in job.hashes],
        }
        write_summary(folder, "comparison", content)
    return arms
