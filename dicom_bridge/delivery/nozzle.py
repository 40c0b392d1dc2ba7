"""What an RT Ion Plan says about the nozzle: the protocol's word, else the export's, else a
stand-in. No dose depends on these values, but other programs refuse a plan without them."""

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.plan.protocol import Machine

STAND_IN_SPOT_SIZE_MM = 10.0
STAND_IN_SNOUT_POSITION_MM = 400.0


def spot_sizes_mm(spots: Spots, machine: Machine) -> Floats:
    """Each spot's FWHM in air at the isocentre."""
    if machine.spot_size_mm is not None:
        return np.full(len(spots), machine.spot_size_mm)
    return np.where(np.isnan(spots.fwhm_mm), STAND_IN_SPOT_SIZE_MM, spots.fwhm_mm)


def snout_position_mm(beam: Beam, machine: Machine) -> float:
    """From the isocentre."""
    known = machine.snout_position_mm, beam.nozzle_distance_mm
    return next((value for value in known if value is not None), STAND_IN_SNOUT_POSITION_MM)
