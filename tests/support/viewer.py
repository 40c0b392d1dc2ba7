"""A set as another program sees it: its RT Dose, read at random points inside its contours."""

from collections import defaultdict

import numpy as np
import pydicom
from matplotlib.path import Path
from scipy import ndimage

PER_MM3 = 4


def points_in(out, name):
    """Each stands for 1 / `PER_MM3` cubic millimetres. Slices must be evenly spaced."""
    drawn = pydicom.dcmread(out / "dicom" / "RS.dcm")
    (number,) = (roi.ROINumber for roi in drawn.StructureSetROISequence if roi.ROIName == name)
    (roi,) = (roi for roi in drawn.ROIContourSequence if roi.ReferencedROINumber == number)
    outlines = defaultdict(list)
    for contour in roi.ContourSequence:
        corners = np.reshape(contour.ContourData, (-1, 3)).astype(float)
        outlines[corners[0, 2]].append(corners[:, :2])
    thickness, random, slabs = np.diff(sorted(outlines)).min(), np.random.default_rng(7), []
    for z, rings in outlines.items():
        low, high = np.vstack(rings).min(axis=0), np.vstack(rings).max(axis=0)
        low, high = np.r_[low, z - thickness / 2], np.r_[high, z + thickness / 2]
        points = random.uniform(low, high, (round(PER_MM3 * np.prod(high - low)), 3))
        slabs.append(
            points[np.any([Path(ring).contains_points(points[:, :2]) for ring in rings], 0)]
        )
    return np.vstack(slabs)


def dose_at(path, points):
    file = pydicom.dcmread(path)
    step = [*file.PixelSpacing[::-1], file.GridFrameOffsetVector[1]]
    places = (points - np.array(file.ImagePositionPatient, float)) / np.array(step, float)
    volume = file.pixel_array * float(file.DoseGridScaling)
    return ndimage.map_coordinates(volume, places.T[::-1], mode="nearest").clip(0)


def plan_doses(out, name):
    """For each plan, the dose of all its fractions at the points of a structure."""
    points = points_in(out, name)
    return np.array([dose_at(path, points) for path in sorted(out.glob("dicom/RD_plan_*"))])


def exceeded_in(values, volume_cc):
    return np.sort(values)[-1 - round(1000 * PER_MM3 * volume_cc)]
