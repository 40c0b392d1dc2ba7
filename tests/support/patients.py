"""Patients with no matrix, as matRad's `ct` and `cst`."""

import numpy as np

from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.plan.preparation import prepare
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import parse_protocol
from multi_impt.phantom import cell
from tests.support import exports

TARGET = 'fractions = 10\n[[target]]\nstructure = "Target"\ndose_per_fraction = 2\n'


def block(depth_mm=60, half_mm=9, tall_mm=140, step_mm=3.0, position="HFS"):
    """Water from y = 0 down, with a cube that is centred so deep, off the middle in x and z."""
    x, z = (step_mm * np.arange(-(mm // step_mm), mm // step_mm + 1) for mm in (60, 45))
    y = step_mm * (np.arange(-5, tall_mm // step_mm + 2) + 0.5)
    shape = np.array([len(y), len(x), len(z)], float)
    ct = {"x": x, "y": y, "z": z, "resolution": dict.fromkeys("xyz", step_mm), "cubeDim": shape}
    content = {"ct": ct | {"dicomInfo": {"PatientPosition": position}}, "cst": np.empty((0, 6))}
    x, y, z = exports.points(content)
    body = (y > 0) & (y < tall_mm) & (np.abs(x) < 55)
    content["ct"]["cubeHU"] = cell(np.where(body, 0.0, -1000).reshape(shape.astype(int), order="F"))
    target = np.max(np.abs([x - 6, y - depth_mm, z + 3]), axis=0) <= half_mm
    exports.add_structure(content, "Target", target & body, "TARGET")
    return exports.add_structure(content, "Body", body)


def set_hu(content, where, hu):
    cube = content["ct"]["cubeHU"][0, 0]
    cube[where.reshape(cube.shape, order="F")] = hu


def model_of(case, text):
    protocol = resolve_protocol(parse_protocol(text, "test"), case, [])
    return DoseModel(prepare(case, protocol, []), protocol.robustness), protocol


def course_of(model, protocol, weights):
    return ComputedCourse(model, protocol.biology, [weights], [1])
