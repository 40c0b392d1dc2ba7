"""What our DICOM says besides dose and spots: identity, labels, references and the nozzle."""

import os
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import multi_impt
from dicom_bridge.plan.preparation import prepare
from exporters.plan_set import write_plan_set
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import parse_protocol
from multi_impt.validation.objects import absent_images
from multi_impt.validation.stored_set import StoredSet
from tests.support import dicom, exports
from tests.support.dicom import item
from tests.support.outside import conformance_errors, program

BOX = [(z, dicom.square(5)) for z in (-6, 0, 6)]


@pytest.fixture
def content():
    return exports.weighted((0, 90))


def converted(tmp_path, content, *others):
    result = multi_impt.convert(
        [exports.save(tmp_path / "a.mat", content), *others], tmp_path / "out"
    )
    return result, tmp_path / "out" / "dicom"


def rewritten(folder, plan_set, **options):
    folder.mkdir(exist_ok=True)
    write_plan_set(folder, plan_set, plan_set.case.dose_grid, **{"per_fraction": False} | options)
    return {path.stem: pydicom.dcmread(path) for path in folder.glob("dicom*/R*.dcm")}


@pytest.mark.parametrize(
    ("character_set", "name"),
    [
        ("ISO_IR 100", "\u00dc" * 40 + "^" + "\u00e9" * 23),
        ("ISO_IR 144", "\u0416" * 40 + "^" + "\u044f" * 23),
        (["", "ISO 2022 IR 87"], "Yamada^Tarou=\u5c71\u7530^\u592a\u90ce"),
        ("ISO_IR 192", "A" * 30 + "^B=" + "\u5c71" * 30 + "^\u592a=" + "\u3084" * 20),
    ],
    ids=["latin", "cyrillic", "iso 2022", "three groups"],
)
def test_a_patients_identity_is_kept_to_the_byte(tmp_path, content, character_set, name):
    identity = {
        "SpecificCharacterSet": character_set,
        "PatientName": name,
        "IssuerOfPatientID": "Clinic",
    }
    _, out = converted(tmp_path, content, dicom.write_ct_of(tmp_path / "ct", content, **identity))
    original = pydicom.dcmread(out / "CT_0001.dcm").get_item("PatientName").value
    for path in out.glob("R*"):
        file = pydicom.dcmread(path)
        assert file.get_item("PatientName").value == original
        assert (str(file.PatientName), file.IssuerOfPatientID) == (name, "Clinic")
    assert multi_impt.validate(out.parent).ok


def test_other_overlong_text_is_still_a_fault(set_copy):
    program("dciodvfy")
    path = set_copy / "dicom" / "RD_bed.dcm"
    with pytest.warns(UserWarning):
        dicom.edit(path, lambda dose: dose.update({"DoseComment": "x" * 70}))
    assert "Length invalid" in multi_impt.validate(set_copy).checks["dciodvfy finds no error"][0]


def test_a_name_that_the_patients_character_set_lacks_is_kept_too(tmp_path, content):
    exports.add_structure(content, "\u810a\u9ad3", exports.in_structure(content, 1))
    identity = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "M\u00fcller^J\u00f8rn"}
    _, out = converted(tmp_path, content, dicom.write_ct_of(tmp_path / "ct", content, **identity))
    file = pydicom.dcmread(out / "RS.dcm")
    assert file.PatientName == identity["PatientName"]
    assert file.StructureSetROISequence[-1].ROIName == "\u810a\u9ad3"


def test_a_study_that_we_create_is_dated_by_its_input(tmp_path, content):
    export = exports.save(tmp_path / "a.mat", content)
    os.utime(export, (0, 1_592_222_400))  # the middle of June 2020, in any time zone
    multi_impt.convert(export, tmp_path / "out")
    files = map(pydicom.dcmread, (tmp_path / "out" / "dicom").iterdir())
    assert {(f.StudyDate[:7], f.StudyDescription) for f in files} == {
        ("2020061", "multi-IMPT research")
    }


