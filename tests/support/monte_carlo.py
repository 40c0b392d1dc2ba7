"""A small patient with an air gap, and the real MCsquare."""

import numpy as np
import scipy.io

from dicom_bridge.errors import InputError
from multi_impt.monte_carlo.program import find_program
from multi_impt.phantom import cell
from tests.support.outside import unavailable

PROTOCOL = """\
fractions = 4
[[target]]
structure = "Target"
dose_per_fraction = 2.0
max_dose = 120
[[structure]]
name = "Rim"
union = ["Target"]
margin_mm = 8
[[limit]]
structure = "Rim"
kind = "mean"
bed = 30
[dose]
grid_mm = 4
[dose.stopping_power]
Plug = 1.8
[machine]
protons_per_mu = [[50, 5e7], [250, 2e8]]
"""


def mcsquare():
    try:
        return find_program()
    except InputError:
        unavailable("MCsquare, from `multi-impt install-mcsquare`")


def air_gap_patient(path, position="HFS"):
    """A block of water, off centre and with unequal voxels. From the front, a beam crosses 8 mm of
    it, with a plug on one side, and then 52 mm of air before the target."""
    axes = 31 + 3.5 * np.arange(24), -70 + 4.0 * np.arange(30), 12 + 4.5 * np.arange(18)
    x, y, z = np.meshgrid(*axes)

    def box(*limits):
        inside = [
            (coordinate > a) & (coordinate < b)
            for coordinate, (a, b) in zip((x, y, z), limits, strict=True)
        ]
        return np.all(inside, axis=0)

    masks = {
        "Target": box((54, 78), (0, 20), (36, 60)),
        "Plug": box((36, 64), (-64, -56), (18, 50)),
        "Body": box((33, 110), (-64, 44), (14, 86)),
    }
    is_water = masks["Body"] & ~box((36, 106), (-56, -4), (18, 82))
    roles = {"Target": "TARGET", "Plug": "OAR", "Body": "OAR"}
    rows = [
        cell(float(k), name, roles[name], cell(np.flatnonzero(mask.ravel("F")) + 1.0), {}, cell())
        for k, (name, mask) in enumerate(masks.items())
    ]
    ct = dict(zip("xyz", axes, strict=True)) | {
        "resolution": {"x": 3.5, "y": 4.0, "z": 4.5},
        "cubeDim": np.array(x.shape, float),
        "cubeHU": cell(np.where(is_water, 0.0, -1000.0)),
        "dicomInfo": {"PatientPosition": position},
    }
    scipy.io.savemat(path, {"ct": ct, "cst": np.concatenate(rows)})
    return path
