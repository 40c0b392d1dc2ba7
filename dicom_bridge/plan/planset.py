"""A finished set of plans, and how it measures up."""

from dataclasses import dataclass, field
from typing import Literal

from dicom_bridge.anatomy.regions import Region, Values
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.timing import DeliveryFigures
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.complications import Risk
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.field import Field
from dicom_bridge.dose.medium import Assumption
from dicom_bridge.dose.model import ScenarioSource
from dicom_bridge.plan.courses import CourseFigures
from dicom_bridge.plan.protocol import Protocol
from dicom_bridge.plan.ranks import GOAL_TOLERANCE, NOISE_ALLOWANCE, coverage_value
from dicom_bridge.plan.setup import BeamSetup
from dicom_bridge.plan.solving import BeamChoice, ScheduleChoice, SolverRun
from dicom_bridge.plan.unevenness import Unevenness
from dicom_bridge.simulation.figures import SimulationFigures


@dataclass(frozen=True, eq=False)
class Plan:
    """One plan of a set.

    Attributes
    ----------
    number, fractions : int
        Its number in the set, and how often it is given.
    protons : ndarray
        Of every spot of the case, in one fraction.
    physical_dose : ndarray
        Of one fraction, in Gy, indexed [z, y, x].
    """

    number: int
    beams: tuple[int, ...]
    fractions: int
    protons: Floats
    physical_dose: Floats
    let_dose: Floats | None = None  # that times its dose-averaged LET, in keV/um


@dataclass(frozen=True)
class Goal:
    """What was asked of a structure, and what the exported weights reach.

    Attributes
    ----------
    structure, kind, quantity : str
        Where it holds, its kind as in summary.json, and what it bounds in words.
    asked, reached : float
        In `unit`. `relation` is "<=" or ">=".
    met : bool
        Whether it holds, to within 0.5%.
    miss : float
        The share by which it is missed; negative if it is met with room.
    scenario, plan, worst_mm
        The scenario, the plan's number and the point in which it is worst, where those apply.
    """

    structure: str
    kind: str
    quantity: str
    unit: str
    relation: Literal["<=", ">="]
    asked: float
    reached: float
    tolerance: float = GOAL_TOLERANCE
    scenario: str | None = None  # for a goal that holds in every scenario: the worst one
    plan: int | None = None  # for a goal on single fractions: the worst plan's number
    worst_mm: tuple[float, float, float] | None = None  # its hottest or coldest point
    # With [robustness], for any goal: its worst figure in the scenarios, whether or not it binds
    worst_value: float | None = None
    worst_scenario: str | None = None
    uncertainty: float | None = None  # of `reached`, if that is a simulation's
    earlier_bed: float | None = None  # the part of `reached` that earlier dose gave
    violated_cc: float | None = None  # of a missed bound on points: the volume that is beyond it

    @property
    def miss(self) -> float:
        """The share by which the goal is missed; negative if it is met with room."""
        return (self.reached / self.asked - 1) * (1 if self.relation == "<=" else -1)

    @property
    def _noise(self) -> float:
        """Two standard uncertainties, as a share of what was asked."""
        return 2 * (self.uncertainty or 0) / self.asked

    @property
    def met(self) -> bool:
        return bool(self.miss <= self.tolerance + min(self._noise, NOISE_ALLOWANCE))

    @property
    def is_decided(self) -> bool:
        """False for a goal that counts as met, but that less noise might show to be missed."""
        return not self.met or bool(self.miss + self._noise <= self.tolerance)

    @property
    def hole(self) -> str | None:
        """The size and the place of a target's cold spot, if this goal is missed for one."""
        is_near_min = self.kind.endswith("near_min_dose")
        if not is_near_min or self.met or not (self.violated_cc and self.worst_mm):
            return None
        x, y, z = self.worst_mm
        return (
            f"a hole of {self.violated_cc:.2f} cc under {self.asked:g}%, "
            f"coldest at ({x:.0f}, {y:.0f}, {z:.0f}) mm"
        )

    @property
    def shortfall(self) -> str:
        """By how much it is missed, and where."""
        details = ", ".join(filter(None, [self.hole, self.scenario]))
        return f"by {self.miss:.1%} ({details})" if details else f"by {self.miss:.1%}"

    @property
    def verdict(self) -> str:
        if not self.met:
            return f"MISSED by {self.miss:.1%}"
        if not self.is_decided:
            return "within noise" + (f" ({self.miss:.1%} off)" if self.miss >= 5e-4 else "")
        return "met" if self.miss < 5e-5 else f"met (within {self.tolerance:.1%})"


