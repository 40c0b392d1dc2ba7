"""Whether a beam's rays cross some structures."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.structures import Structure, union_mask
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.frames import beams_eye_view
from dicom_bridge.dose.depth import BeamDepths
from dicom_bridge.dose.medium import Medium
from dicom_bridge.geometry.grid import Grid

_FINEST_MM, _MOST_VOXELS = 1.0, 4_000_000


class Obstacle:
    """Structures that have a volume, grown by `margin_mm` and by the uncertainty of a voxel."""

    def __init__(self, structures: Sequence[Structure], margin_mm: float = 0.0) -> None:
        corners = np.concatenate([box for s in structures if (box := s.bounds_mm()) is not None])
        step_mm = max(_FINEST_MM, float(np.cbrt(np.ptp(corners, axis=0).prod() / _MOST_VOXELS)))
        border_mm = margin_mm + 3 * step_mm
        ends = zip(corners.min(axis=0) - border_mm, corners.max(axis=0) + border_mm, strict=True)
        x, y, z = (np.arange(low, high + step_mm, step_mm) for low, high in ends)
        grid = Grid(x, y, z)
        mask = union_mask(structures, grid)
        if mask.any():
            mask = ndimage.distance_transform_edt(~mask, step_mm) <= margin_mm + step_mm
        self._medium = Medium(grid, mask.astype(np.float32))

    def shadows(self, beam: Beam, points_mm: Floats) -> Mask:
        """Which points the beam reaches only through the structures."""
        view = BeamDepths(beam, beams_eye_view(beam, points_mm), self._medium).view(points_mm)
        is_shadowed = np.zeros(len(points_mm), bool)
        is_shadowed[view.numbers] = view.depth_mm > 0
        return is_shadowed
