"""Padding, images that are not in Hounsfield units, and slices that were sent twice."""

import numpy as np
import pydicom
import pytest
from pydicom import uid

import multi_impt
from dicom_bridge.errors import InputError
from tests.support import dicom, exports, patients, scans

CORNERS = np.broadcast_to(np.hypot(*np.meshgrid(scans.AXIS, scans.AXIS)) > 60, (41, 41, 41))
AIR_AT_ZERO = scans.water_ball() + 1000


def ct_of(folder):
    return multi_impt.load(folder).anatomy.ct


def padded(folder, hu, value, limit=None, is_signed=False):
    """`hu` is stored with an intercept of -1024, modulo 65536."""
    scans.write_patient(folder, hu, PixelRepresentation=int(is_signed))

    def state(dataset):
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        for keyword, stated in ("PixelPaddingValue", value), ("PixelPaddingRangeLimit", limit):
            if stated is not None:
                dataset.add_new(keyword, "SS" if stated < 0 else "US", stated)

    for path in (folder / "ct").iterdir():
        dicom.edit(path, state)
    return folder


@pytest.mark.parametrize(
    ("stored", "value", "limit", "is_signed"),
    [
        (63536, 63536, None, False),
        (63536, -2000, None, False),
        (-2000, 63536, None, True),
        (-32768, -32768, None, True),
        (4095, 4095, None, False),
        (4050, 4095, 4000, False),
        (1024, 1024, None, False),
    ],
)
def test_padding_is_air_but_the_patient_keeps_its_value(tmp_path, stored, value, limit, is_signed):
    hu = np.where(CORNERS | (scans.distance() < 5), stored - 1024, scans.water_ball())
    read = ct_of(padded(tmp_path, hu, value, limit, is_signed)).hu
    assert (read[CORNERS] == -3024).all()
    assert (read[~CORNERS] == hu.clip(-32768, 32767)[~CORNERS]).all()


def test_padding_that_is_air_stays(tmp_path):
    hu = np.where(CORNERS, -1024, scans.water_ball())
    assert (ct_of(padded(tmp_path, hu, 0)).hu == hu).all()


def test_a_phantom_that_fills_its_image_is_not_padding(tmp_path):
    hu = np.where(scans.distance((-20, 10, 0)) < 9, 800, 0)
    assert (ct_of(padded(tmp_path, hu, 1024)).hu == hu).all()


@pytest.mark.parametrize(
    ("hu", "options", "words"),
    [
        (None, {"RescaleType": "Z_EFF"}, "Z_EFF"),
        (None, {"ImageType": ["DERIVED", "PRIMARY", "AXIAL", "ELECTRON_DENSITY"]}, "ELECTRON"),
        (None, {"RescaleIntercept": 0}, "no air"),
        (None, {"RescaleIntercept": 0, "body": False}, "no air"),
        (None, {"RescaleIntercept": -2048}, "-1024"),
        (AIR_AT_ZERO // 10, {}, "the patient 100"),
        (AIR_AT_ZERO // 1000, {}, "densities"),
    ],
)
def test_other_units_are_refused(tmp_path, refused, hu, options, words):
    patient = scans.write_patient(tmp_path / "patient", hu, **options)
    message = refused("plan", patient, "--target", "Target=20", "--fractions", 10)
    assert "not in Hounsfield units" in message
    assert words in message
    assert str(patient) in message
    assert "Hounsfield" in multi_impt.inspect(patient)["missing"][0]


def test_shifted_air_that_is_stated_as_padding_is_refused(tmp_path):
    with pytest.raises(InputError, match="Hounsfield"):
        ct_of(padded(tmp_path, AIR_AT_ZERO, 1024))


def test_a_shifted_matrad_cube_is_refused(tmp_path):
    content = patients.block()
    content["ct"]["cubeHU"][0, 0] += 1000
    with pytest.raises(InputError, match=r"ct\.cubeHU is not in Hounsfield units"):
        multi_impt.load(exports.save(tmp_path / "patient.mat", content))


@pytest.mark.parametrize("body", [True, False])
@pytest.mark.parametrize("bone_mm", [0, 25])
def test_a_phantom_without_air_is_read(tmp_path, body, bone_mm):
    hu = np.where(scans.distance((0, 35, 0)) < bone_mm, 1000, 0)
    assert (ct_of(scans.write_patient(tmp_path, hu, body=body, RescaleType="US")).hu == hu).all()


def test_bed_takes_any_image(tmp_path):
    patient = scans.write_patient(tmp_path / "patient", AIR_AT_ZERO, RescaleType="ED")
    plan = dicom.write_plan(patient / "RP.dcm", 5)
    dicom.write_dose(patient / "RD.dcm", dicom.flat(10), [plan])
    assert multi_impt.bed(patient, tmp_path / "out").bed.max() == pytest.approx(20, rel=1e-3)


def send_again(folder, every=1, **changes):
    for path in sorted((folder / "ct").iterdir())[::every]:
        dataset = pydicom.dcmread(path)
        dataset.update({"SOPInstanceUID": uid.generate_uid(), **changes})
        dataset.save_as(folder / f"again_{path.name}")


@pytest.mark.parametrize("every", [1, 3])
def test_slices_sent_twice_are_one(tmp_path, every):
    send_again(scans.write_patient(tmp_path), every)
    ct = ct_of(tmp_path)
    assert (ct.hu == scans.water_ball()).all()
    assert len(ct.files) == len(scans.AXIS)


def test_a_series_sent_twice_is_one(tmp_path):
    send_again(scans.write_patient(tmp_path), SeriesInstanceUID="1.7")
    dicom.edit(tmp_path / "RS.dcm", lambda rs: rs.pop("ReferencedFrameOfReferenceSequence"))
    assert (ct_of(tmp_path).hu == scans.water_ball()).all()


def test_different_slices_at_one_place_are_refused(tmp_path):
    send_again(scans.write_patient(tmp_path), 20, RescaleIntercept=-1000)
    with pytest.raises(InputError, match="pixels differ"):
        ct_of(tmp_path)
