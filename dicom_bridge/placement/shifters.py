"""Which range shifter each beam gets, and where it sits."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from dicom_bridge.delivery.base_data import BaseData
from dicom_bridge.delivery.settings import AIR_GAP_MM, BeamSettings, Machine
from dicom_bridge.placement.aiming import AimedBeam

_STEP_MM = 5.0  # a slab that we choose freely is a multiple of this
_SHALLOWEST_PERCENT = 0.5  # of the targets' points, which need not be reached


def _needed_mm(beam: AimedBeam, base_data: BaseData) -> float:
    """One is needed where even the lowest energy gives the target under half of its peak."""
    lowest = base_data.energies[0]
    shallowest_mm = np.percentile(beam.target_points[:, 2], _SHALLOWEST_PERCENT) + beam.air_mm
    if lowest.depth_at(0.5, distal=False) <= shallowest_mm:
        return 0.0
    return float(lowest.peak_mm - shallowest_mm)


def choose_shifters(
    beams: Sequence[AimedBeam],
    usable: Collection[int] | None,
    base_data: BaseData,
    machine: Machine,
    settings: BeamSettings,
) -> list[float]:
    """Each beam's water-equivalent thickness in mm, or 0 for none.

    A beam gets the thinnest slab that is enough for it, or else the thickest. If the machine lists
    none, there is one slab, which is enough for all the `usable` beams.
    """
    if settings.range_shifter_mm is not None:
        return [settings.range_shifter_mm] * len(beams)
    needs_mm = [_needed_mm(beam, base_data) for beam in beams]
    if machine.range_shifters is None:
        most_mm = max(needs_mm[k] for k in usable or range(len(beams))) or max(needs_mm)
        slabs_mm = [_STEP_MM * math.ceil(most_mm / _STEP_MM)]
    else:
        slabs_mm = [thickness for _, thickness in machine.range_shifters]
    slabs_mm = sorted([0.0, *slabs_mm])
    return [next((mm for mm in slabs_mm if mm >= need), slabs_mm[-1]) for need in needs_mm]


def shifter_from_source_mm(
    nearest_skin_mm: float, source_distance_mm: float, machine: Machine, settings: BeamSettings
) -> float:
    """Where a slab's downstream face is. It is at the snout, which moves to keep the air gap
    unless the protocol fixes it. No snout passes the isocentre."""
    if settings.air_gap_mm is None and machine.snout_position_mm is not None:
        return source_distance_mm - machine.snout_position_mm
    gap_mm = AIR_GAP_MM if settings.air_gap_mm is None else settings.air_gap_mm
    return min(float(round(nearest_skin_mm - gap_mm)), source_distance_mm)
