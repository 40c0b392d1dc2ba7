"""Beams and spots, in matRad's frame: angles as if the patient lay head-first supine."""

from dataclasses import dataclass, fields

import numpy as np

from dicom_bridge.arrays import Floats, Indices

# A matRad weight of 1 is this many protons in one fraction.
PROTONS_PER_WEIGHT = 1e6
ANGLE_TOLERANCE_DEG = 0.01


def angle_between(a: float, b: float) -> float:
    """The shorter way round, in degrees."""
    return abs((a - b + 180) % 360 - 180)


@dataclass(frozen=True)
class Beam:
    gantry: float
    couch: float
    isocentre_mm: tuple[float, float, float]
    source_distance_mm: float
    machine: str = ""
    nozzle_distance_mm: float | None = None  # from the isocentre, if the export says
    named: tuple[float, float] | None = None  # the machine's angles, for a beam of no export

    @property
    def angles(self) -> tuple[float, float]:
        """Gantry and couch, as a protocol names them."""
        return self.named or (self.gantry, self.couch)

    def has_angles(self, gantry: float, couch: float | None = None) -> bool:
        return angle_between(self.angles[0], gantry) <= ANGLE_TOLERANCE_DEG and (
            couch is None or angle_between(self.angles[1], couch) <= ANGLE_TOLERANCE_DEG
        )

    def __str__(self) -> str:
        gantry, couch = self.angles
        return f"gantry {gantry:g}" + (f", couch {couch:g}" if couch else "")


@dataclass(frozen=True, eq=False)
class Spots:
    """One entry for each spot: with an influence matrix, in the order of its columns."""

    beam: Indices
    x_mm: Floats
    y_mm: Floats
    energy_mev: Floats
    focus: Indices
    shifter_id: Indices
    shifter_thickness_mm: Floats  # water-equivalent; 0 without a range shifter
    shifter_source_distance_mm: Floats
    protons_per_mu: Floats  # NaN where the export has no real calibration
    min_protons: Floats
    max_protons: Floats
    fwhm_mm: Floats  # in air at the isocentre; NaN where the export does not say

    def __post_init__(self) -> None:
        if len({getattr(self, field.name).shape for field in fields(self)}) != 1:
            raise ValueError("every spot needs every property")

    def __len__(self) -> int:
        return len(self.beam)

    def of_beams(self, beams: tuple[int, ...]) -> Indices:
        return np.flatnonzero(np.isin(self.beam, beams))

    def positions_mm(self, columns: Indices) -> Floats:
        return np.column_stack([self.x_mm[columns], self.y_mm[columns]])

    @staticmethod
    def join(parts: list["Spots"]) -> "Spots":
        """Of no parts, there are no spots."""
        none = np.empty(0, int)
        columns = ([getattr(part, f.name) for part in parts] or [none] for f in fields(Spots))
        return Spots(*map(np.concatenate, columns))


def spot_table(beams: tuple[Beam, ...], spots: Spots) -> Floats:
    """What tells spots apart, a row each: gantry, couch, isocentre x, y and z, spot X and Y,
    energy, and range shifter thickness."""
    of_beam = np.array([(beam.gantry, beam.couch, *beam.isocentre_mm) for beam in beams])
    columns = spots.x_mm, spots.y_mm, spots.energy_mev, spots.shifter_thickness_mm
    return np.column_stack([of_beam[spots.beam], *columns])
