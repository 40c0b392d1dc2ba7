"""A DICOM CT and structure set joining an export."""

import csv

import numpy as np
import pydicom
import pytest

import multi_impt
from importers.anatomy import AnatomyChoice
from importers.inputs import Inputs
from tests.support import dicom, exports
from tests.support.dicom import square
from tests.support.outside import conformance_errors, load_nifti

BOX = [(z, square(7, x=18, y=-12)) for z in (-6, 0, 6)]


@pytest.fixture
def content():
    content = exports.weighted()
    del content["ct"]["dicomInfo"]
    return content


@pytest.fixture
def export(content, tmp_path):
    return exports.save(tmp_path / "a.mat", content)


@pytest.mark.parametrize(
    "signs", [(1, 1), (-1, 1), (-1, -1), (1, -1)], ids=["HFS", "FFS", "HFP", "FFP"]
)
def test_a_ct_is_read_in_patient_coordinates_however_it_is_stored(tmp_path, signs):
    hu, axes = (
        np.arange(60).reshape(3, 4, 5),
        (np.arange(5) * 2.0 + 7, np.arange(4) * 3.0 - 20, np.arange(3) * 4.0),
    )
    ct = Inputs.read(dicom.write_ct(tmp_path, hu, *axes, signs)).anatomy(AnatomyChoice()).ct
    assert np.array_equal(ct.hu, hu)
    assert all(np.array_equal(a, b) for a, b in zip(ct.grid.axes[::-1], axes, strict=True))


def test_files_without_a_preamble_are_read(tmp_path, content):
    for path in dicom.write_ct_of(tmp_path, content).iterdir():
        raw = path.read_bytes()
        path.write_bytes(raw[144 + int.from_bytes(raw[140:144], "little") :])
    assert Inputs.read(tmp_path).anatomy(AnatomyChoice()).ct.hu.min() == -1000


def test_the_output_joins_the_patients_study(tmp_path, content, export):
    name = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "M\u00fcller^J\u00f8rn"}
    folder = dicom.write_ct_of(tmp_path / "patient", content, **name)
    supplied = dicom.write_structures(folder / "rs", {"Box": BOX, "core": BOX[:1]}, **name)
    protocol = exports.protocol(tmp_path, exports.PROTOCOL.replace("5e6", "0"))
    (folder / "readme.txt").write_text("something else")
    result = multi_impt.convert([export, folder], tmp_path / "out", protocol)
    written = tmp_path / "out" / "dicom"
    plan = pydicom.dcmread(written / "RP_plan_01.dcm")
    assert (plan.PatientName, plan.PatientID) == (name["PatientName"], "P1")
    assert (plan.StudyInstanceUID, plan.FrameOfReferenceUID) == ("1.2.3.1", dicom.FRAME)
    assert (
        plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID
        == pydicom.dcmread(supplied).SOPInstanceUID
    )
    originals = {path.read_bytes() for path in folder.iterdir() if path.suffix != ".txt"}
    assert {path.read_bytes() for path in (*written.glob("CT_*"), written / "RS.dcm")} == originals
    assert [len(result.case.voxels(name)) for name in ("Box", "Core")] == [27, 9]
    assert [
        roi.ROIName for roi in pydicom.dcmread(written / "RS_cst.dcm").StructureSetROISequence
    ] == ["Target"]
    assert multi_impt.validate(tmp_path / "out").ok


def test_the_identity_inside_a_mat_file_is_kept(tmp_path, content):
    content["ct"]["dicomMeta"] = {
        "PatientName": {"FamilyName": "\u5c71\u7530", "GivenName": "\u592a\u90ce"},
        "PatientID": "P7",
        "StudyInstanceUID": "1.2.7.1",
        "FrameOfReferenceUID": "1.2.7.2",
        "StudyDate": "yesterday",
    }
    multi_impt.convert(exports.save(tmp_path / "a.mat", content), tmp_path / "out")
    for path in (tmp_path / "out" / "dicom").iterdir():
        file = pydicom.dcmread(path)
        assert (file.PatientName, file.PatientID, file.StudyDate) == (
            "\u5c71\u7530^\u592a\u90ce",
            "P7",
            "",
        )
        assert (file.StudyInstanceUID, file.FrameOfReferenceUID) == ("1.2.7.1", "1.2.7.2")
    assert conformance_errors(tmp_path / "out" / "dicom") == []


def test_odd_structure_names_stay_names(tmp_path, content):
    names = ["../x", "=1+1", "R\u00fcckenmark \u810a\u9ad3", "a\\b", "CON", "long " * 20]
    for name in names:
        exports.add_structure(content, name, exports.in_structure(content, 1))
    out = tmp_path / "deep" / "out"
    multi_impt.convert(exports.save(tmp_path / "a.mat", content), out)
    stored = [
        roi.ROIName for roi in pydicom.dcmread(out / "dicom" / "RS.dcm").StructureSetROISequence
    ]
    assert stored[3:6] == names[:3]
    masks = sorted(
        path.name for path in tmp_path.rglob("*.nii.gz") if path.parent == out / "nifti" / "masks"
    )
    assert masks[3:5] == ["04_x.nii.gz", "05_1_1.nii.gz"]
    assert len(masks) == 9
    with (out / "structures.csv").open(encoding="utf-8") as file:
        assert [row[0] for row in csv.reader(file)][4:7] == ["../x", "'=1+1", names[2]]
    assert conformance_errors(out / "dicom") == []


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"ImageOrientationPatient": [1, 0, 0, 0, 0.9848, -0.1736]}, "tilted by 10.0 degrees"),
        ({"ImageOrientationPatient": [0.8, 0.6, 0, -0.6, 0.8, 0]}, "rotated in plane"),
        ({"ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}, "slices are coronal"),
        ({"ImageOrientationPatient": [0, 1, 0, 0, 0, -1]}, "slices are sagittal"),
        ({"RescaleIntercept": None}, "no RescaleIntercept"),
        ({"PatientPosition": "FFDR"}, "FFDR"),
        ({"Rows": 60000, "Columns": 60000}, "above the limit"),
        ({"PixelSpacing": [5, 5]}, "spans"),
        ({"PixelData": bytes(2 * 25 * 25)}, "CT numbers differ"),
    ],
)
def test_a_ct_that_does_not_fit_is_refused(tmp_path, content, export, refused, attributes, words):
    assert words in refused(
        "convert", export, dicom.write_ct_of(tmp_path / "ct", content, **attributes)
    )


