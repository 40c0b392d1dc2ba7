"""The line of each spot, rebuilt from the DICOM file alone, passes through that spot's dose."""

import numpy as np
import pydicom
import pytest
import scipy.io
from scipy.spatial.transform import Rotation

import multi_impt
from tests.support import dicom, exports

# The patient's left, back and head, in IEC table coordinates: X to the right as seen from the
# table's foot, Y towards the gantry, Z up.
ON_THE_TABLE = {
    "HFS": [(1, 0, 0), (0, 0, -1), (0, 1, 0)],
    "FFS": [(-1, 0, 0), (0, 0, -1), (0, -1, 0)],
    "HFP": [(-1, 0, 0), (0, 0, 1), (0, 1, 0)],
    "FFP": [(1, 0, 0), (0, 0, 1), (0, -1, 0)],
}


def line(position, beam, first, x, y):
    """IEC 61217: the gantry turns about the room's Y, and the table about its Z."""
    gantry = Rotation.from_euler("y", float(first.GantryAngle), degrees=True)
    table = Rotation.from_euler("z", float(first.PatientSupportAngle), degrees=True)
    ends = (table.inv() * gantry).apply([[0, 0, beam.VirtualSourceAxisDistances[0]], [x, y, 0]])
    source, spot = ends @ np.transpose(ON_THE_TABLE[position]) + np.array(
        first.IsocenterPosition, float
    )
    return spot, (spot - source) / np.linalg.norm(spot - source)


@pytest.mark.parametrize("position", ON_THE_TABLE)
def test_every_spot_of_the_oblique_case_points_at_its_dose(data, tmp_path, position):
    content = scipy.io.loadmat(data / "matrad" / "oblique.mat", simplify_cells=True)
    matrix, grid = content["dij"]["physicalDose"].tocsc(), content["dij"]["doseGrid"]
    points = np.column_stack(
        [cube.ravel("F") for cube in np.meshgrid(grid["x"], grid["y"], grid["z"])]
    )
    ct = content["ct"]
    folder = dicom.write_ct(
        tmp_path / "ct",
        ct["cubeHU"].transpose(2, 0, 1),
        ct["x"],
        ct["y"],
        ct["z"],
        PatientPosition=position,
    )
    # Each spot's weight is its column's number, so the file tells which dose is whose.
    weights = exports.save(tmp_path / "w.mat", {"resultGUI": {"w": np.arange(1.0, 794)}})
    multi_impt.convert([data / "matrad" / "oblique.mat", weights, folder], tmp_path / "out")
    path = tmp_path / "out" / "dicom" / "RP_plan_01.dcm"
    assert pydicom.dcmread(path).PatientSetupSequence[0].PatientPosition == position

    misses, entrances = [], []
    for beam, first, _, x, y, protons in dicom.spots(path):
        dose = matrix[:, [round(protons / 1e6) - 1]]
        spot, direction = line(position, beam, first, x, y)
        offset = np.average(points[dose.indices], axis=0, weights=dose.data) - spot
        misses.append(np.linalg.norm(np.cross(offset, direction)))
        entrances.append((points[dose.indices[dose.data.argmax()]] - spot - offset) @ direction)
    assert len(misses) == 793
    assert max(misses) < 1.5  # mm; spots are 6 mm apart
    assert np.mean(np.array(entrances) > 0) > 0.95  # the Bragg peak lies beyond the dose's middle


def test_beams_keep_their_own_isocentres(tmp_path):
    content = exports.weighted((0, 90))
    moved = content["stf"][0, 1]
    moved["isoCenter"] = np.array([0.0, 0, 8])
    for ray in moved["ray"].ravel():
        ray["rayPos_bev"][2] -= 8
    path = exports.save(tmp_path / "a.mat", content)
    notices = multi_impt.convert(path, tmp_path / "out").notices
    # The phantom ends within one of its large pixels of the image's circle, like a cut patient.
    expected = "stand-ins", "The dose grid", "cuts the patient off"
    assert [n for n in notices if not any(words in n for words in expected)] == []
    by_beam = {
        (first.GantryAngle, *first.IsocenterPosition)
        for _, first, *_ in dicom.spots(tmp_path / "out" / "dicom" / "RP_plan_01.dcm")
    }
    assert by_beam == {(0, 0, 0, 0), (90, 0, 0, 8)}
    assert multi_impt.validate(tmp_path / "out", path).ok
