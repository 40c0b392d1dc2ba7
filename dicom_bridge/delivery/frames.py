"""Between matRad's beam angles and the IEC 61217 angles of a treatment machine.

matRad points its beams in patient coordinates as though the patient lay head-first supine. For
another position, the same beam through the patient needs other machine angles.
"""

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import Beam

# position: (gantry offset, gantry sign, couch sign, sign of spot X and Y)
_TRANSFORMS = {
    "HFS": (0, 1, 1, 1),
    "FFS": (0, -1, 1, -1),
    "HFP": (180, 1, -1, 1),
    "FFP": (180, -1, -1, -1),
}
PATIENT_POSITIONS = tuple(_TRANSFORMS)


def machine_angles(beam: Beam, position: str) -> tuple[float, float]:
    """The gantry and couch angles to set, each in [0, 360)."""
    offset, gantry_sign, couch_sign, _ = _TRANSFORMS[position]
    gantry, couch = offset + gantry_sign * beam.gantry, couch_sign * beam.couch
    return round(gantry % 360, 6) % 360, round(couch % 360, 6) % 360


def spot_sign(position: str) -> int:
    """The factor from matRad's `rayPos_bev` to IEC gantry X and Y."""
    return _TRANSFORMS[position][3]


def beam_frame(gantry: float, couch: float) -> Floats:
    """Rows: spot X, spot Y and the direction towards the source, in patient coordinates."""
    g, t = np.radians([gantry, couch])
    return np.array(
        [
            [np.cos(g) * np.cos(t), np.sin(g), -np.cos(g) * np.sin(t)],
            [np.sin(t), 0.0, np.cos(t)],
            [np.sin(g) * np.cos(t), -np.cos(g), -np.sin(g) * np.sin(t)],
        ]
    )


def beams_eye_view(beam: Beam, points_mm: Floats) -> Floats:
    """Points projected from the source onto the isocentre plane, as rows of spot X and Y."""
    local = (points_mm - beam.isocentre_mm) @ beam_frame(beam.gantry, beam.couch).T
    return local[:, :2] * (beam.source_distance_mm / (beam.source_distance_mm - local[:, 2:]))
