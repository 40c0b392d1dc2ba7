"""A protocol: what the user wrote, with defaults filled in and names matched to a patient."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from dicom_bridge.anatomy.derived import DerivedStructure
from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.delivery.settings import BeamSettings, Delivery, Machine, Timing
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.complications import RiskModel
from dicom_bridge.dose.earlier import EarlierSettings
from dicom_bridge.dose.settings import DoseSettings, Robustness
from dicom_bridge.version import PROTOCOL_FORMAT

# The fields of `Protocol` that a file states at its top, outside any table
COURSE_KEYS = (
    *("fractions", "judge_on", "max_dose_outside", "robust_max_dose_outside"),
    *("beam_choice", "beams_per_plan", "schedule", "max_plans", "fraction_spread"),
)
FIRST_WITH_NEAR_MIN = 4  # the format from which near_min_dose has a default
ROBUST_HEADROOM = 5.0  # how far a robust maximum lies above the nominal one, unless it is stated
VOXELWISE_MIN_DOSE = 94.0  # the default with combined scenarios
NOISE_PERCENT, MAX_SEED = (0.1, 5.0), 2**32 - 1  # what a simulation may be asked for


@dataclass(frozen=True)
class Target:
    """Doses other than `dose_per_fraction` are percent of it. They hold in every fraction, or with
    a `fraction_spread` in the course."""

    structure: str
    dose_per_fraction: float
    coverage: float = 95.0
    max_dose: float = 110.0
    min_bed: float | None = None
    min_dose: float | None = None  # of the coldest point
    robust_dose: float = 95.0  # what `coverage` gets in every scenario
    robust_max_dose: float = 115.0
    near_min_dose: float = 85.0  # what all but 0.03 cc get; 0 for no such goal
    voxelwise_min_dose: float | None = None  # D98 of the course's lowest dose over the scenarios


@dataclass(frozen=True)
class Limit:
    """The bound is on `bed`, or else on `course_dose`. `goals.limits` has the kinds."""

    structure: str
    kind: str
    bed: float | None
    volume: float = 0.0
    exclude_target: bool = False
    dose: float | None = None  # the course dose that `bed` was converted from
    volume_cc: float | None = None  # instead of `volume`
    priority: int = 1  # in a conflict the higher number is violated; 0 comes before coverage
    robust: bool = False  # it holds in every scenario, if the protocol has [robustness]
    eqd2: float | None = None  # that `bed` was converted from
    course_dose: float | None = None
    exponent: float | None = None  # of an EUD

    @property
    def bound(self) -> float:
        bound = self.bed or self.course_dose
        assert bound is not None
        return bound


@dataclass(frozen=True)
class Spare:
    """A structure whose mean BED is to be low, with no bound."""

    structure: str
    weight: float = 1.0


@dataclass(frozen=True)
class PlanSpec:
    """The beams of one plan, as places in the case's list of beams, and its share."""

    beams: tuple[int, ...]
    fractions: int


@dataclass(frozen=True)
class Emphasis:
    """Factors on the built-in terms of the objective; 0 turns one off."""

    conformity: float = 1.0
    sparing: float = 1.0


@dataclass(frozen=True)
class Stopping:
    tolerance: float = 0.01  # of the relative duality gap
    time_limit_s: float | None = None


@dataclass(frozen=True)
class MonteCarlo:
    noise_percent: float = 1.5  # of a target voxel's dose, in each plan
    passes: int = 2  # of simulating, correcting and solving again
    seed: int = 1
    beam_model: str | None = None  # an MCsquare file, in place of one derived from the machine


