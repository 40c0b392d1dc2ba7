"""The steps that `plan`, `convert` and `compare` share: from a case to a plan set."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.delivery.meterset import as_exported, protons_per_mu
from dicom_bridge.delivery.timing import delivery_figures
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.correction import Correction
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.errors import InputError
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.planset import Plan
from dicom_bridge.plan.preparation import prepare
from dicom_bridge.plan.protocol import PlanSpec, Protocol
from dicom_bridge.plan.setup import beam_setups
from dicom_bridge.plan.solving import BeamChoice, ScheduleChoice, SolverRun
from dicom_bridge.plan.start import Start, StoredStart
from importers.matrad.weights import for_one_fraction
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import ProtocolText, parse_protocol
from multi_impt.changes import reasons_for_another_dose
from multi_impt.earlier import refuse, uncovered, used_up
from multi_impt.monte_carlo import correcting
from multi_impt.monte_carlo.program import find_program
from multi_impt.monte_carlo.simulation import Purpose, Simulator
from multi_impt.notices import plan_notices
from multi_impt.results import PlanSet
from multi_impt.run import Run
from optimizer import planning
from optimizer.evaluation import figures, verdict
from optimizer.evaluation.courses import simulate_courses
from optimizer.evaluation.days import order_of_days, unevenness
from optimizer.evaluation.histograms import histograms
from optimizer.evaluation.totals import total_figures
from optimizer.planning import Outcome
from optimizer.problem.task import Task
from optimizer.settings import Settings

Weighted = Sequence[tuple[int, PlanSpec, Floats]]  # each plan's number, beams and weights


def _exported_protons(
    case: Case, protocol: Protocol, weighted: Weighted, is_solved: bool
) -> list[Floats]:
    protons = [
        as_exported(w * PROTONS_PER_WEIGHT, case.spots, protocol.delivery, protocol.machine)
        for _, _, w in weighted
    ]
    for (number, _, _), plan_protons in zip(weighted, protons, strict=True):
        if not plan_protons.any():
            cause = "Lower the minimum spot" if is_solved else "Check its beams against the weights"
            raise InputError(f"Plan {number} has no spot with weight. {cause}.")
    return protons


def _course(
    model: DoseModel, protocol: Protocol, weighted: Weighted, protons: list[Floats]
) -> ComputedCourse:
    counts = [spec.fractions for _, spec, _ in weighted]
    return ComputedCourse(
        model,
        protocol.biology,
        [plan_protons / PROTONS_PER_WEIGHT for plan_protons in protons],
        counts,
    )


def assemble(
    model: DoseModel,
    protocol: Protocol,
    weighted: Weighted,
    notices: Sequence[str],
    solver: SolverRun | None = None,
    choice: ScheduleChoice | BeamChoice | None = None,
    corrections: Sequence[Correction] = (),
) -> PlanSet:
    """Round each numbered plan's weights as DICOM will, and judge those with the whole model."""
    case = model.case
    protons = _exported_protons(case, protocol, weighted, solver is not None)
    course = _course(model, protocol, weighted, protons).corrected(corrections)
    volumes = (
        course.volumes(case.dose_grid, of_let) for of_let in (False, True)[: 1 + case.has_let]
    )
    plans = tuple(
        Plan(number, spec.beams, spec.fractions, plan_protons, *doses)
        for (number, spec, _), plan_protons, *doses in zip(weighted, protons, *volumes, strict=True)
    )
    goals = verdict.judge(protocol, course, plans)
    per_mu = protons_per_mu(case.spots, protocol.machine)
    setups = beam_setups(model, protocol.machine, protons, course.counts.tolist())
    days, structures = order_of_days(protocol, course), figures.structure_figures(protocol, course)
    return PlanSet(
        case=case,
        protocol=protocol,
        plans=plans,
        goals=goals,
        targets=tuple(
            figures.target_figures(protocol, course, target) for target in protocol.targets
        ),
        structures=structures,
        delivery=tuple(
            delivery_figures(case.beams, p.beams, case.spots, p.protons, per_mu, protocol.timing)
            for p in plans
        ),
        integral_dose_gy_l=figures.integral_dose(course),
        course=course,
        solver=solver,
        schedule_choice=choice,
        notices=(*case.notices, *notices, *plan_notices(course, protocol, plans, goals, setups)),
        robustness=verdict.robust_figures(protocol, course, plans),
        let=figures.let_figures(protocol, course, structures),
        histograms=tuple(histograms(protocol, course, plans)),
        conflicts=verdict.conflicts(goals, solver) if solver else (),
        extremes=figures.extremes(protocol, course) if protocol.robustness else (),
        totals=total_figures(protocol, course),
        assumptions=model.calibration.medium.assumptions,
        beam_setups=setups,
        unevenness=unevenness(protocol, course, plans, days),
        risks=figures.risks(protocol, course),
        days=days,
    )


def simulated(
    run: Run,
    simulator: Simulator,
    purpose: Purpose,
    model: DoseModel,
    protocol: Protocol,
    weighted: Weighted,
    notices: Sequence[str],
    solver: SolverRun | None = None,
    choice: ScheduleChoice | BeamChoice | None = None,
) -> PlanSet:
    """As `assemble`, but with the dose and the verdict of a simulation."""
    protons = _exported_protons(model.case, protocol, weighted, solver is not None)
    course = _course(model, protocol, weighted, protons)
    tallies = simulator.simulate(run, "Simulating the final dose", course, protocol, purpose)
    with run.phase("judge", "Judging the simulated dose"):
        corrections = [tally.filtered() for tally in tallies]
        plan_set = assemble(model, protocol, weighted, notices, solver, choice, corrections)
        plan_set = correcting.with_simulation(plan_set, simulator, tallies)
        conflicts = verdict.conflicts(plan_set.goals, solver) if solver else ()
        return replace(plan_set, conflicts=conflicts)


