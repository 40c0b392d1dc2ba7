"""What a protocol says of the machine, its beams and its spots."""

from dataclasses import dataclass

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.delivery.beams import Beam

AIR_GAP_MM = 50.0
_SAME_SLAB_MM = 0.05


@dataclass(frozen=True)
class Delivery:
    """Bounds on one fraction. Where a spot is given none, the export's own bound holds."""

    min_spot_protons: float | None = None
    max_spot_protons: float | None = None
    min_spot_mu: float | None = None
    max_spot_mu: float | None = None
    max_layers: int | None = None  # energy layers, over all the beams


@dataclass(frozen=True)
class Machine:
    """What the receiving system must recognise. An empty value means the export's, or none."""

    name: str = ""
    tune_id: str = ""
    snout_id: str = ""
    snout_position_mm: float | None = None
    range_shifter_id: str = ""
    source_distances_mm: tuple[float, ...] = ()
    protons_per_mu: tuple[tuple[float, float], ...] = ()  # (MeV, protons), ascending in energy
    spot_size_mm: float | None = None  # FWHM in air
    # The ID and water-equivalent mm of each. None stands for one, as thick as the plans need.
    range_shifters: tuple[tuple[str, float], ...] | None = None
    max_field_mm: tuple[float, float] = (300.0, 400.0)  # X and Y, at the isocentre

    def is_in_field(self, positions_mm: Floats) -> Mask:
        """For rows of X and Y at the isocentre."""
        half_mm = np.array(self.max_field_mm) / 2
        return np.asarray((np.abs(positions_mm) <= half_mm + 1e-6).all(axis=1))

    def shifter_of(self, thickness_mm: float) -> str | None:
        """The ID of the listed slab that is so thick."""
        slabs = self.range_shifters or ()
        return next((name for name, mm in slabs if abs(mm - thickness_mm) < _SAME_SLAB_MM), None)


@dataclass(frozen=True)
class Timing:
    energy_up_s: float = 5.0
    energy_down_s: float = 0.5
    spot_s: float = 0.002
    mu_s: float = 0.005
    gantry_deg_per_s: float = 5.0
    gantry_deg_per_s2: float = 0.5


@dataclass(frozen=True)
class BeamSettings:
    """Where there is no matrix: the candidate beams, and how their spots are placed. What is None
    follows from the targets, the machine and the errors."""

    gantry: tuple[float, ...]
    couch: tuple[float, ...]
    spot_spacing_mm: float = 5.0
    layer_spacing_mm: float | None = None
    margin_mm: float | None = None
    isocentre_mm: tuple[float, ...] | None = None
    range_shifter_mm: float | None = None
    air_gap_mm: float | None = None  # from a range shifter to the nearest skin
    avoid: tuple[str, ...] = ()  # structures that no spot's ray may cross

    @property
    def candidates(self) -> tuple[Beam, ...]:
        """The beams by their angles alone, before they are aimed at a patient."""
        angles = zip(self.gantry, self.couch, strict=True)
        return tuple(Beam(gantry, couch, (0.0, 0.0, 0.0), 0.0) for gantry, couch in angles)
