"""The kinds of goal that a [[target]] brings, and those on the tissue outside the targets."""

from dataclasses import dataclass

from dicom_bridge.goals.quantities import EvenBed
from dicom_bridge.goals.spec import PointGoal

NEAR_MIN_CC = 0.03


class TargetGoal(PointGoal):
    """It is on each plan's dose, or with uneven fractions on the course's."""

    def _of(self, figure_name: str, fractions: str) -> str:
        """`fractions` is "every" or "any"."""
        if self.quantity.is_per_plan:
            scope = "" if self.is_robust else f" of {fractions} fraction"
        else:
            scope = " of the course"
        return figure_name + scope + (f" in {fractions} scenario" if self.is_robust else "")


@dataclass(frozen=True, eq=False, kw_only=True)
class Coverage(TargetGoal):
    kind = "coverage"
    relation = ">="
    covered_percent: float

    def exempt_cc(self, volume_cc: float) -> float:
        return (100 - self.covered_percent) / 100 * volume_cc

    @property
    def label(self) -> str:
        return self._of(f"D{self.covered_percent:g}%", "every")


class RobustCoverage(Coverage):
    kind = "robust_coverage"
    is_only_for_errors = True


class VoxelwiseMinDose(Coverage):
    """On the lowest dose that the course gives each point in any scenario."""

    kind = "voxelwise_min_dose"
    is_only_for_errors = True

    @property
    def is_voxelwise(self) -> bool:
        return True

    @property
    def label(self) -> str:
        return f"D{self.covered_percent:g}% of the voxel-wise minimum"


class MinBed(Coverage):
    kind = "min_bed"

    @property
    def label(self) -> str:
        name = f"BED{self.covered_percent:g}%"
        name += " in equal fractions" if isinstance(self.quantity, EvenBed) else ""
        return f"total {name}" if self.quantity.name == "total_bed" else name


class MinDose(TargetGoal):
    kind = "min_dose"
    relation = ">="

    @property
    def label(self) -> str:
        return self._of("min dose", "any")


class NearMinDose(TargetGoal):
    """Coverage says nothing of the volume that it exempts. This forbids a hole there."""

    kind = "near_min_dose"
    relation = ">="

    def exempt_cc(self, volume_cc: float) -> float:
        return NEAR_MIN_CC

    @property
    def label(self) -> str:
        return self._of("near-min dose", "any")


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxDose(TargetGoal):
    """A target's maximum is not judged inside a target that is prescribed more."""

    kind = "max_dose"
    overlaps_higher_target: bool = False

    @property
    def label(self) -> str:
        name = self._of("max dose", "any")
        return f"{name} outside higher targets" if self.overlaps_higher_target else name


class RobustMaxDose(MaxDose):
    kind = "robust_max_dose"
    is_only_for_errors = True


class MaxOutside(MaxDose):
    kind = "max_outside"


class RobustMaxOutside(RobustMaxDose):
    kind = "robust_max_outside"


# With uneven fractions, these keep each plan inside the wider band.


class FractionCoverage(Coverage):
    kind = "fraction_coverage"


class FractionNearMinDose(NearMinDose):
    kind = "fraction_near_min_dose"


class FractionMaxDose(MaxDose):
    kind = "fraction_max_dose"


class FractionMaxOutside(MaxDose):
    kind = "fraction_max_outside"
