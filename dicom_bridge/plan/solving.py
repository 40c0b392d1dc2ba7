"""How the plans were arrived at: the solver's run, and any choice of shares or beams."""

from dataclasses import dataclass, field
from typing import Literal

from dicom_bridge.plan.start import Start

SolverStatus = Literal["converged", "goals_met", "conflict", "iteration_limit", "time_limit"]
GAP_COVERS = (
    "The gap covers the last convex problem only: not the choice of dose-volume points, the "
    "rounding of spots, the layers or the beams."
)


@dataclass(frozen=True)
class Checkpoint:
    iteration: int
    objective: float
    primal_residual: float
    dual_residual: float
    worst_miss: float


@dataclass(frozen=True)
class SolverRun:
    status: SolverStatus
    history: tuple[Checkpoint, ...]
    gap: float | None  # the relative duality gap; None if the solve ended before it had one
    rows: int
    # For each goal that must be violated, those whose removal would help, as places in the verdict
    conflicting: dict[int, tuple[int, ...]] = field(default_factory=dict)
    layers_needed: int | None = None  # if goals are missed for the budget: about what would do
    end: Start | None = field(default=None, compare=False, repr=False)  # for another run to go on

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration

    def __str__(self) -> str:
        outcome = {
            "converged": "converged",
            "goals_met": "met the goals, without proof that the plans are the best,",
            "conflict": "found no way to meet all goals together, and stopped at its nearest miss",
            "iteration_limit": "had neither met the goals nor shown them to conflict",
            "time_limit": "reached its time limit",
        }
        text = f"The solver {outcome[self.status]} after {self.iterations} iterations"
        if not self.iterations:
            text = "No change bears on the plans of the start, so they are kept as they were"
        if self.gap is None or self.gap >= 1:  # such a gap bounds nothing
            return f"{text}."
        return f"{text}, with a duality gap of {self.gap:.1%}. {GAP_COVERS}"


@dataclass(frozen=True)
class ScheduleChoice:
    """`organ_bed` is the average of the organs' mean BEDs, in Gy."""

    counts: tuple[int, ...]
    organ_bed: float
    even_counts: tuple[int, ...]
    even_organ_bed: float
    even_meets_goals: bool
    schedules_tried: int

    @property
    def gain(self) -> float:
        return 1 - self.organ_bed / self.even_organ_bed if self.even_organ_bed else 0.0

    def __str__(self) -> str:
        chosen, even = ("/".join(map(str, c)) for c in (self.counts, self.even_counts))
        tried = f"{self.schedules_tried} schedules tried"
        if self.counts == self.even_counts:
            return f"Even shares ({even}) are the best of {tried}: there is no gain."
        change = f"{abs(self.gain):.1%} {'lower' if self.gain >= 0 else 'higher'}"
        return (
            f"Fractions {chosen}, the best of {tried}: organ BED is {self.organ_bed:.3g} Gy, "
            f"{change} than the {self.even_organ_bed:.3g} Gy of even shares ({even})"
            + ("." if self.even_meets_goals else ", which miss a goal.")
        )


@dataclass(frozen=True)
class BeamChoice:
    """Organ BED as in `ScheduleChoice`: of the choice, its best single plan and the dealt plans."""

    plans: int
    organ_bed: float
    single_organ_bed: float
    single_meets_goals: bool
    dealt_plans: int
    dealt_organ_bed: float | None  # None if they were not solved
    dealt_meets_goals: bool
    choices_tried: int
    max_plans: int | None = None  # the protocol's

    def __str__(self) -> str:
        def beside(what: str, bed: float | None, meets_goals: bool) -> str:
            missed = "" if meets_goals else " with a goal missed"
            return "" if bed is None else f"; {what} {bed:.3g} Gy{missed}"

        dealt = f"the beams dealt into {self.dealt_plans} plan(s) give"
        text = f"Beams are the best of {self.choices_tried} choices tried: organ BED is "
        text += f"{self.organ_bed:.3g} Gy" + beside(
            dealt, self.dealt_organ_bed, self.dealt_meets_goals
        )
        if self.max_plans == 1:
            return text + "."
        if self.plans == 1:
            return text + ". One plan is best: alternating plans gains nothing here."
        single = self.single_organ_bed, self.single_meets_goals
        return text + beside("the best single plan gives", *single) + "."
