"""A proton machine's base data: what each of its energies does in water and in air."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from dicom_bridge.arrays import Floats

Lateral = Literal["single", "double"]

# From MeV cm^2/g for one proton to Gy mm^2 for a million
GY_MM2_PER_UNIT_Z = 1.6021766208e-2
AIR_STOPPING_POWER = 0.0011
FWHM_PER_SIGMA = 2.354820045
_SAME_ENERGY_MEV = 1e-3


def depth_at(depths_mm: Floats, dose: Floats, share: float, distal: bool = True) -> float:
    """Where a Bragg curve passes `share` of its peak, behind the peak or before it."""
    way, peak = (1 if distal else -1), int(dose.argmax())
    depths_mm, falling = depths_mm[peak::way], np.minimum.accumulate(dose[peak::way])
    return float(np.interp(-share * falling[0], -falling, depths_mm))


@dataclass(frozen=True, eq=False, kw_only=True)
class Energy:
    """The curves have a value for each depth in water. Sigmas there leave out the spot's size in
    air, which has a row for each focus and a column for each distance from the source."""

    mev: float
    depths_mm: Floats
    dose: Floats  # summed across the beam, in Gy mm^2 for a million protons
    let: Floats | None  # dose-averaged, in keV/um
    sigma_mm: Floats | None  # of a single Gaussian
    double: Floats | None  # rows: the narrow sigma, the broad one, and the broad one's share
    air_distances_mm: Floats
    air_sigmas_mm: Floats

    def __post_init__(self) -> None:
        curves = [own for own in (self.dose, self.let, self.sigma_mm) if own is not None]
        curves += [] if self.double is None else list(self.double)
        if any(own.shape != self.depths_mm.shape for own in curves):
            raise ValueError("its curves must have one value for each depth")
        in_air = self.air_distances_mm, self.air_sigmas_mm
        if not all(np.isfinite(own).all() for own in (self.depths_mm, *curves, *in_air)):
            raise ValueError("it holds a NaN or infinite value")
        if len(self.depths_mm) < 4 or (np.diff(self.depths_mm) <= 0).any():
            raise ValueError("its depths must ascend")
        if not self.mev > 0 or self.dose.max() <= 0 or not 0 < self.peak_mm < 1000:
            raise ValueError("it has no Bragg peak at a depth from 0 to 1000 mm")
        if self.sigma_mm is None and self.double is None:
            raise ValueError("it has neither sigma, nor sigma1, sigma2 and weight")
        if in_air[0].shape != in_air[1].shape or not in_air[1].size or in_air[1].min() < 0.5:
            raise ValueError("its initFocus must give a sigma of 0.5 mm or more for each dist")

    @property
    def peak_mm(self) -> float:
        return float(self.depths_mm[self.dose.argmax()])

    def depth_at(self, share: float, distal: bool = True) -> float:
        return depth_at(self.depths_mm, self.dose, share, distal)

    @property
    def foci(self) -> int:
        return len(self.air_sigmas_mm)

    def sigma_in_air(self, focus: int, from_source_mm: float) -> float:
        """Foci count from 1."""
        own = self.air_distances_mm[focus - 1], self.air_sigmas_mm[focus - 1]
        return float(np.interp(from_source_mm, *own))


@dataclass(frozen=True, eq=False, kw_only=True)
class BaseData:
    name: str
    source: str  # what to call it in a message
    source_distance_mm: float  # from the isocentre
    nozzle_distance_mm: float  # likewise
    energies: tuple[Energy, ...]  # ascending
    included_air_mm: float = 0.0  # that the curves were measured behind
    is_built_in: bool = False

    @cached_property
    def _mev(self) -> Floats:
        return np.array([energy.mev for energy in self.energies])

    def find(self, mev: float) -> Energy | None:
        nearest = self.energies[int(np.abs(self._mev - mev).argmin())]
        return nearest if abs(nearest.mev - mev) < _SAME_ENERGY_MEV else None

    @property
    def laterals(self) -> list[Lateral]:
        """The models that it has data for, the better first."""
        found: list[Lateral] = []
        if all(energy.double is not None for energy in self.energies):
            found.append("double")
        if all(energy.sigma_mm is not None for energy in self.energies):
            found.append("single")
        return found

    @property
    def has_let(self) -> bool:
        return all(energy.let is not None for energy in self.energies)

    def air_depth_mm(self, skin_from_source_mm: float) -> float:
        """The water that the air between the nozzle and the skin amounts to."""
        air_mm = skin_from_source_mm - self.source_distance_mm + self.nozzle_distance_mm
        return AIR_STOPPING_POWER * (air_mm - self.included_air_mm)
