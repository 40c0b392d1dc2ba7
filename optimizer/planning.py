"""From a protocol to weights: choose what it leaves open, and solve."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.correction import Correction
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.errors import InputError
from dicom_bridge.parallel import WORKERS, blas_on_one_thread
from dicom_bridge.plan.protocol import PlanSpec, Protocol
from dicom_bridge.plan.solving import BeamChoice, ScheduleChoice, SolverRun
from optimizer.admm.outer import Deadline, Progress
from optimizer.admm.solve import Solution, solve
from optimizer.problem.formulation import Formulation
from optimizer.problem.reach import Reach
from optimizer.problem.task import Task
from optimizer.search.beams import choose_beams
from optimizer.search.schedule import choose_schedule
from optimizer.search.search import Choice, Search, given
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


def solve_plans(
    task: Task,
    plans: Sequence[PlanSpec],
    start: Floats | None = None,
    *,
    deadline: Deadline | None = None,
    say: Progress = lambda _: None,
) -> Solution:
    formulation = Formulation(task, task.settings.points)
    return solve(
        formulation.problem(plans),
        task.settings,
        task.protocol.solver.tolerance,
        deadline=deadline,
        correction=partial(formulation.corrected, plans),
        say=say,
        start=start,
    )


def solve_again(
    model: DoseModel,
    protocol: Protocol,
    outcome: Outcome,
    corrections: Sequence[Correction],
    say: Progress,
) -> Outcome:
    """The same plans, from their last weights, with a correction of each one's dose."""
    numbers, plans, weights = zip(*outcome.plans, strict=True)
    fixed = replace(protocol, plans=plans, schedule="even", max_plans=None, beam_choice="dealt")
    task, deadline = Task(model, fixed, Settings(), corrections), protocol.solver.time_limit_s
    start = np.concatenate(
        [
            own[model.beam(k).columns]
            for plan, own in zip(plans, weights, strict=True)
            for k in plan.beams
        ]
    )
    solution = solve_plans(task, plans, start, deadline=Deadline.after(deadline), say=say)
    solved = zip(numbers, plans, task.case_weights(plans, solution.weights), strict=True)
    return replace(outcome, plans=list(solved), run=solution.run)


def _outcome(task: Task, choice: Choice, solution: Solution, keeps_numbers: bool) -> Outcome:
    plans = given(choice)
    numbers = [k for k, plan in enumerate(choice if keeps_numbers else plans, 1) if plan.fractions]
    weights = task.case_weights(plans, solution.weights)
    return Outcome(list(zip(numbers, plans, weights, strict=True)), solution.run)


def _with_chosen_beams(task: Task, reach: Reach, search: Search) -> Outcome:
    angles = [(beam.couch, beam.gantry) for beam in task.case.beams]
    everything = sorted(range(len(angles)), key=angles.__getitem__)
    if fault := reach.shortfall(everything):
        raise InputError(f"All the beams together {fault}")
    useful = [beam for beam in everything if np.any(task.spots[beam].max_weight)]
    chosen = choose_beams(search, useful, covers=lambda beams: reach.shortfall(beams) is None)
    if chosen is None:
        raise OutOfReachError(
            f"No {task.protocol.beams_per_plan} beam(s) were found that reach all of the targets. "
            "Raise beams_per_plan."
        )
    best, single = (_outcome(task, c, search.result(c).solution, False) for c in chosen[:2])
    return replace(best, choice=chosen[2], best_single=single)


def optimise(task: Task, say: Progress) -> Outcome:
    """Of a time limit, a search may take half to choose."""
    protocol, plans, reach = task.protocol, task.protocol.plans, Reach(task)
    seconds, chooses_beams = protocol.solver.time_limit_s, protocol.beam_choice == "optimise"
    deadline, halfway = Deadline.after(seconds), Deadline.after(seconds and seconds / 2)
    for number, plan in enumerate(() if chooses_beams else plans, 1):
        if fault := reach.shortfall(plan.beams):
            raise InputError(f"The beams of plan {number} {fault}")
    if not (chooses_beams or protocol.chooses_schedule):
        solution = solve_plans(task, given(plans), deadline=deadline, say=say)
        return _outcome(task, plans, solution, True)
    with ThreadPoolExecutor(WORKERS) as pool, blas_on_one_thread():
        search = Search(task, partial(solve_plans, task, deadline=deadline), pool, halfway, say)
        if chooses_beams:
            return _with_chosen_beams(task, reach, search)
        is_free = protocol.schedule == "optimise"
        best, about = choose_schedule(search, plans, is_free, protocol.max_plans)
        return replace(_outcome(task, best, search.result(best).solution, True), choice=about)
