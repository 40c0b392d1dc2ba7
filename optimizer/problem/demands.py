"""The protocol's goals, each as a quantity, a set of points, a set of scenarios and a bound.

The solver's problem and the verdict are both made from this list.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.sampling import Points
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.geometry.grid import resample_nearest
from dicom_bridge.plan.case import Case
from dicom_bridge.plan.protocol import Limit, Protocol, Target
from dicom_bridge.plan.ranks import Rule

# In a conflict, the higher standing gives way. A limit's is DOSE_SHAPE plus its priority.
BEFORE_COVERAGE, COVERAGE, DOSE_SHAPE = 0, 1, 2
# Interpolation cannot raise a dose to a given level from neighbours under this share of it.
_WARM = 0.6


@dataclass(frozen=True, eq=False)
class Demand:
    """With an `alpha_beta`, the rule is on the course's BED; without, on every fraction's dose."""

    structure: str
    kind: str
    quantity: str
    rule: Rule
    points: Points
    standing: int
    scenarios: tuple[Scenario, ...] = (NOMINAL,)
    percent_of: float | None = None  # the dose that counts as 100% when the goal is shown
    alpha_beta: float | None = None
    biology: Biology | None = None

    def __str__(self) -> str:
        return f"{self.structure} {self.quantity}"

    @property
    def unit(self) -> str:
        return "Gy" if self.alpha_beta else "%" if self.percent_of else "Gy(RBE)"

    def shown(self, value: float) -> float:
        return round(100 * value / self.percent_of, 9) if self.percent_of else float(value)

    def points_for(self, course: Course) -> Points:
        return self.points

    def values(self, course: Course, points: Points, scenario: Scenario) -> Floats:
        """A row for each plan, or one row of BED."""
        if self.alpha_beta is None:
            return course.doses(points.mm, scenario)
        return course.dose_and_bed(points.mm, self.alpha_beta, scenario, self.biology)[1][None]


@dataclass(frozen=True, eq=False)
class OutsideDemand(Demand):
    """On all that lies outside the targets. `points` are those inside, which are far fewer."""

    def points_for(self, course: Course) -> Points:
        """Those that could be the hottest, or near the bound."""
        case, lattice = course.uncertainty.case, self.points.grid
        hottest = np.max([field.on(case.dose_grid) for field in course.fields()], axis=0)
        inside = resample_nearest(self.points.mask(), lattice, case.dose_grid)
        outside = np.where(ndimage.maximum_filter(inside, 3), 0, hottest).max()
        level = min(outside or np.inf, self.rule.level / course.biology.rbe)
        warm = points_near(case, self.points, hottest, level)
        return warm.where(~np.isin(warm.voxels, self.points.voxels, kind="table"))


def points_near(case: Case, like: Points, volume: Floats, level: float) -> Points:
    """All points of a lattice at which a volume on the dose grid could interpolate to `level`."""
    warm = ndimage.maximum_filter(volume >= _WARM * level, 3)
    return Points(like.grid, np.flatnonzero(resample_nearest(warm, case.dose_grid, like.grid)))


def higher_levels(protocol: Protocol, target: Target) -> list[Target]:
    return [t for t in protocol.targets if t.dose_per_fraction > target.dose_per_fraction]


def in_targets(case: Case, protocol: Protocol, targets: Sequence[Target]) -> Points:
    """The points of the case's own lattice that lie in any of the targets."""
    grid = case.sampling(protocol.judge_on).grid
    mask = np.zeros(grid.shape, bool)
    for target in targets:
        mask |= case.anatomy.find(target.structure)[0].mask(grid)
    return Points(grid, np.flatnonzero(mask))


def _of_target(
    case: Case, protocol: Protocol, target: Target, scenarios: tuple[Scenario, ...]
) -> Iterator[Demand]:
    """A target's maximum is not judged inside a target that is prescribed more."""
    name, dose, covered = target.structure, target.dose_per_fraction, target.coverage
    points = case.points(name, protocol.judge_on)
    own = case.points(name, protocol.judge_on, higher_levels(protocol, target))
    where = " outside higher targets" if len(own) < len(points) else ""

    def shape(kind: str, quantity: str, rule: Rule, judged: Points, robust: bool) -> Demand:
        rule = replace(rule, level=rule.level * dose / 100)
        among = scenarios if robust else (NOMINAL,)
        return Demand(name, kind, quantity, rule, judged, DOSE_SHAPE, among, percent_of=dose)

    quantity = f"D{covered:g}% of every fraction"
    yield Demand(name, "coverage", quantity, Rule("least", dose, covered), points, COVERAGE)
    if len(own):
        rule = Rule("most", target.max_dose)
        yield shape("max_dose", "max dose of any fraction" + where, rule, own, False)
    if target.min_bed is not None:
        yield Demand(
            *(name, "min_bed", f"BED{covered:g}%", Rule("least", target.min_bed, covered), points),
            standing=DOSE_SHAPE + 1,
            alpha_beta=protocol.biology.alpha_beta_of(name),
            biology=replace(protocol.biology, rbe_model="constant"),
        )
    if target.min_dose is not None:
        rule = Rule("least", target.min_dose, 100)
        yield shape("min_dose", "min dose of any fraction", rule, points, False)
    if protocol.robustness:
        rule = Rule("least", target.robust_dose, covered)
        yield shape("robust_coverage", f"D{covered:g}% in every scenario", rule, points, True)
    if protocol.robustness and len(own):
        rule = Rule("most", target.robust_max_dose)
        yield shape("robust_max_dose", "max dose in any scenario" + where, rule, own, True)


def _of_limit(
    case: Case, protocol: Protocol, limit: Limit, scenarios: tuple[Scenario, ...]
) -> Demand:
    without = protocol.targets if limit.exclude_target else ()
    points = case.points(limit.structure, protocol.judge_on, without)
    is_robust = limit.robust and protocol.robustness is not None
    return Demand(
        limit.structure,
        limit.kind,
        limit.quantity + " in any scenario" * is_robust,
        Rule(
            "mean" if limit.kind == "mean" else "most",
            limit.bed,
            limit.percent_of(points.volume_cc),
        ),
        points,
        DOSE_SHAPE + limit.priority if limit.priority else BEFORE_COVERAGE,
        scenarios if is_robust else (NOMINAL,),
        alpha_beta=protocol.biology.alpha_beta_of(limit.structure),
        biology=protocol.biology,
    )


def demands(case: Case, protocol: Protocol, scenarios: tuple[Scenario, ...]) -> list[Demand]:
    """`scenarios` are those in which the robust goals are to hold."""
    found = [d for t in protocol.targets for d in _of_target(case, protocol, t, scenarios)]
    found += [_of_limit(case, protocol, limit, scenarios) for limit in protocol.limits]
    if protocol.targets and protocol.max_dose_outside is not None:
        highest = max(target.dose_per_fraction for target in protocol.targets)
        found.append(
            OutsideDemand(
                *("Outside targets", "max_outside", "max dose of any fraction"),
                Rule("most", highest * protocol.max_dose_outside / 100),
                in_targets(case, protocol, protocol.targets),
                DOSE_SHAPE,
                percent_of=highest,
            )
        )
    return found
