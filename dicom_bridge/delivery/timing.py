"""The order in which a beam's spots are delivered, and how long a fraction takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dicom_bridge.arrays import Floats, Indices, distinct_rows
from dicom_bridge.compiled import kernel
from dicom_bridge.delivery.beams import Beam, Spots, angle_between
from dicom_bridge.delivery.settings import Timing

# Fuller layers are nearly whole rasters, which a serpentine already covers well.
_MOST_SPOTS_TO_UNTANGLE = 120


@dataclass(frozen=True)
class DeliveryFigures:
    """One fraction of one plan."""

    spots: int
    energy_layers: int
    switches_up: int
    switches_down: int
    seconds: float
    includes_beam_on: bool
    sequenced_arc_seconds: float  # an estimate: see `_sequenced_arc_seconds`


def layer_numbers(spots: Spots, columns: Indices) -> Indices:
    """For some spots of one beam. A layer is one machine setting, and energies descend."""
    settings = np.column_stack(
        [
            -spots.energy_mev[columns],
            spots.shifter_thickness_mm[columns],
            spots.shifter_id[columns],
            spots.shifter_source_distance_mm[columns],
            spots.focus[columns],
        ]
    )
    return distinct_rows(settings)[1]


def layers(spots: Spots, protons: Floats, beam: int) -> list[Indices]:
    """The beam's spots that have weight, layer by layer."""
    columns = np.flatnonzero((spots.beam == beam) & (protons > 0))
    numbers = layer_numbers(spots, columns)
    return [columns[numbers == number] for number in np.unique(numbers)]


def _serpentine(along: Floats, across: Floats) -> Indices:
    _, row = np.unique(np.round(across, 2), return_inverse=True)
    return np.lexsort((np.where(row % 2, -along, along), row))


def _length(points: Floats) -> float:
    return float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())


@kernel
def _untangle(path: Indices, distance: Floats) -> None:
    """2-opt: reverse the stretch of the path that shortens it most, until none does."""
    while True:
        most, start, end = 1e-6, 0, 0
        for first in range(len(path) - 1):
            a, b = path[first], path[first + 1]
            for last in range(first + 2, len(path) - 1):
                c, d = path[last], path[last + 1]
                gain = distance[a, b] + distance[c, d] - distance[a, c] - distance[b, d]
                if gain > most + 1e-9:  # of equals the first, whatever the rounding
                    most, start, end = gain, first + 1, last + 1
        if not end:
            return
        path[start:end] = path[start:end][::-1].copy()


def scan_order(x: Floats, y: Floats) -> Indices:
    """A short path through a layer: the better serpentine, then 2-opt."""
    points = np.column_stack([x, y])
    order = min(_serpentine(x, y), _serpentine(y, x), key=lambda order: _length(points[order]))
    if not 2 < len(order) <= _MOST_SPOTS_TO_UNTANGLE:
        return order
    # A last point at no distance from any other leaves the two ends of the path free.
    distance = np.pad(np.linalg.norm(points[:, None] - points, axis=2), (0, 1))
    path = np.r_[len(order), order, len(order)]
    _untangle(path, distance)
    return path[1:-1]


def rotation_seconds(degrees: float, timing: Timing) -> float:
    """From rest to rest, at the gantry's acceleration and top speed."""
    speed, acceleration = timing.gantry_deg_per_s, timing.gantry_deg_per_s2
    if degrees <= speed**2 / acceleration:
        return 2 * math.sqrt(degrees / acceleration)
    return degrees / speed + speed / acceleration


def _sequenced_arc_seconds(
    sequence: Sequence[tuple[float, float]], beam_s: float, timing: Timing
) -> float:
    """The same layers and spots, as an energy-sequenced arc such as SPArc would give them.

    The gantry turns while layers are given, in sweeps down through the energies, and the energy
    goes up only between two sweeps. That takes as long as the slower of the gantry and the layers.
    It flatters the arc: a real sequence moves layers to other angles, and is optimised again.
    """
    angles, energies = np.unique([g % 360 for g, _ in sequence]), {e for _, e in sequence}
    span = 360 - np.diff(angles, append=angles[0] + 360).max()
    ups = math.ceil(len(sequence) / len(energies)) - 1
    switching = ups * timing.energy_up_s + (len(sequence) - 1 - ups) * timing.energy_down_s
    return max(switching + beam_s, rotation_seconds(float(span), timing))


def delivery_figures(
    beams: Sequence[Beam],
    order: Sequence[int],
    spots: Spots,
    protons: Floats,
    protons_per_mu: Floats | None,
    timing: Timing,
) -> DeliveryFigures:
    """Beams go in `order` and layers downwards. Between two beams the energy changes while the
    gantry turns the shorter way. Beam-on time needs a calibration in MU."""
    sequence = [
        (beams[beam].gantry, float(spots.energy_mev[layer[0]]))
        for beam in order
        for layer in layers(spots, protons, beam)
    ]
    count = int(np.count_nonzero(protons))
    beam_s = count * timing.spot_s
    if protons_per_mu is not None:
        beam_s += float((protons / protons_per_mu).sum()) * timing.mu_s
    seconds, ups, downs = beam_s, 0, 0
    for (gantry, energy), (next_gantry, next_energy) in pairwise(sequence):
        up, down = next_energy > energy, next_energy < energy
        switching = up * timing.energy_up_s + down * timing.energy_down_s
        seconds += max(switching, rotation_seconds(angle_between(gantry, next_gantry), timing))
        ups, downs = ups + up, downs + down
    as_arc = _sequenced_arc_seconds(sequence, beam_s, timing)
    has_beam_on = protons_per_mu is not None
    return DeliveryFigures(count, len(sequence), ups, downs, seconds, has_beam_on, as_arc)
