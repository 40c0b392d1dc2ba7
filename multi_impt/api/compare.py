"""`compare`: multi-IMPT beside ARC and ordinary IMPT."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from dicom_bridge.plan.case import Case
from dicom_bridge.plan.planset import PlanSet
from dicom_bridge.plan.protocol import PlanSpec, Protocol
from exporters.comparison import ARC_CAVEAT, ARM_NAMES, comparison_rows
from exporters.report import write_report
from exporters.staging import staged
from exporters.summary import describe, write_summary
from importers.anatomy import Choice
from importers.discovery import PathLike, Paths
from importers.protocol.suggest import Targets
from multi_impt.api.plan import planning_protocol
from multi_impt.pipeline import Job, export, judged, model_of, solve
from multi_impt.run import Progress, Run
from optimizer.planning import Outcome


def _throughout(protocol: Protocol, beams: Sequence[int]) -> Protocol:
    plans = (PlanSpec(tuple(beams), protocol.fractions),)
    return replace(protocol, plans=plans, schedule="even", max_plans=None, beam_choice="dealt")


def _arc(case: Case, protocol: Protocol) -> Protocol:
    """All the beams that the plans could use, in every fraction."""
    used = {beam for plan in protocol.plans for beam in plan.beams}
    used = set(range(len(case.beams))) if protocol.beam_choice == "optimise" else used
    round_the_arc = sorted(used, key=lambda k: (case.beams[k].couch, case.beams[k].gantry, k))
    return _throughout(protocol, round_the_arc)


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
    targets: Targets = (),
    fractions: int | None = None,
    separate_bed: bool = False,
) -> dict[str, PlanSet]:
    """Plan the case three ways, into the folders `multi-impt`, `arc` and `impt` of `out`."""
    run, notices = Run(progress), list[str]()
    job = Job.read(run, inputs, protocol, out, force, grid, Choice(ct_series, structure_set))
    protocol_of_course = planning_protocol(job, notices, targets, fractions)
    model, arms = model_of(run, job.case, protocol_of_course), dict[str, PlanSet]()
    with staged(Path(out), force) as folder:

        def add_arm(name: str, own: Protocol, known: Outcome | None = None) -> Outcome:
            arm_run = Run(lambda message: run.say(f"[{name}] {message}"))
            outcome = known or solve(arm_run, model, own)
            arms[name] = judged(arm_run, model, own, outcome, notices)
            (folder / name).mkdir()
            export(
                arm_run, job, arms[name], folder / name, per_fraction, separate_bed, ARM_NAMES[name]
            )
            return outcome

        single = add_arm("multi-impt", protocol_of_course).best_single
        add_arm("arc", _arc(model.case, protocol_of_course))
        first = single.plans[0][1] if single else protocol_of_course.plans[0]
        add_arm("impt", _throughout(protocol_of_course, first.beams), single)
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
