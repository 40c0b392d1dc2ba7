"""The points that the solver is shown at first. They are not those of the verdict."""

import math
from dataclasses import dataclass

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.regions import Region
from optimizer.settings import Settings

_REFERENCE_CC = 100.0


@dataclass(frozen=True)
class Sampler:
    """`points` is the size of the sample of 100 cc. Sizes grow with the root of the volume."""

    settings: Settings
    points: int

    def count(self, volume_cc: float, is_sparse: bool = False) -> float:
        count = min(self.points * math.sqrt(volume_cc / _REFERENCE_CC), self.settings.most_points)
        return count * (self.settings.sparse_share if is_sparse else 1)

    def of(self, region: Region, turn: int = 0, is_sparse: bool = False) -> Points:
        """Each scenario has its `turn`. The errors get fewer points, since each gets other ones."""
        return region.sample(self.count(region.volume_cc, is_sparse or turn > 0), turn)