@dataclass(frozen=True)
class Protocol:
    fractions: int
    targets: tuple[Target, ...]
    plans: tuple[PlanSpec, ...]
    limits: tuple[Limit, ...] = ()
    biology: Biology = field(default_factory=Biology)
    delivery: Delivery = field(default_factory=Delivery)
    machine: Machine = field(default_factory=Machine)
    timing: Timing = field(default_factory=Timing)
    objective: Emphasis = field(default_factory=Emphasis)
    schedule: Literal["even", "optimise"] = "even"
    max_plans: int | None = None
    judge_on: JudgeOn = "dose_grid"
    max_dose_outside: float | None = None  # percent of the highest prescription
    robustness: Robustness | None = None
    derived: tuple[DerivedStructure, ...] = ()
    spares: tuple[Spare, ...] = ()
    beam_choice: Literal["dealt", "optimise"] = "dealt"  # if chosen, `plans` are only the start
    beams_per_plan: int = 4
    robust_max_dose_outside: float | None = None  # as `max_dose_outside`, in any scenario
    solver: Stopping = field(default_factory=Stopping)
    dose: DoseSettings = field(default_factory=DoseSettings)
    beams: BeamSettings | None = None
    monte_carlo: MonteCarlo | None = None
    earlier: EarlierSettings | None = None  # with it, bounds on BED concern the total
    fraction_spread: float = 0.0  # percent by which a fraction may leave the course's band
    is_for_finished_doses: bool = False  # of a review, whose plans may each be a part or a phase
    risks: tuple[RiskModel, ...] = ()  # to report
    source: str = field(default="The protocol", compare=False)  # what to call it in a message
    format_version: int = field(default=PROTOCOL_FORMAT, compare=False)  # that it states

    def __post_init__(self) -> None:
        if sum(plan.fractions for plan in self.plans) != self.fractions:
            raise ValueError("the plans' fractions must add up to the course")

    def with_plans(self, plans: Sequence[PlanSpec]) -> "Protocol":
        """With these plans, and nothing left to choose."""
        return replace(
            self, plans=tuple(plans), schedule="even", max_plans=None, beam_choice="dealt"
        )

    @property
    def targets_bind_course(self) -> bool:
        """Whether the targets' goals are on the summed dose, and not on each fraction."""
        return bool(self.fraction_spread) or self.is_for_finished_doses

    @property
    def chooses_beams(self) -> bool:
        return self.beam_choice == "optimise"

    @property
    def chooses_schedule(self) -> bool:
        return self.schedule == "optimise" or (self.max_plans or len(self.plans)) < len(self.plans)

    @property
    def levels(self) -> tuple[Target, ...]:
        """The targets from the highest prescription down, whatever the order of their tables."""
        return tuple(sorted(self.targets, key=lambda t: (-t.dose_per_fraction, t.structure)))

    def higher_levels(self, target: Target) -> tuple[Target, ...]:
        return tuple(t for t in self.levels if t.dose_per_fraction > target.dose_per_fraction)

    @property
    def usable_beams(self) -> set[int] | None:
        """The beams that its plans name, or None if the search may choose any."""
        if self.beam_choice == "optimise":
            return None
        return {beam for plan in self.plans for beam in plan.beams}

    @property
    def structures(self) -> list[str]:
        """Every structure that the protocol names, once."""
        names = [target.structure for target in self.targets]
        names += [limit.structure for limit in self.limits]
        names += [spare.structure for spare in self.spares]
        names += [name for model in self.risks for name in model.structures]
        names += [structure.name for structure in self.derived]
        names += self.earlier.recovery if self.earlier else ()
        return list(dict.fromkeys([*names, *self.biology.structure_alpha_beta]))


def even_shares(fractions: int, plans: int) -> list[int]:
    return [fractions // plans + (number < fractions % plans) for number in range(plans)]


def rotation(counts: list[int]) -> list[int]:
    """The plan of each fraction: the plans in turn, each spread evenly over the course."""
    if max(counts) - min(counts) <= 1:
        turns = [(k, plan) for plan, count in enumerate(counts) for k in range(count)]
        return [plan for _, plan in sorted(turns)]
    slots = [((k + 0.5) / count, plan) for plan, count in enumerate(counts) for k in range(count)]
    return [plan for _, plan in sorted(slots)]
