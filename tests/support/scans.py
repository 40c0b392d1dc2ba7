"""A small DICOM patient who can be scanned again in another pose, and registrations."""

import numpy as np
import pydicom
from pydicom import uid

from tests.support import dicom

AXIS = 3.0 * np.arange(-20, 21)
GOALS = 'fractions = 10\n[[target]]\nstructure = "Target"\ndose_per_fraction = 2\n'
BALLS = {"Body": ((0, 0, 0), 48), "Target": ((8, -5, 4), 10), "Organ": ((-20, 10, 0), 7)}
_TURN = np.linspace(0, 2 * np.pi, 36, endpoint=False)


def shift(x, y=0, z=0):
    matrix = np.eye(4)
    matrix[:3, 3] = x, y, z
    return matrix


def distance(centre=(0, 0, 0)):
    z, y, x = np.meshgrid(AXIS, AXIS, AXIS, indexing="ij")
    return np.sqrt((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2)


def water_ball():
    return np.where(distance() <= 48, 0, -1000)


def write_patient(folder, hu=None, pose=None, frame=dicom.FRAME, body=True, **attributes):
    """A ball of water. `pose` leads from its usual coordinates to those of this scan."""
    pose = np.eye(4) if pose is None else pose
    x, y, z = AXIS + pose[:3, 3:]
    hu = water_ball() if hu is None else hu
    dicom.write_ct(folder / "ct", hu, x, y, z, FrameOfReferenceUID=frame, **attributes)
    contours = {}
    for name, (centre, radius) in list(BALLS.items())[0 if body else 1 :]:
        *middle, height = (pose @ [*centre, 1])[:3]
        circle = np.column_stack([np.cos(_TURN), np.sin(_TURN)])
        contours[name] = [
            (at, middle + circle * np.sqrt(radius**2 - (at - height) ** 2))
            for at in z
            if abs(at - height) < radius - 0.1
        ]
    patient = {key: value for key, value in attributes.items() if key in dicom.PATIENT}
    image = pydicom.dcmread(next((folder / "ct").iterdir()))
    series = dicom.item(SeriesInstanceUID=image.SeriesInstanceUID)
    study = dicom.item(RTReferencedSeriesSequence=[series])
    outline = dicom.item(ReferencedROINumber=1, RTROIInterpretedType="EXTERNAL")
    dicom.write_structures(
        folder / "RS.dcm",
        contours,
        frame,
        ReferencedFrameOfReferenceSequence=[dicom.item(RTReferencedStudySequence=[study])],
        RTROIObservationsSequence=[outline] if body else [],
        **patient,
    )
    return folder


def images_of(folder):
    return [pydicom.dcmread(path).SOPInstanceUID for path in (folder / "ct").iterdir()]


def registered(frame, matrix, images=(), kind=uid.CTImageStorage):
    """An item of a Spatial Registration."""
    step = dicom.item(FrameOfReferenceTransformationMatrix=np.round(matrix, 8).ravel().tolist())
    return dicom.item(
        FrameOfReferenceUID=frame,
        MatrixRegistrationSequence=[dicom.item(MatrixSequence=[step])],
        ReferencedImageSequence=[
            dicom.item(ReferencedSOPClassUID=kind, ReferencedSOPInstanceUID=image)
            for image in images
        ],
    )


def write_registration(path, frame, *items):
    attributes = {"FrameOfReferenceUID": frame, "RegistrationSequence": list(items)}
    dicom.write(path, uid.SpatialRegistrationStorage, Modality="REG", **attributes)
    return path