def test_a_coronal_reformat_beside_the_axial_series_is_passed_over(tmp_path, content):
    dicom.write_ct_of(tmp_path / "a", content, ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    dicom.write_ct_of(tmp_path / "b", content)
    assert Inputs.read(tmp_path).anatomy(AnatomyChoice()).ct.files[0].parent.name == "b"


def test_a_sheared_stack_and_a_truncated_slice_are_refused(tmp_path, content, export, refused):
    path = next(dicom.write_ct_of(tmp_path / "ct", content).iterdir())
    dicom.edit(path, lambda ct: ct.ImagePositionPatient.__setitem__(1, -70))
    assert "gantry tilt" in refused("convert", export, tmp_path / "ct")
    path.write_bytes(path.read_bytes()[:-100])
    assert "truncated" in refused("convert", export, tmp_path / "ct")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"PatientID": "P2"}, 'patient ID "P2" against "P1"'),
        ({"frame": "1.9"}, 'frame of reference "1.9"'),
    ],
)
def test_another_patients_structures_are_refused(
    tmp_path, content, export, refused, options, words
):
    ct = dicom.write_ct_of(tmp_path / "ct", content)
    assert words in refused(
        "convert", export, ct, dicom.write_structures(tmp_path / "rs", {"Box": BOX}, **options)
    )


def test_a_set_without_its_ct_must_lie_where_the_cst_does(tmp_path, export, refused):
    assert '"core" lies elsewhere' in refused(
        "convert", export, dicom.write_structures(tmp_path / "rs", {"core": BOX})
    )


@pytest.mark.parametrize(
    ("matrix", "other"),
    [
        ("matrad/oblique.mat", "head_phantom"),
        ("matrad/oblique.mat", "prostate_rtstruct"),
        ("pyradplan/head.mat", "oblique_ct"),
        ("pyradplan/head.mat", "prostate_rtstruct"),
    ],
)
def test_real_files_of_two_patients_are_refused(data, refused, matrix, other):
    assert "span" in refused("plan", data / matrix, data / "dicom" / other)


def test_matrads_own_export_of_the_ct_is_joined(data, tmp_path):
    inputs = [
        data / "matrad" / "oblique.mat",
        data / "matrad" / "oblique_expected.mat",
        data / "dicom" / "oblique_ct",
    ]
    multi_impt.convert(inputs, tmp_path / "out")
    written = pydicom.dcmread(tmp_path / "out" / "dicom" / "RS.dcm")
    images = {pydicom.dcmread(path).SOPInstanceUID for path in inputs[2].iterdir()}
    assert (
        written.ROIContourSequence[0]
        .ContourSequence[0]
        .ContourImageSequence[0]
        .ReferencedSOPInstanceUID
        in images
    )


def test_two_series_or_sets_are_listed_and_can_be_chosen(tmp_path, content, export, refused, cli):
    folder = tmp_path / "patient"
    for name in ("early", "late"):
        dicom.write_ct_of(folder / name, content, SeriesDescription=f"{name} scan")
        dicom.write_structures(folder / f"{name}.dcm", {name: BOX})
    message = refused("convert", export, folder, "--structure-set", "early")
    assert all(word in message for word in ("--ct-series", "early scan", "late scan"))
    message = refused("convert", export, folder)
    assert all(word in message for word in ("--structure-set", "early.dcm", "late.dcm"))
    assert len(multi_impt.inspect(folder)["ct_series"]) == 2
    options = "--ct-series", folder / "late", "--structure-set", "early"
    assert cli("convert", export, folder, *options, "-o", tmp_path / "out")[0] == 0
    assert (
        pydicom.dcmread(tmp_path / "out" / "dicom" / "CT_0001.dcm").SeriesDescription == "late scan"
    )
    assert (tmp_path / "out" / "nifti" / "masks" / "01_early.nii.gz").exists()


def test_uneven_slices_keep_their_places(tmp_path, content, export, refused):
    ct, z = content["ct"], np.array([-24.0, -18, -12, -6, -3, 0, 3, 6, 12, 18, 24])
    folder = dicom.write_ct(
        tmp_path / "ct", ct["cubeHU"][0, 0][None, :, :, 0].repeat(11, 0), ct["x"], ct["y"], z
    )
    dicom.write_structures(folder / "rs", {"Box": [(at, square(7)) for at in (3, 6, 12)]})
    result = multi_impt.convert([export, folder], tmp_path / "out")
    mask, (_, _, places) = load_nifti(tmp_path / "out" / "nifti" / "masks" / "01_Box.nii.gz")
    assert places[mask.any(axis=(1, 2))].tolist() == [6, 12]
    assert any("unevenly spaced" in notice for notice in result.notices)
    assert "uneven" in refused("convert", export, folder, "--grid", "ct")