def _with_courses(run: Run, plan_set: PlanSet) -> PlanSet:
    if not (plan_set.protocol.robustness and plan_set.protocol.robustness.courses):
        return plan_set
    with run.phase("courses", "Simulating whole courses"):
        return replace(plan_set, courses=simulate_courses(plan_set, run.say))


def prepared(run: Run, case: Case, protocol: Protocol, notices: list[str]) -> Case:
    """With the protocol's medium, beams and spots."""
    with run.phase("setup", "Preparing the patient"):
        case = prepare(case, protocol, notices)
        notices += reasons_for_another_dose(case, protocol)
        return case


def model_of(run: Run, case: Case, protocol: Protocol) -> DoseModel:
    """Of a prepared case, under the protocol's errors."""
    with run.phase("setup", "Preparing the dose model"):
        return DoseModel(case, protocol.robustness)


def planning_model(run: Run, case: Case, protocol: Protocol, notices: list[str]) -> DoseModel:
    """Of a case as it was read. Refuses a protocol that earlier dose leaves no room for."""
    case = prepared(run, case, protocol, notices)
    refuse(*uncovered(case, protocol), *used_up(case, protocol))
    return model_of(run, case, protocol)


def solve(run: Run, model: DoseModel, protocol: Protocol, start: Start | None = None) -> Outcome:
    correcting.check_ready(model, protocol)
    with run.phase("setup", "Preparing the beams"):
        task = Task(model, protocol, Settings())
    with run.phase("iterations", "Optimising"):
        outcome = planning.optimise(task, run.say, start)
        if influence := model.case.influence:  # a fault in a spot that got no weight is one too
            thread_map(lambda beam: influence.check(model.beam(beam).columns), task.maps)
        return outcome


def judged(
    run: Run, model: DoseModel, protocol: Protocol, outcome: Outcome, notices: Sequence[str]
) -> PlanSet:
    if protocol.monte_carlo:
        plans = [spec for _, spec, _ in outcome.plans]
        simulator = Simulator.commissioned(run, find_program(), model, protocol, plans)
        outcome = correcting.corrected(run, simulator, model, protocol, outcome)
        solved = outcome.plans, notices, outcome.run, outcome.choice
        plan_set = simulated(run, simulator, Purpose.VERDICT, model, protocol, *solved)
    else:
        with run.phase("judge", "Judging the final dose"):
            plan_set = assemble(
                model, protocol, outcome.plans, notices, outcome.run, outcome.choice
            )
    return _with_courses(run, plan_set)


def optimise(
    run: Run, case: Case, protocol: Protocol, notices: list[str], stored: StoredStart | None = None
) -> PlanSet:
    model = planning_model(run, case, protocol, notices)
    start = stored.on(model.case) if stored else None
    if start and (protocol.chooses_beams or protocol.chooses_schedule):
        notices.append(
            "The beams and the fractions are those of the start, and were not chosen anew."
        )
    return judged(run, model, protocol, solve(run, model, protocol, start), notices)


def converted(run: Run, case: Case, text: ProtocolText | None) -> PlanSet:
    """The case's stored weights, judged by a protocol or else by the one stored with them."""
    stored, notices = case.stored_weights, list[str]()
    if not stored:
        raise InputError(
            "The input has no weights. Save resultGUI with it, add a result.mat, or use `plan`."
        )
    source = stored[0].source if stored[0].protocol_text else "With no protocol given"
    as_planned = parse_protocol(stored[0].protocol_text, source)
    if text and "dose" in as_planned.tables and "dose" not in text.tables:
        text = replace(text, tables=text.tables | {"dose": as_planned.tables["dose"]})
        notices.append(f"The protocol has no [dose], so that of {source} is kept.")
    if "earlier" in as_planned.tables and case.earlier_files:
        notices.append(f"--earlier replaces the earlier dose that {source} holds.")
    elif text and "earlier" in as_planned.tables and "earlier" not in text.tables:
        notices.append(f"The earlier dose that {source} holds is counted, with no recovery.")
    protocol = resolve_protocol(text or as_planned, case, notices, converting=True)
    if len(stored) > 1 and stored[0].fractions is None:
        notices.append(
            f"Each of the {len(stored)} files with weights is taken as a plan of its own."
        )
    written_as = as_planned.tables.get("format_version", protocol.format_version)
    case = prepared(run, case, replace(protocol, format_version=written_as), notices)
    refuse(*uncovered(case, protocol))
    notices += used_up(case, protocol)
    model = model_of(run, case, protocol)
    with run.phase("judge", "Computing the dose"):
        if case.influence:
            case.influence.check(np.arange(len(case.spots)))
        vectors = [for_one_fraction(stored_plan, case, protocol, notices) for stored_plan in stored]
        weighted = []
        for k, spec in enumerate(protocol.plans):
            its_stored, vector = stored[k % len(stored)], vectors[k % len(stored)]
            # A chosen schedule leaves gaps in the numbers. A plan keeps its own unless split.
            number = (
                its_stored.number
                if its_stored.number and len(stored) == len(protocol.plans)
                else k + 1
            )
            weighted.append((number, spec, vector * np.isin(case.spots.beam, spec.beams)))
    if protocol.monte_carlo:
        correcting.check_ready(model, protocol)
        simulator = Simulator.commissioned(run, find_program(), model, protocol, protocol.plans)
        plan_set = simulated(run, simulator, Purpose.VERDICT, model, protocol, weighted, notices)
    else:
        with run.phase("judge", "Judging the dose"):
            plan_set = assemble(model, protocol, weighted, notices)
    return _with_courses(run, plan_set)
