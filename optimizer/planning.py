"""From a protocol to weights: choose what it leaves open, and solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from dicom_bridge.plan.protocol import PlanSpec
from dicom_bridge.plan.ranks import covered_count
from dicom_bridge.plan.solving import BeamChoice, ScheduleChoice, SolverRun
from optimizer.admm.solve import Progress, Solution, solve
from optimizer.problem.formulate import Formulation
from optimizer.problem.sketch import Sketch
from optimizer.problem.task import Task
from optimizer.search.beams import choose_beams
from optimizer.search.schedule import choose_schedule
from optimizer.search.search import Choice, Search, given


@dataclass(frozen=True, eq=False)
class Outcome:
    """`plans` has each one's number, and a weight for every spot of the case."""

    plans: list[tuple[int, PlanSpec, Floats]]
    run: SolverRun
    choice: ScheduleChoice | BeamChoice | None = None
    best_single: "Outcome | None" = None  # from a choice of beams


def _shortfall(task: Task, beams: Sequence[int]) -> str | None:
    for target, own in zip(task.protocol.targets, task.prices.reached(beams), strict=True):
        if np.count_nonzero(own) < covered_count(target.coverage, len(own)):
            return (
                f'reach only {own.mean():.0%} of "{target.structure}", and every plan must cover '
                f"{target.coverage:g}% by itself. Check that the matrix was computed for this "
                "target, or give the plan more beams."
            )
    return None


def _solve(task: Task, plans: Sequence[PlanSpec], say: Progress | None, threads: bool) -> Solution:
    formulation, settings = Formulation(task, task.settings.detail), task.settings
    larger = max(1.0, task.prices.target_cc / settings.columns_up_to_cc) ** (2 / 3)
    columns = max(
        settings.columns, min(settings.columns_in_all / len(plans), settings.most_columns)
    )
    beams = [beam for plan in plans for beam in plan.beams]
    return solve(
        formulation.problem(plans),
        replace(settings, columns=int(columns * larger)),
        say,
        sketch=lambda: Sketch(task, settings.sketch, beams).problem(plans),
        audit=partial(formulation.audit, plans),
        threads=threads,
    )


def _search(task: Task, beams: Sequence[int], say: Progress) -> Search:
    def in_full(plans: list[PlanSpec], threads: bool) -> Solution:
        solution = _solve(task, plans, None, threads)
        return replace(solution, organ_bed=task.organ_bed(plans, solution.weights))

    search = task.settings.search
    return Search(Sketch(task, search.detail, beams, search), in_full, task.settings, say)


def _outcome(task: Task, choice: Choice, solution: Solution, keeps_numbers: bool) -> Outcome:
    plans = given(choice)
    numbers = [k for k, plan in enumerate(choice if keeps_numbers else plans, 1) if plan.fractions]
    weights = task.case_weights(plans, solution.weights)
    return Outcome(list(zip(numbers, plans, weights, strict=True)), solution.run)


def _with_chosen_beams(task: Task, say: Progress) -> Outcome:
    protocol, angles = task.protocol, [(beam.couch, beam.gantry) for beam in task.case.beams]
    everything = sorted(range(len(angles)), key=angles.__getitem__)
    if fault := _shortfall(task, everything):
        raise InputError(f"All the beams together {fault}")
    useful = [beam for beam in everything if task.prices.of_beam(beam).target_dose.any()]
    search = _search(task, useful, say)
    found = choose_beams(
        *(
            search,
            useful,
            tuple(given(protocol.plans)),
            protocol.beams_per_plan,
            protocol.max_plans,
        ),
        covers=lambda beams: _shortfall(task, beams) is None,
    )
    if found is None:
        raise InputError(
            f"No {protocol.beams_per_plan} beam(s) were found that reach all of the targets. "
            "Raise beams_per_plan."
        )
    best, single = (_outcome(task, own, search.solutions[own], False) for own in found[:2])
    return replace(best, choice=found[2], best_single=single)


def optimise(task: Task, say: Progress) -> Outcome:
    protocol, plans = task.protocol, task.protocol.plans
    if protocol.beam_choice == "optimise":
        return _with_chosen_beams(task, say)
    for number, plan in enumerate(plans, 1):
        if fault := _shortfall(task, plan.beams):
            raise InputError(f"The beams of plan {number} {fault}")
    if not protocol.chooses_schedule:
        return _outcome(task, plans, _solve(task, given(plans), say, True), True)
    search = _search(task, [beam for plan in plans for beam in plan.beams], say)
    best, about = choose_schedule(
        search, plans, protocol.schedule == "optimise", protocol.max_plans
    )
    return replace(_outcome(task, best, search.solutions[best], True), choice=about)
