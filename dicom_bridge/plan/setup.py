"""How each beam is set up, and what lies in its way: the facts that a physicist checks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.frames import machine_angles
from dicom_bridge.delivery.nozzle import shifter_ids, snout_position_mm
from dicom_bridge.delivery.settings import Machine
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.dose.obstacle import Obstacle
from dicom_bridge.dose.paths import BeamPaths, FieldOfView, peaks_mm, sampled_spots
from dicom_bridge.parallel import thread_map


@dataclass(frozen=True, kw_only=True)
class BeamSetup:
    """Of one beam that has weight, in whichever plans. What needs a CT is None without one."""

    beam: int  # its place among the case's beams, from 0
    gantry: float
    couch: float
    isocentre_mm: tuple[float, float, float]
    range_shifter_id: str | None  # the thickest, if the beam has several
    range_shifter_mm: float
    air_gap_mm: float | None  # from the range shifter to the nearest skin
    snout_position_mm: float
    field_size_mm: tuple[float, float]  # between the outermost spots, in X and Y
    boli: tuple[str, ...]
    water_left_out_mm: float | None = None  # the mean over its protons
    most_water_left_out_mm: float | None = None
    # Of its protons
    percent_entering_by_cut: float | None = None
    percent_crossing_metal: float | None = None
    percent_crossing_lung: float | None = None

    @property
    def angles(self) -> str:
        return f"{self.gantry:g}" + (f" (couch {self.couch:g})" if self.couch else "")


def _crossed(paths: BeamPaths) -> dict[str, float]:
    figures = {
        "water_left_out_mm": paths.water_left_out_mm.mean(),
        "most_water_left_out_mm": paths.water_left_out_mm.max(),
        "percent_entering_by_cut": 100 * paths.share_entering_by_cut,
        "percent_crossing_metal": 100 * paths.share_crossing_metal,
        "percent_crossing_lung": 100 * paths.share_crossing_lung,
    }
    return {name: round(float(value), 1) for name, value in figures.items()}


def beam_setups(
    model: DoseModel, machine: Machine, protons: Sequence[Floats], fractions: Sequence[int]
) -> tuple[BeamSetup, ...]:
    """`protons` and `fractions` have an entry for each plan."""
    case, spots, medium = model.case, model.case.spots, model.calibration.medium
    course_protons, ids = np.dot(fractions, protons), shifter_ids(spots, machine)
    view = FieldOfView(ct) if (ct := case.planned_anatomy.ct) else None
    boli = {bolus.name: Obstacle([bolus]) for bolus in medium.boli}

    def setup(number: int) -> BeamSetup:
        beam, used = case.beams[number], np.flatnonzero(course_protons * (spots.beam == number))
        gantry, couch = machine_angles(beam, case.anatomy.position)
        snout_mm = snout_position_mm(beam, spots.shifter_source_distance_mm[used], machine)
        shifter_mm, air_gap_mm = float(spots.shifter_thickness_mm[used].max()), None
        if shifter_mm:
            behind = used[spots.shifter_thickness_mm[used] > 0]
            skin_mm = model.beam(number).depths.skin_mm(spots.positions_mm(behind)).min()
            air_gap_mm = round(float(skin_mm) - (beam.source_distance_mm - snout_mm), 1)
        ends_mm = peaks_mm(model, number, used)
        crossed = {}
        if view:
            sample = sampled_spots(course_protons[used])
            crossed = _crossed(BeamPaths(beam, ends_mm[sample], view, medium))
        width_mm, length_mm = np.ptp(spots.positions_mm(used), axis=0).round(1).tolist()
        return BeamSetup(
            beam=number,
            gantry=gantry,
            couch=couch,
            isocentre_mm=beam.isocentre_mm,
            range_shifter_id=ids.get(shifter_mm),
            range_shifter_mm=shifter_mm,
            air_gap_mm=air_gap_mm,
            snout_position_mm=snout_mm,
            field_size_mm=(width_mm, length_mm),
            boli=tuple(name for name, bolus in boli.items() if bolus.shadows(beam, ends_mm).any()),
            **crossed,
        )

    return tuple(thread_map(setup, np.unique(spots.beam[course_protons > 0]).tolist()))