def structure_set_without_its_ct(path):
    image = item(ReferencedSOPClassUID=pydicom.uid.CTImageStorage, ReferencedSOPInstanceUID="1.2.9")

    def name_images(dataset):
        for contour in dataset.ROIContourSequence[0].ContourSequence:
            contour.ContourImageSequence = [image]

    dicom.edit(dicom.write_structures(path, {"Box": BOX}), name_images)
    return path


def test_a_structure_set_is_linked_to_the_ct_that_we_write(tmp_path, content):
    supplied = structure_set_without_its_ct(tmp_path / "rs.dcm")
    _, out = converted(tmp_path, content, supplied)
    heights = {
        image.SOPInstanceUID: image.ImagePositionPatient[2]
        for image in map(pydicom.dcmread, out.glob("CT_*"))
    }
    before, after = pydicom.dcmread(supplied), pydicom.dcmread(out / "RS.dcm")
    assert after.SOPInstanceUID != before.SOPInstanceUID
    drawn, linked = (file.ROIContourSequence[0].ContourSequence for file in (before, after))
    assert [c.ContourData for c in linked] == [c.ContourData for c in drawn]
    images = [c.ContourImageSequence[0].ReferencedSOPInstanceUID for c in linked]
    assert [heights[image] for image in images] == [-6, 0, 6]
    assert multi_impt.validate(out.parent).ok
    assert list(absent_images(StoredSet(out.parent))) == []


def test_images_that_nothing_stands_for_are_reported(tmp_path, content):
    del content["ct"]
    supplied = structure_set_without_its_ct(tmp_path / "rs.dcm")
    _, out = converted(tmp_path, content, supplied)
    assert (out / "RS.dcm").read_bytes() == supplied.read_bytes()
    (remark,) = absent_images(StoredSet(out.parent))
    assert remark.startswith("RS.dcm refers to CT images that are not in the set (1)")


def test_a_derived_structure_is_drawn_beside_a_supplied_set(tmp_path, content):
    supplied = dicom.write_structures(tmp_path / "rs", {"Box": BOX})
    protocol = exports.protocol(
        tmp_path, '[[structure]]\nname = "Wide"\nunion = ["Box"]\nmargin_mm = 6'
    )
    export, out = exports.save(tmp_path / "a.mat", content), tmp_path / "out"
    multi_impt.convert([export, supplied], out, protocol)
    drawn = pydicom.dcmread(out / "dicom" / "RS_cst.dcm")
    assert [roi.ROIName for roi in drawn.StructureSetROISequence] == ["Wide"]
    heights = {contour.ContourData[2] for contour in drawn.ROIContourSequence[0].ContourSequence}
    assert heights == {-12, -6, 0, 6, 12}


@pytest.mark.parametrize("colour", [None, (255, 0, 0)])
def test_structures_that_look_alike_get_their_own_colours(planned, tmp_path, colour):
    case = planned[0].case
    alike = tuple(replace(structure, colour=colour) for structure in case.anatomy.structures)
    case = replace(case, anatomy=replace(case.anatomy, structures=alike))
    drawings = rewritten(tmp_path, replace(planned[0], case=case))["RS"].ROIContourSequence
    assert len({tuple(drawing.ROIDisplayColor) for drawing in drawings}) == len(alike)


@pytest.mark.parametrize("per_fraction", [False, True])
def test_the_arms_of_a_comparison_can_be_told_apart(planned, tmp_path, per_fraction):
    labels, descriptions = [], []
    for arm in ("multi-impt", "impt"):
        files = rewritten(tmp_path / arm, planned[0], arm=arm, per_fraction=per_fraction)
        labels += [file.RTPlanLabel for file in files.values() if file.Modality == "RTPLAN"]
        descriptions += {f.SeriesInstanceUID: f.SeriesDescription for f in files.values()}.values()
        assert files["RD_bed"].SeriesDescription.startswith(f"BED ({arm})")
    assert len(set(labels)) == len(labels)
    assert len(set(descriptions)) == len(descriptions)


