"""Registrations inside one frame of reference, or with a matrix on the frame that they bear."""

import numpy as np
import pydicom
import pytest
from pydicom import uid

import multi_impt
from dicom_bridge.dose.biology import Biology
from dicom_bridge.errors import InputError
from tests.support import dicom, scans
from tests.support.dicom import FRAME
from tests.support.scans import registered, shift, write_registration

STILL, MOVED = np.eye(4), shift(20)


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    return scans.write_patient(tmp_path_factory.mktemp("patient"))


def course(folder, frame=FRAME, drawn=None):
    """Ten fractions whose dose rises along x: 30 Gy at the origin, and 20 Gy once it is moved."""
    links = (
        [dicom.item(ReferencedSOPInstanceUID=pydicom.dcmread(drawn).SOPInstanceUID)]
        if drawn
        else []
    )
    plan = dicom.write_plan(folder / "RP.dcm", 10, ReferencedStructureSetSequence=links)
    extent = {"start": -56.0, "end": 56.0, "FrameOfReferenceUID": frame}
    dicom.write_dose(folder / "RD.dcm", lambda x, y, z: 30 + x / 2, [plan], **extent)
    return folder


def dose_at_origin(patient, earlier):
    case = multi_impt.load(patient, earlier=earlier)
    (plan,) = case.earlier.plans(Biology(rbe=1), True, [])
    return round(10 * float(plan.at(np.zeros((1, 3)))[0]), 1), case


@pytest.mark.parametrize("form", ["theirs listed", "ours listed", "both moved", "one item"])
def test_one_frame_is_applied(patient, tmp_path, form):
    ours, theirs = scans.images_of(patient), ["1.8"]
    items = {
        "theirs listed": [registered(FRAME, STILL), registered(FRAME, MOVED, theirs)],
        "ours listed": [registered(FRAME, shift(-20), ours), registered(FRAME, STILL)],
        "both moved": [registered(FRAME, shift(25), theirs), registered(FRAME, shift(5), ours)],
        "one item": [registered(FRAME, MOVED, theirs)],
    }
    write_registration(course(tmp_path) / "REG.dcm", FRAME, *items[form])
    dose, case = dose_at_origin(patient, tmp_path)
    assert dose == 20
    assert dicom.says(case, "REG.dcm moves")


@pytest.mark.parametrize(
    ("items", "words"),
    [
        ([registered(FRAME, STILL), registered(FRAME, MOVED)], "does not show"),
        ([registered(FRAME, MOVED)], "does not show"),
        ([registered(FRAME, np.diag([1.1, 1, 1, 1]), ["1.8"])], "scales"),
    ],
)
def test_one_frame_is_refused_if_unclear(patient, tmp_path, items, words):
    write_registration(course(tmp_path) / "REG.dcm", FRAME, *items)
    with pytest.raises(InputError, match=f"REG.dcm.*{words}"):
        dose_at_origin(patient, tmp_path)


def test_a_deformation_in_one_frame_is_refused(patient, tmp_path):
    dicom.write(
        course(tmp_path) / "REG.dcm",
        uid.DeformableSpatialRegistrationStorage,
        FrameOfReferenceUID=FRAME,
        DeformableRegistrationSequence=[dicom.item(SourceFrameOfReferenceUID=FRAME)],
    )
    with pytest.raises(InputError, match=r"REG\.dcm"):
        dose_at_origin(patient, tmp_path)


@pytest.mark.parametrize("kind", [uid.CTImageStorage, uid.PositronEmissionTomographyImageStorage])
def test_a_registration_of_other_images_is_named_and_not_applied(patient, tmp_path, kind):
    course(tmp_path, drawn=patient / "RS.dcm" if kind == uid.CTImageStorage else None)
    items = registered(FRAME, STILL), registered(FRAME, MOVED, ["1.8"], kind)
    write_registration(tmp_path / "REG.dcm", FRAME, *items)
    dose, case = dose_at_origin(patient, tmp_path)
    assert dose == 30
    assert dicom.says(case, "are not applied")


@pytest.mark.parametrize("borne", [FRAME, "1.9", "1.10"])
def test_each_frame_may_have_a_matrix(patient, tmp_path, borne):
    items = registered(FRAME, shift(5, 7)), registered("1.9", shift(25, 7))
    write_registration(course(tmp_path, "1.9") / "REG.dcm", borne, *items)
    assert dose_at_origin(patient, tmp_path)[0] == 20


def test_bed_applies_one_frame_if_it_knows_the_scans(patient, tmp_path, refused):
    then = scans.write_patient(tmp_path / "then")
    doses = course(tmp_path / "doses", drawn=then / "RS.dcm")
    items = registered(FRAME, STILL), registered(FRAME, MOVED, scans.images_of(then))
    write_registration(doses / "REG.dcm", FRAME, *items)
    assert "REG.dcm" in refused("bed", patient, doses)
    result = multi_impt.bed(
        [patient, then, doses], tmp_path / "out", structure_set=str(patient / "RS.dcm")
    )
    target = next(figures for figures in result.structures if figures.structure == "Target")
    assert target.mean_bed == pytest.approx(dicom.bed_of(24, 10), rel=0.02)
