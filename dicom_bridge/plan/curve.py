"""What alternating gains, for each number of beams a day."""

from dataclasses import dataclass
from typing import Literal

Delivered = Literal["one plan", "alternating", "ARC"]
BEAMS_A_DAY = 1, 2, 4
# Hot tissue is the BED that this volume exceeds, this far from the targets or farther.
HOT_CC, AWAY_MM = 2.0, 20.0


@dataclass(frozen=True, kw_only=True)
class CurvePoint:
    """BED is in Gy, and of the new course. `minutes` are those of a mean fraction."""

    delivered: Delivered
    beams_a_day: int
    plans: int
    organ_bed: float
    hot_tissue_bed: float
    minutes: float
    goals_missed: int
    angles: tuple[str, ...]  # of each plan
