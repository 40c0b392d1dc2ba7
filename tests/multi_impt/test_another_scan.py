"""`convert` of a finished set on another CT, and `save` after its files have changed."""

import shutil

import numpy as np
import pytest
import scipy.io
from scipy.spatial.transform import Rotation

import multi_impt
from dicom_bridge.delivery.frames import beam_frame
from dicom_bridge.delivery.moving import moved_beams
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.rigid import Rigid
from tests.support import dicom, exports, patients, scans
from tests.support.dicom import FRAME
from tests.support.outside import ROOT
from tests.support.scans import registered, shift, write_registration

GOALS = scans.GOALS + "[[plan]]\ngantry = [0]\n[[plan]]\ngantry = [100]\n"
LATER = "1.9"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A folder with `patient`, an `earlier` dose and the set `out`, and that plan set."""
    folder = tmp_path_factory.mktemp("first")
    plan = dicom.write_plan(folder / "earlier" / "RP.dcm", 5)
    extent = {"start": -56.0, "end": 56.0}
    dicom.write_dose(folder / "earlier" / "RD.dcm", lambda x, y, z: 30 + x / 2, [plan], **extent)
    patient, goals = scans.write_patient(folder / "patient"), exports.protocol(folder, GOALS)
    return folder, multi_impt.plan(patient, folder / "out", goals, earlier=folder / "earlier")


def pose_of(degrees, translation=(12, -21, 9)):
    pose = shift(*translation)
    pose[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return pose


def scan_again(folder, pose, **attributes):
    items = registered(FRAME, np.eye(4)), registered(LATER, np.linalg.inv(pose))
    registration = write_registration(folder / "REG.dcm", FRAME, *items)
    return scans.write_patient(folder / "later", None, pose, LATER, **attributes), registration


def reached(plan_set):
    return [goal.reached for goal in plan_set.goals]


def assert_same_figures(again, planned):
    """The last goal, the maximum outside, lies on the target's surface. A moved patient has other
    random points there."""
    assert reached(again)[:3] == pytest.approx(reached(planned)[:3], rel=2e-3)
    assert reached(again)[3:] == pytest.approx(reached(planned)[3:], rel=5e-3)


def rays(beams, spots):
    """Each spot's source, and its place at the isocentre's distance."""
    frames = np.array([beam_frame(beam.gantry, beam.couch) for beam in beams])[spots.beam]
    isocentres = np.array([beam.isocentre_mm for beam in beams])[spots.beam]
    places = spots.x_mm[:, None] * frames[:, 0] + spots.y_mm[:, None] * frames[:, 1]
    return np.vstack([isocentres + 2000 * frames[:, 2], isocentres + places])


@pytest.mark.parametrize(
    "degrees", [(0, 0, 0), (2, 0, 0), (0, 30, 0), (0, 0, -5), (0, 180, 0), (40, -70, 130)]
)
def test_every_ray_follows_the_motion(first, degrees):
    case, motion = first[1].case, Rigid(pose_of(degrees))
    moved = moved_beams(case.beams, case.spots, motion, "HFS")
    assert rays(*moved) == pytest.approx(motion(rays(case.beams, case.spots)), abs=0.01)


@pytest.mark.parametrize("position", ["HFS", "FFP"])
def test_a_shifted_scan_gives_the_same_figures(first, tmp_path, position):
    folder, planned = first
    later = scan_again(tmp_path, pose_of((0, 0, 0)), PatientPosition=position)
    again = multi_impt.convert([folder / "out", *later], tmp_path / "out")
    assert_same_figures(again, planned)
    earlier = [[total.mean_earlier_bed for total in each.totals] for each in (again, planned)]
    assert earlier[0] == pytest.approx(earlier[1], rel=2e-3)
    assert dicom.says(again, "follow the registration")
    assert not dicom.says(again, "not read")
    assert multi_impt.validate(tmp_path / "out", later[0]).ok


@pytest.mark.parametrize("has_protocol", [False, True])
def test_a_turned_scan_gives_nearly_the_same(first, tmp_path, has_protocol):
    folder, planned = first
    later = scan_again(tmp_path, pose_of((10, -20, 35)))
    goals = exports.protocol(tmp_path, GOALS) if has_protocol else None
    again = multi_impt.convert([folder / "out" / "result.mat", *later], tmp_path / "out", goals)
    assert reached(again)[:2] == pytest.approx(reached(planned)[:2], rel=0.04)
    assert multi_impt.validate(tmp_path / "out", later[0]).ok


def test_a_registration_in_one_frame_moves_the_set(first, tmp_path):
    folder, planned = first
    later = scans.write_patient(tmp_path / "later", pose=shift(12))
    items = registered(FRAME, np.eye(4)), registered(FRAME, shift(-12), scans.images_of(later))
    write_registration(later / "REG.dcm", FRAME, *items)
    again = multi_impt.convert([folder / "out", later], tmp_path / "out")
    assert_same_figures(again, planned)


def test_a_scan_in_the_same_frame_keeps_the_beams(first, tmp_path):
    later = scans.write_patient(tmp_path / "later", np.where(scans.distance() <= 48, 300, -1000))
    again = multi_impt.convert([first[0] / "out", later], tmp_path / "out")
    assert again.case.beams == first[1].case.beams
    assert dicom.says(again, "On this CT, the figures differ")


def as_released(out, to):
    """The set as releases 0.1 to 0.3 wrote it, without its patient in result.mat."""
    content = scipy.io.loadmat(shutil.copytree(out, to) / "result.mat")
    kept = {name: value for name, value in content.items() if name[0] != "_"}
    del kept["plannedOn"]
    scipy.io.savemat(to / "result.mat", kept)
    return to


@pytest.mark.parametrize("is_released", [False, True])
def test_another_frame_or_patient_is_refused(first, tmp_path, refused, is_released):
    if is_released:
        result = as_released(first[0] / "out", tmp_path / "set") / "result.mat"
    else:
        result = shutil.copy(first[0] / "out" / "result.mat", tmp_path)
    later, _ = scan_again(tmp_path, shift(12))
    message = refused("convert", result, later)
    assert f'"{FRAME}"' in message
    assert f'"{LATER}"' in message
    message = refused("convert", result, *scan_again(tmp_path / "other", shift(0), PatientID="P2"))
    assert '"P1"' in message
    assert '"P2"' in message
    namesake = scans.write_patient(tmp_path / "no_id", PatientID="", PatientName="Other^One")
    assert "Other^One" in refused("convert", result, namesake)


def test_a_released_result_alone_needs_its_voxels(first, tmp_path, refused):
    result = shutil.copy(as_released(first[0] / "out", tmp_path / "set") / "result.mat", tmp_path)
    assert "whole folder" in refused("convert", result, *scan_again(tmp_path, shift(12, 0, 7)))
    again = multi_impt.convert([result, first[0] / "patient"], tmp_path / "out")
    assert dicom.says(again, "taken to be of this patient")


def test_an_unidentified_set_is_not_put_on_other_anatomy(tmp_path, refused):
    released = ROOT / "tests" / "released" / "format-3-no-matrix" / "out"
    other = exports.save(tmp_path / "other.mat", patients.block(tall_mm=90))
    assert "nothing shows that it is the same patient" in refused("convert", released, other)


@pytest.fixture
def optimised(first, tmp_path):
    patient = shutil.copytree(first[0] / "patient", tmp_path / "patient")
    goals = exports.protocol(tmp_path, GOALS)
    return patient, multi_impt.optimise(multi_impt.load(patient), goals)


def test_save_refuses_changed_files(optimised, tmp_path):
    patient, plan_set = optimised
    for path in patient / "RS.dcm", patient / "ct" / "7":
        original = path.read_bytes()
        path.write_bytes(original[:-1] + b"9")
        with pytest.raises(InputError, match=f"{path.name} has changed"):
            plan_set.save(tmp_path / "out")
        path.unlink()
        with pytest.raises(InputError, match=f"{path.name} can no longer be read"):
            plan_set.save(tmp_path / "out")
        assert not (tmp_path / "out").exists()
        path.write_bytes(original)
    plan_set.save(tmp_path / "out")


def test_save_refuses_a_set_that_changed_after_it_was_opened(first, tmp_path):
    opened = multi_impt.open_set(shutil.copytree(first[0] / "out", tmp_path / "set"))
    (tmp_path / "set" / "protocol.toml").write_text("fractions = 1")
    with pytest.raises(InputError, match=r"protocol\.toml has changed"):
        opened.save(tmp_path / "copy")