def test_series_fall_in_one_order_by_number_and_by_descending_uid(planned):
    files = sorted(
        map(pydicom.dcmread, (planned[1] / "dicom").glob("R*")),
        key=lambda file: (file.SeriesDate, file.SeriesTime, file.SeriesInstanceUID),
    )
    assert [file.SeriesNumber for file in reversed(files)] == [2, 3, 3, 4, 5, 6, 11, 12]


def test_bed_and_eqd2_are_marked_and_can_be_kept_apart(planned, tmp_path):
    protocol = planned[0].protocol
    protocol = replace(protocol, biology=replace(protocol.biology, rbe_model="mcnamara"))
    files = rewritten(tmp_path, replace(planned[0], protocol=protocol), separate_bed=True)
    assert {path.stem for path in (tmp_path / "dicom_bed").iterdir()} == {"RD_bed", "RD_eqd2"}
    assert not list((tmp_path / "dicom").glob("RD_[be]*"))
    for name, in_matrad in (("BED", "BED"), ("EQD2", "effect")):
        file = files[f"RD_{name.lower()}"]
        assert file.SeriesDescription.startswith(f"{name}, McNamara, alpha/beta 2 Gy")
        assert (file.DoseComment, file.DerivationCodeSequence[0].CodeValue) == (in_matrad, "121377")
    assert conformance_errors(tmp_path / "dicom_bed") == []


def test_beam_doses_are_each_beams_dose_at_their_point(tmp_path, content):
    result, out = converted(tmp_path, content)
    plan = pydicom.dcmread(out / "RP_plan_01.dcm")
    beams = plan.FractionGroupSequence[0].ReferencedBeamSequence
    point = plan.DoseReferenceSequence[-1].DoseReferencePointCoordinates
    assert not any("BeamDoseSpecificationPoint" in beam for beam in beams)
    grid, weights = content["dij"]["doseGrid"], np.ravel(content["resultGUI"]["w"])
    points = np.column_stack([c.ravel("F") for c in np.meshgrid(grid["x"], grid["y"], grid["z"])])
    (row,) = np.flatnonzero(np.isclose(points, point).all(axis=1))
    by_spot = exports.matrix(content).tocsr()[[row]].toarray().ravel() * weights
    expected = np.bincount(np.ravel(content["dij"]["beamNum"]).astype(int) - 1, by_spot)
    rbe = result.protocol.biology.rbe
    assert [beam.BeamDose for beam in beams] == pytest.approx(rbe * expected, rel=1e-5)
    assert expected.sum() >= 0.8 * (exports.matrix(content) @ weights).max()


def nozzle(plan):
    first = plan.IonBeamSequence[0].IonControlPointSequence[0]
    return first.ScanningSpotSize, first.SnoutPosition


@pytest.mark.parametrize(
    ("size", "distance", "written"),
    [(np.nan, None, ([10, 10], 400)), (6.5, 250, ([6.5, 6.5], 250))],
)
def test_the_nozzle_is_the_exports_or_a_stand_in(planned, tmp_path, size, distance, written):
    case = planned[0].case
    case = replace(
        case,
        spots=replace(case.spots, fwhm_mm=np.full(len(case.spots), size)),
        beams=tuple(replace(beam, nozzle_distance_mm=distance) for beam in case.beams),
    )
    assert nozzle(rewritten(tmp_path, replace(planned[0], case=case))["RP_plan_01"]) == written
    notices = []
    prepare(case, resolve_protocol(parse_protocol(exports.PROTOCOL, "protocol"), case, []), notices)
    said = [n for n in notices if "spot_size_mm = 10, snout_position_mm = 400" in n]
    assert len(said) == (distance is None)
