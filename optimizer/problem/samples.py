"""The points that the solver is shown at first. They are not those of the verdict."""

import math
from dataclasses import dataclass

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.regions import Region
from optimizer.settings import Settings

_REFERENCE_CC = 100.0
_USUAL_ERRORS = 8


@dataclass(frozen=True)
class Sampler:
    """`points` is the size of the sample of 100 cc. Sizes grow with the root of the volume."""

    settings: Settings
    points: int
    errors: int

    @property
    def _share_of_each_error(self) -> float:
        return min(1, _USUAL_ERRORS / self.errors)

    def most(self, turn: int = 0) -> float:
        """The size up to which checks may let a sample grow."""
        return self.settings.most_points * (self._share_of_each_error if turn else 1)

    def count(self, volume_cc: float, turn: int = 0, is_sparse: bool = False) -> float:
        """Each scenario has its `turn`. An error gets fewer points, since each gets other ones, and
        many errors share the points of the usual eight."""
        count = min(self.points * math.sqrt(volume_cc / _REFERENCE_CC), self.settings.most_points)
        if turn:
            return count * self.settings.sparse_share * self._share_of_each_error
        return count * (self.settings.sparse_share if is_sparse else 1)

    def of(self, region: Region, turn: int = 0, is_sparse: bool = False) -> Points:
        return region.sample(self.count(region.volume_cc, turn, is_sparse), turn)
