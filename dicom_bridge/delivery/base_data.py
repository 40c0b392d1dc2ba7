"""A proton machine's base data: what each of its energies does in water and in air."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.errors import InputError

Lateral = Literal["single", "double", "multi"]

# From MeV cm^2/g for one proton to Gy mm^2 for a million
GY_MM2_PER_UNIT_Z = 1.6021766208e-2
AIR_STOPPING_POWER = 0.0011
FWHM_PER_SIGMA = 2.354820045
_SAME_ENERGY_MEV = 1e-3
_SIGMA_TOLERANCE = 0.01  # what holding the last sigma of a focus table may cost, as a share of it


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
    multi: tuple[Floats, Floats] | None = None  # sigmas and shares, with a row for each Gaussian
    protons_per_mu: float | None = None  # without it, the bounds count millions of protons
    min_mu: float = 0.0  # of a spot that has any
    max_mu: float = np.inf

    def __post_init__(self) -> None:
        curves = [curve for curve in (self.dose, self.let, self.sigma_mm) if curve is not None]
        curves += [] if self.double is None else list(self.double)
        curves += [] if self.multi is None else [*self.multi[0], *self.multi[1]]
        if any(curve.shape != self.depths_mm.shape for curve in curves):
            raise ValueError("its curves must have one value for each depth")
        in_air = self.air_distances_mm, self.air_sigmas_mm
        if not all(np.isfinite(table).all() for table in (self.depths_mm, *curves, *in_air)):
            raise ValueError("it holds a NaN or infinite value")
        if len(self.depths_mm) < 4 or (np.diff(self.depths_mm) <= 0).any():
            raise ValueError("its depths must ascend")
        if not self.mev > 0 or self.dose.max() <= 0 or not 0 < self.peak_mm < 1000:
            raise ValueError("it has no Bragg peak at a depth from 0 to 1000 mm")
        if self.sigma_mm is None and self.double is None and self.multi is None:
            raise ValueError(
                "it needs sigma, or sigma1, sigma2 and weight, or sigmaMulti and weightMulti"
            )
        if in_air[0].shape != in_air[1].shape or not in_air[1].size or in_air[1].min() < 0.5:
            raise ValueError("its initFocus must give a sigma of 0.5 mm or more for each dist")
        if self.protons_per_mu is not None and not 0 < self.protons_per_mu < np.inf:
            raise ValueError("its MUdata.numParticlesPerMU must be positive and finite")
        if not (0 <= self.min_mu <= self.max_mu and self.min_mu < np.inf and self.max_mu > 0):
            raise ValueError("its MUdata needs a minMU from 0 to maxMU, and a positive maxMU")

    @property
    def min_protons(self) -> float:
        return self.min_mu * (self.protons_per_mu or PROTONS_PER_WEIGHT)

    @property
    def max_protons(self) -> float:
        return self.max_mu * (self.protons_per_mu or PROTONS_PER_WEIGHT)

    def gaussians(self, lateral: Lateral) -> tuple[Floats, Floats]:
        """The sigmas in water and the shares of the dose, with a row for each Gaussian."""
        if lateral == "multi":
            assert self.multi is not None
            return self.multi
        if lateral == "double":
            assert self.double is not None
            broad = self.double[2].clip(0, 1)
            return self.double[:2], np.array([1 - broad, broad])
        assert self.sigma_mm is not None
        return self.sigma_mm[None], np.ones((1, len(self.depths_mm)))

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
        in_air = self.air_distances_mm[focus - 1], self.air_sigmas_mm[focus - 1]
        return float(np.interp(from_source_mm, *in_air))

    def has_sigma_at(self, focus: int, from_source_mm: float) -> bool:
        """Whether the focus table reaches so far, or ends so near or so flat that its last value
        holds there."""
        distances, sigmas = self.air_distances_mm[focus - 1], self.air_sigmas_mm[focus - 1]
        if distances[0] <= from_source_mm <= distances[-1]:
            return True
        if len(distances) < 2:
            return False
        end, inner = (0, 1) if from_source_mm < distances[0] else (-1, -2)
        slope = (sigmas[end] - sigmas[inner]) / (distances[end] - distances[inner])
        change_mm = slope * (from_source_mm - distances[end])
        return bool(abs(change_mm) <= _SIGMA_TOLERANCE * sigmas[end])


@dataclass(frozen=True, eq=False, kw_only=True)
class BaseData:
    name: str
    source: str  # what to call it in a message
    source_distance_mm: float  # from the isocentre
    nozzle_distance_mm: float  # likewise
    energies: tuple[Energy, ...]  # ascending
    included_air_mm: float = 0.0  # that the curves were measured behind
    is_built_in: bool = False
    is_stored: bool = False  # in a set, whose dose it must give again whatever its faults

    @cached_property
    def _mev(self) -> Floats:
        return np.array([energy.mev for energy in self.energies])

    def find(self, mev: float) -> Energy | None:
        nearest = self.energies[int(np.abs(self._mev - mev).argmin())]
        return nearest if abs(nearest.mev - mev) < _SAME_ENERGY_MEV else None

    @property
    def laterals(self) -> list[Lateral]:
        """The models that it has data for, the better first."""
        models: list[Lateral] = []
        if all(energy.multi is not None for energy in self.energies):
            models.append("multi")
        if all(energy.double is not None for energy in self.energies):
            models.append("double")
        if all(energy.sigma_mm is not None for energy in self.energies):
            models.append("single")
        return models

    @property
    def has_let(self) -> bool:
        return all(energy.let is not None for energy in self.energies)

    @cached_property
    def has_mu_data(self) -> bool:
        """Whether it has a calibration, or any bound on a spot."""
        return any(e.protons_per_mu or e.min_mu or e.max_mu < np.inf for e in self.energies)

    def metersets(self, mev: Floats) -> Floats:
        """For spots of these energies, which it must have, three rows: the protons per MU (NaN
        without a calibration), and the least and the most protons."""
        distinct, place = np.unique(mev, return_inverse=True)
        rows = []
        for energy in map(self.find, distinct.tolist()):
            assert energy is not None
            rows.append((energy.protons_per_mu or np.nan, energy.min_protons, energy.max_protons))
        return np.reshape(rows, (-1, 3)).T[:, place]

    def check_focus_spans(self, energy: Energy, focus: int, skin_from_source_mm: float) -> None:
        if self.is_built_in or self.is_stored or energy.has_sigma_at(focus, skin_from_source_mm):
            return
        distances = energy.air_distances_mm[focus - 1]
        raise InputError(
            f"{self.source}: initFocus.dist at {energy.mev:.1f} MeV runs from {distances[0]:g} to "
            f"{distances[-1]:g} mm, but a beam meets the skin {skin_from_source_mm:.0f} mm from "
            "the source. The table must span the patient: extend it, or move the isocentre."
        )

    def air_depth_mm(self, skin_from_source_mm: float) -> float:
        """The water that the air between the nozzle and the skin amounts to."""
        air_mm = skin_from_source_mm - self.source_distance_mm + self.nozzle_distance_mm
        return AIR_STOPPING_POWER * (air_mm - self.included_air_mm)
