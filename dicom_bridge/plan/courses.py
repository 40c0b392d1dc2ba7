"""What whole courses give, when each has lasting errors and a new shift every day."""

from dataclasses import dataclass, field

SURE_PERCENT = 90  # of the courses
NOT_SIMULATED = "Rotation, changes of anatomy and breathing are not simulated."


@dataclass(frozen=True, kw_only=True)
class GoalInCourses:
    """`reached` is the value that 90% of the courses reach, in the goal's unit. An error is one
    standard deviation of the sampling, or None if there are too few courses to tell."""

    goal: int  # its place in the verdict
    percent_met: float
    percent_met_error: float | None
    reached: float
    reached_error: float | None


@dataclass(frozen=True, kw_only=True)
class TargetInCourses:
    """The D98 of the summed dose that 90% of the courses reach, in percent of the prescription."""

    structure: str
    d98_percent: float
    d98_error: float | None


@dataclass(frozen=True, kw_only=True)
class HistogramBand:
    """The percent of a structure that gets at least each course dose. Nine courses in ten lie
    above `lowest`, and as many below `highest`."""

    structure: str
    levels_gy: tuple[float, ...]
    lowest: tuple[float, ...]
    highest: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class CourseFigures:
    count: int
    targets: tuple[TargetInCourses, ...]
    goals: tuple[GoalInCourses, ...]
    bands: tuple[HistogramBand, ...] = field(default=(), compare=False)  # not stored
