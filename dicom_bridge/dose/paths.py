"""What a beam's spots cross on their way to their Bragg peaks."""

from functools import cached_property

import numpy as np

from dicom_bridge.anatomy.body import TISSUE_HU
from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.frames import beam_frame
from dicom_bridge.delivery.physics import range_of
from dicom_bridge.dose.medium import Medium
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.geometry.masks import grown

_STEP_MM, _LONGEST_MM = 1.5, 600.0
_GOLDEN_SHARE = 0.618034
_SAMPLED_SPOTS = 250
_METAL_HU = 2900
_PADDING_HU = -1100  # a lower CT number marks where the scanner saw nothing
_BONE = 1.5  # under this stopping power, metal has been overridden
_SOFT_TISSUE, _LUNG = 0.8, 0.6  # stopping powers: the least of one, and the most of the other
_MUCH_LUNG_MM = 15.0


def peaks_mm(model: DoseModel, beam: int, spots: Indices) -> Floats:
    """About where some spots of a beam end, as rows of x, y and z."""
    all_spots = model.case.spots
    ranges_mm = range_of(all_spots.energy_mev[spots]) - all_spots.shifter_thickness_mm[spots]
    return model.beam(beam).depths.points_at(all_spots.positions_mm(spots), ranges_mm)


def sampled_spots(protons: Floats) -> Indices:
    """Some spots, each of which stands for the same number of protons."""
    total = np.cumsum(protons)
    return np.searchsorted(total, (np.arange(_SAMPLED_SPOTS) + 0.5) / _SAMPLED_SPOTS * total[-1])


class FieldOfView:
    """Where the scanner saw, within a CT's images."""

    def __init__(self, ct: Ct) -> None:
        self.ct = ct

    @cached_property
    def unseen(self) -> Mask:
        """The pixels outside the field of view, and those that touch them.

        They are padded, or are corners of one value outside the image's circle. Padding that has
        no air inside it masks all but the patient, and says nothing of the field of view.
        """
        grid, hu = self.ct.grid, self.ct.hu
        images = hu[:: 1 + len(hu) // 8]
        unseen = np.asarray((images < _PADDING_HU).all(axis=0))
        has_air = (images >= _PADDING_HU) & (images < -900)
        rim = grown(unseen, 2) & ~unseen
        if not rim.any() or has_air[:, rim].mean() < 0.2:
            unseen[:] = False
        unseen = grown(unseen, 1)
        (width_mm, height_mm, _), pixel_mm = np.ptp(grid.bounds_mm, axis=0), grid.spacing_mm[0]
        radius_mm = np.hypot(grid.x - grid.x.mean(), grid.y[:, None] - grid.y.mean())
        corners = radius_mm > width_mm / 2 + pixel_mm
        if abs(width_mm - height_mm) < 1 and corners.any() and np.ptp(images[:, corners]) == 0:
            unseen |= radius_mm > width_mm / 2 - max(pixel_mm, _STEP_MM)
        return unseen


class BeamPaths:
    """The rays from some points back to the source. The arrays have a row for each."""

    def __init__(self, beam: Beam, points_mm: Floats, view: FieldOfView, medium: Medium) -> None:
        ct, towards_source = view.ct, beam_frame(beam.gantry, beam.couch)[2]
        back = beam.isocentre_mm + beam.source_distance_mm * towards_source - points_mm
        back /= np.linalg.norm(back, axis=1, keepdims=True)
        # Each ray starts at another part of a step, so that their mean is exact for a flat slab.
        phases = np.arange(len(points_mm))[:, None] * _GOLDEN_SHARE % 1
        distances_mm = np.arange(0, _LONGEST_MM, _STEP_MM) + _STEP_MM * phases
        along = points_mm[:, None] + distances_mm[..., None] * back[:, None]
        in_ct = ((along >= ct.grid.bounds_mm[0]) & (along <= ct.grid.bounds_mm[1])).all(axis=2)
        inside_mm = along[in_ct]
        voxels = ct.grid.nearest(inside_mm)
        self._hu, self._is_unseen = np.full(in_ct.shape, -1000.0), ~in_ct
        self._power, self._left_out = np.zeros((2, *in_ct.shape))
        self._hu[in_ct] = ct.hu.ravel()[voxels]
        self._is_unseen[in_ct] = view.unseen.ravel()[voxels % view.unseen.size]
        self._power[in_ct] = medium.at(inside_mm)
        self._left_out[in_ct] = medium.left_out_at(inside_mm)

    @property
    def water_left_out_mm(self) -> Floats:
        """For each ray: what the CT shows on it, and the medium does not count."""
        return np.asarray(_STEP_MM * self._left_out.sum(axis=1))

    @property
    def share_entering_by_cut(self) -> float:
        """Such a ray is in the patient where the CT begins."""
        is_patient = (self._hu > TISSUE_HU) & (self._power > 0.1)
        return float(np.mean((is_patient[:, :-1] & self._is_unseen[:, 1:]).any(axis=1)))

    @property
    def share_crossing_lung(self) -> float:
        """Or air, after the ray has entered the patient."""
        is_inside = np.maximum.accumulate(self._power[:, ::-1] > _SOFT_TISSUE, axis=1)[:, ::-1]
        lung_mm = _STEP_MM * (is_inside & (self._power < _LUNG)).sum(axis=1)
        return float(np.mean(lung_mm >= _MUCH_LUNG_MM))

    @property
    def share_crossing_metal(self) -> float:
        return float(np.mean(((self._hu > _METAL_HU) & (self._power > _BONE)).any(axis=1)))
