"""The protons that a Monte Carlo code starts: its beam model, and the fields of a plan."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.dose.kernels import Layer, layers_of

ATTRIBUTION = (
    "Monte Carlo dose is from MCsquare, developed by Kevin Souris at the Université catholique de "
    "Louvain (UCLouvain, Louvain-la-Neuve, Belgium), under the Apache 2.0 licence."
)


class Optics(NamedTuple):
    """A Gaussian in position and angle along one axis, at the nozzle. At a distance z from there,
    its variance is sigma^2 + 2 correlation sigma divergence z + (divergence z)^2."""

    sigma_mm: float
    divergence: float
    correlation: float


class Component(NamedTuple):
    share: float
    x: Optics
    y: Optics


@dataclass(frozen=True, kw_only=True)
class PhaseSpace:
    """The protons of one energy and focus."""

    mean_mev: float
    spread_mev: float
    components: tuple[Component, Component]
    scale: float = 1.0  # simulated protons for each of the plan's


class Shifter(NamedTuple):
    thickness_mm: float  # water-equivalent
    material: int  # MCsquare's number
    density: float


@dataclass(frozen=True, eq=False, kw_only=True)
class BeamModel:
    """Distances are from the isocentre. With no `shifters`, range shifters are of water."""

    nozzle_mm: float
    magnets_mm: tuple[float, float]
    phase_spaces: Mapping[tuple[float, int], PhaseSpace]  # by nominal energy and focus
    shifters: tuple[Shifter, ...] = ()


@dataclass(frozen=True, eq=False)
class SpotMap:
    """One beam in one fraction. Each layer has rows of X, Y and protons."""

    beam: Beam
    layers: Mapping[Layer, Floats]


def spot_maps(beams: tuple[Beam, ...], spots: Spots, protons: Floats) -> list[SpotMap]:
    maps = []
    for number in np.unique(spots.beam[protons > 0]).tolist():
        columns = np.flatnonzero((spots.beam == number) & (protons > 0))
        layers, place = layers_of(spots, columns)
        rows = np.column_stack([spots.positions_mm(columns), protons[columns]])
        maps.append(
            SpotMap(beams[number], {layer: rows[place == k] for k, layer in enumerate(layers)})
        )
    return maps
