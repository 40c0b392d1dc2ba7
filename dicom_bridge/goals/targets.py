"""The kinds of goal that a [[target]] brings, and those on the tissue outside the targets."""

from dataclasses import dataclass

from dicom_bridge.goals.spec import PointGoal

NEAR_MIN_CC = 0.03


@dataclass(frozen=True, eq=False, kw_only=True)
class Coverage(PointGoal):
    kind = "coverage"
    relation = ">="
    covered_percent: float

    def exempt_cc(self, volume_cc: float) -> float:
        return (100 - self.covered_percent) / 100 * volume_cc

    @property
    def label(self) -> str:
        return f"D{self.covered_percent:g}% of every fraction"


class RobustCoverage(Coverage):
    kind = "robust_coverage"
    is_only_for_errors = True

    @property
    def label(self) -> str:
        return f"D{self.covered_percent:g}% in every scenario"


class MinBed(Coverage):
    kind = "min_bed"

    @property
    def label(self) -> str:
        name = f"BED{self.covered_percent:g}%"
        return f"total {name}" if self.quantity.name == "total_bed" else name


class MinDose(PointGoal):
    kind = "min_dose"
    relation = ">="

    @property
    def label(self) -> str:
        return "min dose of any fraction"


class NearMinDose(PointGoal):
    """Coverage says nothing of the volume that it exempts. This forbids a hole there."""

    kind = "near_min_dose"
    relation = ">="

    def exempt_cc(self, volume_cc: float) -> float:
        return NEAR_MIN_CC

    @property
    def label(self) -> str:
        return "near-min dose of any fraction"


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxDose(PointGoal):
    """A target's maximum is not judged inside a target that is prescribed more."""

    kind = "max_dose"
    overlaps_higher_target: bool = False

    @property
    def label(self) -> str:
        name = "max dose in any scenario" if self.is_robust else "max dose of any fraction"
        return f"{name} outside higher targets" if self.overlaps_higher_target else name


class RobustMaxDose(MaxDose):
    kind = "robust_max_dose"
    is_only_for_errors = True


class MaxOutside(MaxDose):
    kind = "max_outside"


class RobustMaxOutside(RobustMaxDose):
    kind = "robust_max_outside"
