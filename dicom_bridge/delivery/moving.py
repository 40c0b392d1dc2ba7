"""The same beams through the same anatomy, on a scan where it lies otherwise."""

from dataclasses import replace

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.delivery.frames import beam_frame, machine_angles
from dicom_bridge.geometry.rigid import Rigid

_ANGLE_DECIMALS = 4  # as a protocol has them
_VERTICAL = 1e-6  # the sine of a gantry angle at which the couch angle does not steer the beam


def _rotation(motion: Rigid) -> Floats:
    """The nearest true rotation, since a file's numbers are rounded."""
    left, _, right = np.linalg.svd(motion.matrix[:3, :3])
    return np.asarray(left @ right)


def _angles(beam: Beam, frame: Floats) -> tuple[float, float]:
    """The gantry and couch angles that point a beam along `frame`, whose rows are as in
    `beam_frame`. Of the two such pairs, the one whose couch angle is nearer to the beam's."""
    _, spot_y, (x, y, z) = frame
    if (sine := np.hypot(x, z)) < _VERTICAL:
        sine, couch = 0.0, np.arctan2(spot_y[0], spot_y[2])
    else:
        couch = np.arctan2(-z, x)
        if np.cos(couch - np.radians(beam.couch)) < 0:
            sine, couch = -sine, couch + np.pi
    degrees = np.round(np.degrees([np.arctan2(sine, -y), couch]) % 360, _ANGLE_DECIMALS) % 360
    return float(degrees[0]), float(degrees[1])


def moved_beams(
    beams: tuple[Beam, ...], spots: Spots, motion: Rigid, position: str
) -> tuple[tuple[Beam, ...], Spots]:
    """Every spot's ray follows `motion`. Gantry and couch take up the change in a beam's
    direction, and its spots are turned for the roll about its axis that remains."""
    rotation, moved = _rotation(motion), []
    positions = np.column_stack([spots.x_mm, spots.y_mm])
    for number, beam in enumerate(beams):
        frame = beam_frame(beam.gantry, beam.couch) @ rotation.T
        gantry, couch = _angles(beam, frame)
        roll = frame[:2] @ beam_frame(gantry, couch)[:2].T
        positions[spots.beam == number] = positions[spots.beam == number] @ roll
        x, y, z = motion(np.array(beam.isocentre_mm)).tolist()
        turned = replace(beam, gantry=gantry, couch=couch, isocentre_mm=(x, y, z))
        moved.append(replace(turned, named=machine_angles(turned, position)))
    x_mm, y_mm = positions.round(9).T.copy()
    return tuple(moved), replace(spots, x_mm=x_mm, y_mm=y_mm)
