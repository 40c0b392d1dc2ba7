"""From the candidate angles to beams with spots: aim, choose range shifters, cover the targets."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.delivery.base_data import BaseData
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.delivery.from_machine import beam_of, spots_of
from dicom_bridge.delivery.settings import BeamSettings, Machine
from dicom_bridge.dose.medium import Medium
from dicom_bridge.dose.obstacle import Obstacle
from dicom_bridge.dose.settings import Robustness
from dicom_bridge.parallel import thread_map
from dicom_bridge.placement.aiming import AimedBeam, aim, check_in_patient, choose_isocentre
from dicom_bridge.placement.lattice import cover
from dicom_bridge.placement.shifters import choose_shifters, shifter_from_source_mm

_POINTS = 15_000  # of each target


@dataclass(frozen=True, kw_only=True)
class Request:
    """All that decides where the spots lie, but for the targets' points."""

    medium: Medium
    position: str  # the patient's
    base_data: BaseData
    machine: Machine
    settings: BeamSettings
    errors: Robustness  # that the margins are to cover
    avoided: tuple[Structure, ...]
    usable_beams: Collection[int] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class PlacedBeam:
    """The arrays have an entry for each of the placement's `target_points_mm`."""

    beam: Beam
    spots: Spots
    depths_mm: Floats
    is_shadowed: Mask  # by a structure that is to be avoided
    reach_mm: tuple[float, float]  # the depths between which the machine can put a peak
    air_gap_mm: float | None  # behind its range shifter, if it has one


@dataclass(frozen=True, eq=False, kw_only=True)
class Placement:
    beams: tuple[PlacedBeam, ...]
    spots: Spots  # of all the beams
    target_points_mm: Floats
    rows_of_target: Mapping[str, slice]  # among those points


def _place(
    request: Request,
    number: int,
    aimed: AimedBeam,
    shifter_mm: float,
    obstacle: Obstacle | None,
    points_mm: Floats,
) -> PlacedBeam:
    base_data, upstream_mm = request.base_data, aimed.air_mm + shifter_mm
    lattice = cover(aimed.target_points, upstream_mm, base_data, request.settings, request.errors)
    is_kept = request.machine.is_in_field(lattice.positions_mm)
    is_shadowed = np.zeros(len(points_mm), bool)
    if obstacle:
        peaks_mm = aimed.depths.points_at(lattice.positions_mm, lattice.peak_mm)
        is_behind = obstacle.shadows(aimed.beam, np.vstack([points_mm, peaks_mm]))
        is_shadowed, is_kept = is_behind[: len(points_mm)], is_kept & ~is_behind[len(points_mm) :]
    from_source_mm, air_gap_mm = 0.0, None
    if shifter_mm and is_kept.any():
        skin_mm = float(aimed.depths.skin_mm(lattice.positions_mm[is_kept]).min())
        from_source_mm = shifter_from_source_mm(
            skin_mm, base_data.source_distance_mm, request.machine, request.settings
        )
        air_gap_mm = skin_mm - from_source_mm
    columns = np.broadcast_arrays(
        number,
        *lattice.positions_mm.T,
        lattice.energy_mev,
        lattice.focus,
        shifter_mm,
        from_source_mm,
    )
    nearest_mm = base_data.energies[0].depth_at(0.5, distal=False)
    farthest_mm = base_data.energies[-1].depth_at(0.9)
    return PlacedBeam(
        beam=aimed.beam,
        spots=spots_of(base_data, np.column_stack(columns)[is_kept]),
        depths_mm=aimed.target_points[:, 2],
        is_shadowed=is_shadowed,
        reach_mm=(max(0.0, nearest_mm - upstream_mm), farthest_mm - upstream_mm),
        air_gap_mm=air_gap_mm,
    )


def sample_targets(targets: Mapping[str, Points]) -> tuple[Floats, dict[str, slice]]:
    """Some points of all the targets, and the rows that are each target's."""
    samples = {name: points.thinned(_POINTS).mm for name, points in targets.items()}
    ends = np.cumsum([0, *map(len, samples.values())]).tolist()
    return np.vstack([*samples.values()]), dict(
        zip(samples, map(slice, ends, ends[1:]), strict=True)
    )


def place_beams(request: Request, targets: Mapping[str, Points]) -> Placement:
    base_data, settings = request.base_data, request.settings
    points_mm, rows_of_target = sample_targets(targets)
    for name, rows in rows_of_target.items():
        check_in_patient(name, points_mm[rows], request.medium)
    isocentre_mm = choose_isocentre(settings.isocentre_mm, targets, base_data)
    beams = [
        beam_of(base_data, request.position, beam.angles, isocentre_mm)
        for beam in settings.candidates
    ]
    aimed = thread_map(lambda beam: aim(beam, base_data, request.medium, points_mm), beams)
    shifters_mm = choose_shifters(aimed, request.usable_beams, base_data, request.machine, settings)
    obstacle = Obstacle(request.avoided, request.errors.setup_mm) if request.avoided else None
    placed = thread_map(
        lambda k: _place(request, k, aimed[k], shifters_mm[k], obstacle, points_mm),
        range(len(beams)),
    )
    return Placement(
        beams=tuple(placed),
        spots=Spots.join([beam.spots for beam in placed]),
        target_points_mm=points_mm,
        rows_of_target=rows_of_target,
    )