@dataclass(frozen=True)
class TargetFigures:
    structure: str
    conformity_index: float
    max_course_dose_percent: float


@dataclass(frozen=True)
class StructureFigures:
    """A structure's dose in Gy(RBE) and BED in Gy, over the whole course.

    Attributes
    ----------
    structure : str
        Its name.
    volume_cc, mean_dose, max_dose, mean_bed, max_bed : float
        Of all its volume.
    d2_dose, d95_dose, d98_dose : float
        What that percent of it gets at least.
    dose_at_0_03_cc, dose_at_2_cc, bed_at_0_03_cc, bed_at_2_cc : float or None
        What its hottest 0.03 cc and 2 cc get at least; None if it is smaller.
    """

    structure: str
    volume_cc: float
    mean_dose: float
    d95_dose: float
    max_dose: float
    mean_bed: float
    max_bed: float
    d2_dose: float
    d98_dose: float
    dose_at_0_03_cc: float | None
    dose_at_2_cc: float | None
    bed_at_0_03_cc: float | None
    bed_at_2_cc: float | None

    @staticmethod
    def of(structure: str, region: Region, received: Values) -> "StructureFigures":
        """`received` gives a row of dose and one of BED. Maxima and small volumes are searched for
        as those of goals are."""
        dose, bed = received(region.points)
        max_dose, max_bed = region.maxima(received).tolist()
        small, large = (
            region.hottest(received, cc).figures.tolist() if cc < region.volume_cc else (None, None)
            for cc in (0.03, 2)
        )
        return StructureFigures(
            structure=structure,
            volume_cc=region.volume_cc,
            mean_dose=float(dose.mean(dtype=float)),
            d95_dose=coverage_value(dose, 95),
            max_dose=max_dose,
            mean_bed=float(bed.mean(dtype=float)),
            max_bed=max_bed,
            d2_dose=coverage_value(dose, 2),
            d98_dose=coverage_value(dose, 98),
            dose_at_0_03_cc=small[0],
            dose_at_2_cc=large[0],
            bed_at_0_03_cc=small[1],
            bed_at_2_cc=large[1],
        )


@dataclass(frozen=True)
class TotalFigures:
    """A structure's BED in Gy. The maxima may lie in different places, so they do not add up."""

    structure: str
    mean_earlier_bed: float
    mean_new_bed: float
    mean_total_bed: float
    max_earlier_bed: float
    max_new_bed: float
    max_total_bed: float
    max_total_eqd2: float
    recovery_percent: float
    percent_beyond_earlier_grid: float


@dataclass(frozen=True)
class WorstCoverage:
    """The lowest D95 of a target in any plan and scenario, in percent of its prescription."""

    structure: str
    d95_percent: float
    scenario: str
    plan: int | None  # None with uneven fractions, where it is the course's


@dataclass(frozen=True)
class RobustFigures:
    source: ScenarioSource
    scenarios: tuple[str, ...]  # the nominal one first
    targets: tuple[WorstCoverage, ...]

    @property
    def origin(self) -> str:
        return {
            "export": "from the export's matrices",
            "estimate": "estimated from the nominal matrix and the CT",
            "computed": "computed from the CT",
        }[self.source]

    def __str__(self) -> str:
        lines = [
            f"{worst.structure}: worst D95 under errors is {worst.d95_percent:.1f}% of the "
            f"prescription ({f'plan {worst.plan}' if worst.plan else 'the course'}, "
            f"{worst.scenario})."
            for worst in self.targets
        ]
        return "\n".join(
            [*lines, f"The {len(self.scenarios) - 1} error scenarios are {self.origin}."]
        )


