"""What a beam crosses on its way to some points."""

import numpy as np

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.dose.medium import Medium
from dicom_bridge.geometry.frames import beam_frame

_STEP_MM, _LONGEST_MM = 1.5, 500.0
_TISSUE_HU, _METAL_HU = -500, 2900
_BONE = 1.5  # under this stopping power, metal has been overridden
_SOFT_TISSUE, _LUNG = 0.8, 0.6  # stopping powers: the least of one, and the most of the other
_MUCH_LUNG_MM = 15.0


class Paths:
    """Each property is a share of the points."""

    def __init__(self, beam: Beam, points_mm: Floats, ct: Ct, medium: Medium) -> None:
        source = (
            beam.isocentre_mm + beam.source_distance_mm * beam_frame(beam.gantry, beam.couch)[2]
        )
        back = (source - points_mm) / np.linalg.norm(source - points_mm, axis=1, keepdims=True)
        along = points_mm[:, None] + np.arange(0, _LONGEST_MM, _STEP_MM)[:, None] * back[:, None]
        self._in_ct = ((along >= ct.grid.bounds_mm[0]) & (along <= ct.grid.bounds_mm[1])).all(
            axis=2
        )
        inside = along[self._in_ct]
        self._hu, self._power = np.full((2, *self._in_ct.shape), -1000.0)
        self._hu[self._in_ct] = ct.hu.ravel()[ct.grid.nearest(inside)]
        self._power[self._in_ct] = medium.at(inside)

    @property
    def enter_by_cut(self) -> float:
        """The path begins in the patient at the CT's edge."""
        edge = np.arange(len(self._hu)), np.maximum(self._in_ct.sum(axis=1) - 1, 0)
        return float(np.mean((self._hu[edge] > _TISSUE_HU) & (self._power[edge] > 0.1)))

    @property
    def cross_lung(self) -> float:
        """Or air, after the path has entered the patient."""
        is_inside = np.maximum.accumulate(self._power[:, ::-1] > _SOFT_TISSUE, axis=1)[:, ::-1]
        lung_mm = _STEP_MM * (is_inside & (self._power < _LUNG)).sum(axis=1)
        return float(np.mean(lung_mm >= _MUCH_LUNG_MM))

    @property
    def cross_metal(self) -> float:
        return float(np.mean(((self._hu > _METAL_HU) & (self._power > _BONE)).any(axis=1)))
