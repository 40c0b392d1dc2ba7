"""How uneven a set's fractions are."""

from dataclasses import dataclass

# What each RT Ion Plan of an uneven set says: at the start of its label, and of its description
PARTIAL_MARK = "PARTIAL"
PARTIAL_PLAN = (
    "NOT A WHOLE TREATMENT: this plan's target dose is uneven, and is right only together with the "
    "other plans of its set, in the order of schedule.csv."
)


@dataclass(frozen=True, kw_only=True)
class PlanBand:
    """One plan's dose in a target, in percent of its prescription. The lowest is the near-min, and
    the highest leaves out targets that are prescribed more."""

    structure: str
    plan: int
    lowest_percent: float
    highest_percent: float


@dataclass(frozen=True, kw_only=True)
class StoppedCourse:
    """After so many fractions: the most by which any point of a target is under, and over, its
    share of the whole course's dose, in Gy(RBE)."""

    fraction: int
    under_gy: float
    over_gy: float


@dataclass(frozen=True, kw_only=True)
class Unevenness:
    plans: tuple[PlanBand, ...]
    if_stopped: tuple[StoppedCourse, ...]

    def __str__(self) -> str:
        under = max(stop.under_gy for stop in self.if_stopped)
        over = max(stop.over_gy for stop in self.if_stopped)
        return (
            "Fractions are uneven, so no plan is a whole treatment by itself. If the course stops "
            f"early, a point of a target is at most {under:.2f} Gy(RBE) under its share of the "
            f"course's dose, and {over:.2f} over."
        )
