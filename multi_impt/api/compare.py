"""`compare`: multi-IMPT beside ARC and ordinary IMPT."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Unpack

from dicom_bridge.dose.case import Case
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.plan.curve import BEAMS_A_DAY, CurvePoint, Delivered
from dicom_bridge.plan.protocol import PlanSpec, Protocol
from exporters.comparison import ARC_CAVEAT, ARM_NAMES, comparison_rows, curve_rows, mean_fraction
from exporters.report import write_report
from exporters.staging import staged
from exporters.summary import describe, write_summary
from exporters.tables import angles, write_csv
from importers.anatomy import AnatomyChoice
from importers.discovery import PathLike, Paths
from importers.protocol.suggest import Targets
from importers.protocol.text import GivenProtocol
from multi_impt.api.plan import planning_protocol
from multi_impt.earlier import Counting
from multi_impt.job import Job, export
from multi_impt.pipeline import judged, planning_model, solve
from multi_impt.results import PlanSet
from multi_impt.run import Progress, Run
from optimizer.evaluation.organs import OrganBed, hot_tissue_bed
from optimizer.planning import Outcome, OutOfReachError


class Comparison(dict[str, PlanSet]):
    """The plan sets of `compare`, by the names "multi-impt", "arc" and "impt".

    Attributes
    ----------
    curve : tuple of CurvePoint
        Organ BED against minutes a fraction, if that was drawn.
    """

    curve: tuple[CurvePoint, ...] = ()


def _throughout(protocol: Protocol, beams: Sequence[int]) -> Protocol:
    return protocol.with_plans([PlanSpec(tuple(beams), protocol.fractions)])


def _arc(case: Case, protocol: Protocol) -> Protocol:
    """All the beams that the plans could use, in every fraction."""
    used = {beam for plan in protocol.plans for beam in plan.beams}
    used = set(range(len(case.beams))) if protocol.beam_choice == "optimise" else used
    return _throughout(protocol, case.by_angle(used))


def _best_single(protocol: Protocol) -> Protocol:
    """One plan, whose beams are to be chosen: as many as the set has on one day."""
    beams = max((plan.beams for plan in protocol.plans), key=len)
    choice = {"beam_choice": "optimise", "beams_per_plan": len(beams), "max_plans": 1}
    return replace(_throughout(protocol, beams), **choice)  # type: ignore[arg-type]


def _point(delivered: Delivered, plan_set: PlanSet) -> CurvePoint:
    plans, protocol = plan_set.plans, plan_set.protocol
    return CurvePoint(
        delivered=delivered,
        beams_a_day=max(len(plan.beams) for plan in plans),
        plans=len(plans),
        organ_bed=OrganBed(plan_set.case, protocol)(plan_set.course),
        hot_tissue_bed=hot_tissue_bed(protocol, plan_set.course),
        minutes=mean_fraction(plan_set, "seconds") / 60,
        goals_missed=sum(not goal.met for goal in plan_set.goals),
        angles=tuple(angles(plan_set, plan) for plan in plans),
    )


def _curve(
    progress: Progress | None, model: DoseModel, protocol: Protocol, asked: Outcome
) -> Iterator[CurvePoint]:
    """It is of the pencil beam's dose. Too few beams to reach the targets give no point."""
    beams, is_chosen = len(model.case.beams), protocol.beam_choice == "optimise"
    for count in (count for count in BEAMS_A_DAY if count <= beams):
        run = Run(progress, prefix=f"[{count} a day] ")
        with_count = _throughout(protocol, range(0, beams, beams // count)[:count])
        with_count = replace(
            with_count, beam_choice="optimise", beams_per_plan=count, monte_carlo=None
        )
        no_courses = protocol.robustness and replace(protocol.robustness, courses=0)
        with_count = replace(with_count, max_plans=protocol.max_plans, robustness=no_courses)
        try:
            is_known = is_chosen and count == protocol.beams_per_plan and not protocol.monte_carlo
            best = asked if is_known else solve(run, model, with_count)
        except OutOfReachError:
            continue
        single = _point("one plan", judged(run, model, with_count, best.best_single or best, ()))
        yield single
        if len(best.plans) == 1:
            yield replace(single, delivered="alternating")
        else:
            yield _point("alternating", judged(run, model, with_count, best, ()))


def compare(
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
    curve: bool = False,
    **counting: Unpack[Counting],
) -> Comparison:
    """Plan a case as multi-IMPT, as ARC and as one IMPT plan, and set the three side by side.

    They go into the folders `multi-impt`, `arc` and `impt` of `out`. With uneven fractions or a
    budget of layers, the single plan's beams are always chosen, and organ BED is drawn against
    delivery time.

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
    curve : bool
        Also choose beams for 1, 2 and 4 a day. Each of those takes a search.
    **counting
        `delivered`, `plan_fractions`, `rbe`, `plan_rbe` and `dose_is` say how `earlier` is counted,
        as for `bed`.

    Returns
    -------
    Comparison
        The three plan sets.

    Raises
    ------
    InputError
        If a file, the protocol or an argument cannot be used. The message names the cause.
    OutputError
        If `out` cannot be written. Nothing is changed then.
    """
    run, notices = Run(progress), list[str]()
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
    protocol_of_course = planning_protocol(job.case, job.protocol_text, notices, targets, fractions)
    model, arms = planning_model(run, job.case, protocol_of_course, notices), Comparison()
    is_like_for_like = protocol_of_course.fraction_spread or protocol_of_course.delivery.max_layers
    with staged(Path(out), force) as folder:

        def add_arm(name: str, arm_protocol: Protocol, known: Outcome | None = None) -> Outcome:
            arm_run = Run(progress, prefix=f"[{name}] ")
            outcome = known or solve(arm_run, model, arm_protocol)
            arms[name] = judged(arm_run, model, arm_protocol, outcome, notices)
            (folder / name).mkdir()
            export(
                arm_run, job, arms[name], folder / name, per_fraction, separate_bed, ARM_NAMES[name]
            )
            return outcome

        asked = add_arm("multi-impt", protocol_of_course)
        add_arm("arc", _arc(model.case, protocol_of_course))
        single = asked.best_single
        if is_like_for_like and not single:
            single = solve(Run(progress, prefix="[impt] "), model, _best_single(protocol_of_course))
        first = single.plans[0][1] if single else protocol_of_course.plans[0]
        add_arm("impt", _throughout(protocol_of_course, first.beams), single)
        if curve or is_like_for_like:
            points = (
                _curve(progress, model, protocol_of_course, asked)
                if curve
                else (_point("one plan", arms["impt"]), _point("alternating", arms["multi-impt"]))
            )
            arms.curve = (*points, _point("ARC", arms["arc"]))
            headings, *rows = curve_rows(arms.curve)
            write_csv(folder / "curve.csv", headings, rows)
        run.say("Writing the report")
        write_report(folder / "report.html", arms, job.hashes, arms.curve)
        content = {
            "goals_met": all(arm.goals_met for arm in arms.values()),
            "caveat": ARC_CAVEAT,
            "table": [asdict(row) for row in comparison_rows(arms)],
            "curve": [asdict(point) for point in arms.curve],
            "arms": {name: describe(arm) for name, arm in arms.items()},
            "inputs": [asdict(file) for file in job.hashes],
        }
        write_summary(folder, "comparison", content)
    return arms
