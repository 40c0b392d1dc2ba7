"""A full solve of some plans, whose goals are checked as the verdict will check them."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

from dicom_bridge.plan.protocol import PlanSpec
from dicom_bridge.plan.solving import SolverRun
from dicom_bridge.plan.start import BeamWeights, Start
from optimizer.admm.outer import Deadline, Progress
from optimizer.admm.solve import Shortfall, solve
from optimizer.finishing import finish_of
from optimizer.problem.formulation import Formulation
from optimizer.problem.task import Task
from optimizer.starting import resumed, start_from


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    end: Start
    shortfall: Shortfall
    run: SolverRun

    @property
    def weights(self) -> tuple[BeamWeights, ...]:
        """Of each plan."""
        return self.end.plans


def solve_plans(
    task: Task,
    plans: Sequence[PlanSpec],
    start: Start | None = None,
    *,
    deadline: Deadline | None = None,
    say: Progress = lambda _: None,
) -> Solved:
    """The solver sees plans and beams in order of angle, so that their order in the protocol
    changes nothing."""
    place = {beam: k for k, beam in enumerate(task.case.by_angle(task.spots))}
    order = sorted(range(len(plans)), key=lambda k: sorted(map(place.__getitem__, plans[k].beams)))
    ordered = [replace(plans[k], beams=tuple(task.case.by_angle(plans[k].beams))) for k in order]
    if start and len(start.plans) == len(plans):
        start = replace(start, plans=tuple(start.plans[k] for k in order))
    if task.corrections:
        task = copy(task)
        task.corrections = [task.corrections[k] for k in order]
    formulation = Formulation(task, task.settings.points)
    problem, state = resumed(formulation, ordered, start)
    solution = solve(
        problem,
        task.settings,
        task.protocol.solver.tolerance,
        deadline=deadline,
        check=partial(formulation.checked, ordered),
        is_check_slow=task.case.influence is not None and task.model.fits_well,
        say=say,
        start=state,
    )
    end = start_from(formulation, ordered, solution.state)
    weights = tuple(end.plans[order.index(k)] for k in range(len(plans)))
    end = replace(end, plans=weights, finish=finish_of(task, problem, solution))
    return Solved(end=end, shortfall=solution.shortfall, run=replace(solution.run, end=end))