@dataclass(frozen=True)
class LetFigures:
    """A structure's dose-averaged LET in keV/um, and its BED in Gy by RBE model."""

    structure: str
    mean_let: float
    mean_bed: dict[str, float]
    max_bed: dict[str, float]


@dataclass(frozen=True, eq=False)
class Histogram:
    """The percent of a structure that gets at least each level. `lowest` and `highest` are the
    band over the scenarios. "dose" is the course's; "fraction" is one fraction of `plan`."""

    structure: str
    quantity: Literal["dose", "bed", "fraction", "earlier_bed", "total_bed"]
    levels: Floats
    percent: Floats
    lowest: Floats | None = None
    highest: Floats | None = None
    plan: int | None = None
    excludes_targets: bool = False


@dataclass(frozen=True, eq=False)
class PlanSet:
    case: Case
    protocol: Protocol
    plans: tuple[Plan, ...]
    goals: tuple[Goal, ...]
    targets: tuple[TargetFigures, ...]
    structures: tuple[StructureFigures, ...]
    delivery: tuple[DeliveryFigures, ...]
    integral_dose_gy_l: float
    course: Course
    solver: SolverRun | None = None  # None for weights that were converted
    schedule_choice: ScheduleChoice | BeamChoice | None = None
    notices: tuple[str, ...] = ()
    robustness: RobustFigures | None = None
    let: tuple[LetFigures, ...] = ()
    histograms: tuple[Histogram, ...] = ()
    conflicts: tuple[str, ...] = ()  # which goals conflict, and what bound could be met
    extremes: tuple[Field, ...] = ()  # over the scenarios: lowest dose, highest dose, highest BED
    simulation: SimulationFigures | None = None  # if the dose and the verdict are a simulation's
    totals: tuple[TotalFigures, ...] = ()  # with earlier dose; `structures` are of this course
    assumptions: tuple[Assumption, ...] = ()
    beam_setups: tuple[BeamSetup, ...] = ()
    unevenness: Unevenness | None = None  # if no plan is a whole treatment by itself
    courses: CourseFigures | None = None  # if whole courses were simulated
    risks: tuple[Risk, ...] = ()  # of complications, from this course alone
    days: tuple[int, ...] = field(kw_only=True)  # each fraction's place in `plans`

    @property
    def computed(self) -> ComputedCourse:
        """Its course, with the dose model behind it. A set that was opened has none."""
        assert isinstance(self.course, ComputedCourse)
        return self.course

    @property
    def undecided(self) -> list[Goal]:
        return [goal for goal in self.goals if not goal.is_decided]

    @property
    def goals_met(self) -> bool:
        return all(goal.met for goal in self.goals)

    @property
    def verdict(self) -> str:
        earlier = self.case.earlier_dose
        assumed = f" Earlier dose is counted, with {earlier.recovery_assumed}." if earlier else ""
        return self._on_goals + assumed

    @property
    def _on_goals(self) -> str:
        missed = [goal for goal in self.goals if not goal.met]
        if not missed and self.undecided:
            names = "; ".join(f"{goal.structure} {goal.quantity}" for goal in self.undecided)
            return f"No goal is clearly missed, but these lie within the noise: {names}."
        if not missed:
            return f"All {len(self.goals)} goals are met." if self.goals else "No goals were set."
        names = "; ".join(f"{goal.structure} {goal.quantity} {goal.shortfall}" for goal in missed)
        return f"{len(missed)} of {len(self.goals)} goals missed: {names}."

    @property
    def schedule(self) -> list[Plan]:
        """The plan of each fraction."""
        return [self.plans[k] for k in self.days]
