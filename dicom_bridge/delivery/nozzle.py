"""What an RT Ion Plan says about the nozzle: the protocol's word, else the export's, else a
stand-in. No dose depends on a stand-in, but other programs refuse a plan without these values."""

import numpy as np

from dicom_bridge.arrays import Floats, distinct_rows
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.delivery.settings import Machine

STAND_IN_SPOT_SIZE_MM = 10.0
STAND_IN_SNOUT_POSITION_MM = 400.0


def spot_sizes_mm(spots: Spots, machine: Machine) -> Floats:
    """Each spot's FWHM in air at the isocentre."""
    if machine.spot_size_mm is not None:
        return np.full(len(spots), machine.spot_size_mm)
    return np.where(np.isnan(spots.fwhm_mm), STAND_IN_SPOT_SIZE_MM, spots.fwhm_mm)


def snout_position_mm(beam: Beam, shifters_from_source_mm: Floats, machine: Machine) -> float:
    """From the isocentre. The snout carries a beam's range shifters, so it is where they are.

    `shifters_from_source_mm` has an entry for each of the beam's spots, which is 0 if unknown.
    """
    if from_source_mm := float(shifters_from_source_mm.max(initial=0)):
        return beam.source_distance_mm - from_source_mm
    known = machine.snout_position_mm, beam.nozzle_distance_mm
    return next((value for value in known if value is not None), STAND_IN_SNOUT_POSITION_MM)


def shifter_ids(spots: Spots, machine: Machine) -> dict[float, str]:
    """The RangeShifterID of each thickness. One ID is one slab, so the input's own numbers are
    kept only if each has one thickness."""
    behind = spots.shifter_thickness_mm > 0
    pairs = distinct_rows(np.c_[spots.shifter_thickness_mm, spots.shifter_id][behind])[0]
    numbers = {float(mm): int(number) for mm, number in pairs}
    are_distinct = len(set(numbers.values())) == len(numbers)
    return {
        mm: machine.shifter_of(mm)
        or machine.range_shifter_id
        or (str(number) if are_distinct else f"RS{mm:.6g}mm")
        for mm, number in numbers.items()
    }
