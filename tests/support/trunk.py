"""A square trunk of water as DICOM, with a target in its middle. Depths in it are known exactly.

The water reaches from -61.5 to 61.5 mm in x and y, and the target from -10.5 to 10.5 mm.
"""

from dataclasses import dataclass

import numpy as np
import pydicom

import multi_impt
from tests.support import dicom, exports, patients

AXIS, SLICES = 3.0 * np.arange(-32, 33), 3.0 * np.arange(-9, 10)
Z, Y, X = np.meshgrid(SLICES, AXIS, AXIS, indexing="ij")
SKIN_MM = 61.5
IN_TRUNK = np.maximum(abs(X), abs(Y)) < SKIN_MM
WATER = np.where(IN_TRUNK, 0, -1000)


def rectangle(left, right, front, back):
    return np.array([[left, front], [right, front], [right, back], [left, back]], float)


@dataclass
class Roi:
    name: str
    polygons: list
    kind: str = ""
    density: tuple | None = None  # an ROIPhysicalProperty and its value
    slices: np.ndarray | None = None


BODY = Roi("Body", [dicom.square(SKIN_MM)], "EXTERNAL")
TARGET = Roi("Target", [dicom.square(10.5)], "CTV", slices=SLICES[6:13])


def write(folder, hu=WATER, rois=(BODY, TARGET)):
    dicom.write_ct(folder / "patient", hu + 2048, AXIS, AXIS, SLICES, RescaleIntercept=-3072)
    contours = {
        roi.name: [
            (z, polygon)
            for z in (SLICES if roi.slices is None else roi.slices)
            for polygon in roi.polygons
        ]
        for roi in rois
    }
    observations = []
    for number, roi in enumerate(rois, 1):
        observation = dicom.item(
            ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType=roi.kind
        )
        if roi.density:
            quantity, value = roi.density
            stated = dicom.item(ROIPhysicalProperty=quantity, ROIPhysicalPropertyValue=value)
            observation.ROIPhysicalPropertiesSequence = [stated]
        observations.append(observation)
    path = folder / "patient" / "RS.dcm"
    dicom.write_structures(path, contours, RTROIObservationsSequence=observations)
    return folder / "patient"


def protocol(gantry=0, more=""):
    return f"{patients.TARGET}[[plan]]\ngantry = {gantry}\n{more}\n"


def depth_mm(patient, gantry=0, more=""):
    """The water-equivalent depth of the trunk's middle."""
    model, _ = patients.model_of(exports.read(patient), protocol(gantry, more))
    return float(model.beam(0).depths.view(np.zeros((1, 3))).depth_mm[0])


def optimise(patient, gantry=0, more=""):
    return multi_impt.optimise(multi_impt.load(patient), protocol(gantry, more))


def exported_beams(plan_set, folder):
    plan_set.save(folder)
    plans = sorted((folder / "dicom").glob("RP_*"))
    return [beam for path in plans for beam in pydicom.dcmread(path).IonBeamSequence]
