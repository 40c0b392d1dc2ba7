"""From a protocol to weights: choose what it leaves open, and solve."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.correction import Correction
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.errors import InputError
from dicom_bridge.parallel import WORKERS, blas_on_one_thread
from dicom_bridge.plan.protocol import PlanSpec, Protocol, even_shares
from dicom_bridge.plan.solving import BeamChoice, ScheduleChoice, SolverRun
from dicom_bridge.plan.start import Start
from optimizer.admm.outer import Deadline, Progress
from optimizer.full_solve import Solved, solve_plans
from optimizer.problem.reach import Reach
from optimizer.problem.task import Task
from optimizer.search.beams import choose_beams
from optimizer.search.schedule import choose_schedule
from optimizer.search.search import Search
from optimizer.search.trials import Choice, given
from optimizer.settings import Settings


class OutOfReachError(InputError):
    """So few beams in a plan cannot cover the targets."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """`plans` has each one's number, and a weight for every spot of the case."""

    plans: list[tuple[int, PlanSpec, Floats]]
    run: SolverRun
    choice: ScheduleChoice | BeamChoice | None = None
    best_single: "Outcome | None" = None  # from a choice of beams


def solve_again(
    model: DoseModel,
    protocol: Protocol,
    outcome: Outcome,
    corrections: Sequence[Correction],
    say: Progress,
) -> Outcome:
    """The same plans, from their last weights, with a correction of each one's dose."""
    numbers, plans, weights = zip(*outcome.plans, strict=True)
    task = Task(model, protocol.with_plans(plans), Settings(), corrections)
    start = Start(
        plans=tuple(
            {beam: plan_weights[model.beam(beam).columns] for beam in plan.beams}
            for plan, plan_weights in zip(plans, weights, strict=True)
        )
    )
    deadline = Deadline.after(protocol.solver.time_limit_s)
    solved = solve_plans(task, plans, start, deadline=deadline, say=say)
    numbered = zip(numbers, plans, task.case_weights(solved.weights), strict=True)
    return replace(outcome, plans=list(numbered), run=solved.run)


def _outcome(task: Task, choice: Choice, solved: Solved, keeps_numbers: bool) -> Outcome:
    plans = given(choice)
    numbers = [k for k, plan in enumerate(choice if keeps_numbers else plans, 1) if plan.fractions]
    weights = task.case_weights(solved.weights)
    return Outcome(list(zip(numbers, plans, weights, strict=True)), solved.run)


def _with_chosen_beams(task: Task, reach: Reach, search: Search) -> Outcome:
    everything = task.case.by_angle(range(len(task.case.beams)))
    if fault := reach.shortfall(everything):
        raise InputError(f"All the beams together {fault}")
    useful = [beam for beam in everything if np.any(task.spots[beam].max_weight)]
    chosen = choose_beams(search, useful, covers=lambda beams: reach.shortfall(beams) is None)
    if chosen is None:
        raise OutOfReachError(
            f"No {task.protocol.beams_per_plan} beam(s) were found that reach all of the targets. "
            "Raise beams_per_plan."
        )
    best, single = (_outcome(task, c, search.result(c).solved, False) for c in chosen[:2])
    return replace(best, choice=chosen[2], best_single=single)


def _plans_of(start: Start, protocol: Protocol) -> tuple[PlanSpec, ...]:
    """The start's plans, for a protocol that would choose its own."""
    counts: Sequence[int] = start.fractions
    if sum(counts) != protocol.fractions:
        counts = even_shares(protocol.fractions, len(start.plans))
    plans = tuple(PlanSpec(tuple(beams), n) for beams, n in zip(start.plans, counts, strict=True))
    if protocol.chooses_beams:
        are_allowed = all(0 < len(plan.beams) <= protocol.beams_per_plan for plan in plans)
    else:
        known = {frozenset(plan.beams) for plan in protocol.plans}
        are_allowed = all(frozenset(plan.beams) in known for plan in plans)
    if not are_allowed or len(plans) > (protocol.max_plans or protocol.fractions):
        raise InputError(
            f"{protocol.source} does not allow the plans of the start: compare its beams, "
            "beams_per_plan and max_plans. Leave out --start to choose anew."
        )
    return plans


def optimise(task: Task, say: Progress, start: Start | None = None) -> Outcome:
    """Of a time limit, a search may take half to choose. With a `start`, nothing is chosen."""
    protocol, plans = task.protocol, task.protocol.plans
    chooses_beams, chooses_schedule = protocol.chooses_beams, protocol.chooses_schedule
    if start and (chooses_beams or chooses_schedule):
        plans, chooses_beams, chooses_schedule = _plans_of(start, protocol), False, False
    deadline = Deadline.after(protocol.solver.time_limit_s)
    halfway, reach = deadline.part(1 / 2), Reach(task)
    for number, plan in enumerate(() if chooses_beams else plans, 1):
        if fault := reach.shortfall(plan.beams):
            raise InputError(f"The beams of plan {number} {fault}")
    if not (chooses_beams or chooses_schedule):
        solved = solve_plans(task, given(plans), start, deadline=deadline, say=say)
        return _outcome(task, plans, solved, True)
    with ThreadPoolExecutor(WORKERS) as pool, blas_on_one_thread():
        search = Search(task, pool, halfway, deadline, say)
        if chooses_beams:
            return _with_chosen_beams(task, reach, search)
        is_free = protocol.schedule == "optimise"
        best, about = choose_schedule(search, plans, is_free, protocol.max_plans)
        return replace(_outcome(task, best, search.result(best).solved, True), choice=about)
