import json
import shutil
import warnings
from dataclasses import astuple

import numpy as np
import pydicom
import pytest

import multi_impt
from importers.dicom.file import open_dicom
from tests.support import dicom, exports
from tests.support.dicom import flat, write_dose, write_plan
from tests.support.outside import ROOT, conformance_errors, plastimatch_dose


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "in"


@pytest.fixture
def bed(folder, tmp_path):
    return lambda **options: multi_impt.bed(folder, tmp_path / "out", force=True, **options)


def test_the_raystation_dose(data, tmp_path, cli):
    source, out = data / "dicom" / "raystation_plan", tmp_path / "out"
    status, printed, _ = cli("bed", source, "--alpha-beta", "3", "--rbe", "1.1", "-o", out)
    assert status == 0
    assert "not applied again" in printed
    dose, places = plastimatch_dose(next(source.glob("RD*")), tmp_path)
    written, written_places = plastimatch_dose(out / "dicom" / "RD_bed.dcm", tmp_path)
    assert np.abs(written - dose * (1 + dose / 3)).max() < 1e-4
    assert all(np.allclose(a, b, atol=1e-3) for a, b in zip(places, written_places, strict=True))
    (out / "dicom" / "RP_01.dcm").unlink()  # RayStation's own file
    assert conformance_errors(out / "dicom") == []


@pytest.mark.parametrize("per_fraction", [False, True])
def test_our_own_set_gives_its_own_bed(phantom, planned, tmp_path, per_fraction):
    protocol = exports.protocol(
        tmp_path, "[biology]\nrbe = 1.1\nrbe_quadratic = 1\nalpha_beta = 3\n"
    )
    multi_impt.convert(
        [phantom, planned[1] / "result.mat"], tmp_path / "set", protocol, per_fraction=per_fraction
    )
    result = multi_impt.bed(tmp_path / "set", tmp_path / "out", protocol)
    assert sum(count for _, count in result.plans) == 9
    assert np.allclose(
        result.bed, dicom.dose_values(tmp_path / "set" / "dicom" / "RD_bed.dcm"), atol=2e-3
    )


def test_two_courses_on_differing_grids(folder, bed):
    write_dose(folder / "a", lambda x, y, z: 50 + x + 2 * y - z, [write_plan(folder / "first", 25)])
    write_dose(
        folder / "b",
        lambda x, y, z: 12 + x / 2,
        [write_plan(folder / "boost", 3)],
        step=2.5,
        start=-5.0,
    )
    result = bed(alpha_beta=3)
    z, y, x = np.meshgrid(*result.grid.axes, indexing="ij")
    first, boost = 50 + x + 2 * y - z, (12 + x / 2) * (np.minimum(np.minimum(x, y), z) >= -5)
    expected = first * (1 + first / 25 / 3) + boost * (1 + boost / 3 / 3)
    assert result.grid.shape == (9, 9, 9)
    assert np.allclose(result.bed, expected, rtol=1e-4)
    assert np.allclose(result.eqd2, expected / (1 + 2 / 3), rtol=1e-4)


def test_beam_doses_are_summed_before_squaring_and_never_counted_twice(folder, bed):
    plan = write_plan(folder / "plan", 10, beams=(1, 2))
    write_dose(folder / "beam1", flat(8), [plan], "BEAM", beam=1)
    with pytest.raises(multi_impt.InputError, match=r"no dose of beam\(s\) \[2\]"):
        bed()
    write_dose(folder / "beam2", flat(12), [plan], "BEAM", beam=2)
    assert bed().bed == pytest.approx(40)
    whole = write_dose(folder / "whole", flat(20), [plan])
    (folder / "copy").write_bytes(whole.read_bytes())
    assert bed().bed == pytest.approx(40)
    write_dose(folder / "recomputed", flat(21), [plan])
    with pytest.raises(multi_impt.InputError, match="may overlap"):
        bed()


def test_rbe_is_applied_once(folder, bed):
    plan = write_plan(folder / "plan", 10)
    write_dose(folder / "physical", flat(20), [plan])
    assert bed(rbe=1.1).bed == pytest.approx(22 * 2.1)
    write_dose(folder / "effective", flat(22), [plan], DoseType="EFFECTIVE")
    assert bed(rbe=1.1).bed == pytest.approx(22 * 2.1)


def test_a_session_dose_is_one_fraction(folder, bed):
    write_dose(folder / "dose", flat(2), [write_plan(folder / "plan", 10)], "FRACTION_SESSION")
    assert bed().bed == pytest.approx(40)


def test_fractions_from_the_options(folder, tmp_path, cli, refused):
    write_dose(folder / "a.dcm", flat(20), ["1.2.3.9"])
    write_dose(folder / "b.dcm", flat(20), [write_plan(folder / "plan", 10)])
    assert "--fractions a.dcm=N" in refused("bed", folder)
    assert "no dose file or plan label" in refused("bed", folder, "--fractions", "c.dcm=5")
    assert "not a whole number" in refused("bed", folder, "--fractions", "2.5")
    for options, expected in ((["5"], 60 + 40), (["5", "--fractions", "plan=20"], 60 + 30)):
        assert (
            cli("bed", folder, "--fractions", *options, "-o", tmp_path / "out", "--force")[0] == 0
        )
        assert dicom.dose_values(tmp_path / "out" / "dicom" / "RD_bed.dcm") == pytest.approx(
            expected, rel=1e-4
        )


def test_alpha_beta_by_structure(folder, bed):
    write_dose(folder / "dose", flat(20), [write_plan(folder / "plan", 10)])
    dicom.write_structures(folder / "rs", {"Tumour": [(z, dicom.square(3)) for z in (-2, 2)]})
    result = bed(structure_alpha_beta={"tumour": 10})
    assert result.structures[0].mean_bed == pytest.approx(24)
    assert np.sum(np.isclose(result.bed, 24)) == 8
    assert result.bed.max() == pytest.approx(40)
    with pytest.raises(multi_impt.InputError, match='Did you mean "Tumour"'):
        bed(structure_alpha_beta={"Tumor": 10})


@pytest.mark.parametrize("layout", ["absolute", "descending", "feet first"])
def test_frame_offsets_in_every_form(folder, bed, layout):
    path = write_dose(
        folder / "dose", lambda x, y, z: 30 + x + 2 * z, [write_plan(folder / "plan", 10)]
    )
    expected = bed().bed
    dose = pydicom.dcmread(path)
    if layout == "absolute":
        dose.GridFrameOffsetVector = [offset - 10 for offset in dose.GridFrameOffsetVector]
    elif layout == "descending":
        dose.PixelData, dose.ImagePositionPatient = dose.pixel_array[::-1].tobytes(), [-10, -10, 10]
        dose.GridFrameOffsetVector = [-offset for offset in dose.GridFrameOffsetVector]
    else:
        dose.PixelData, dose.ImagePositionPatient = (
            dose.pixel_array[::-1, :, ::-1].tobytes(),
            [10, -10, 10],
        )
        dose.ImageOrientationPatient = [-1, 0, 0, 0, 1, 0]
    dose.save_as(path)
    result = bed()
    assert np.array_equal(result.bed, expected)
    assert (result.grid.x[0], result.grid.z[0]) == (-10, -10)


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"DoseUnits": "RELATIVE"}, "in Gy"),
        ({"FrameOfReferenceUID": "1.9"}, "frame of reference"),
        ({"DoseSummationType": "MULTI_PLAN"}, "sums several plans"),
        ({"DoseSummationType": "CONTROL_POINT"}, "cannot be used"),
        ({"NumberOfFrames": 10**6}, "above the limit"),
    ],
)
def test_doses_that_cannot_be_added_are_refused(folder, refused, attributes, words):
    write_dose(folder / "a", flat(20), [write_plan(folder / "first", 10)])
    write_dose(folder / "b", flat(20), [write_plan(folder / "second", 10)], **attributes)
    assert words in refused("bed", folder)


def test_a_structure_beyond_the_dose_grid_is_pointed_out(folder, bed):
    write_dose(folder / "dose", flat(20), [write_plan(folder / "plan", 10)])
    contours = {
        name: [(z, dicom.square(3)) for z in range(-2, end, 4)]
        for name, end in (("Short", 6), ("Long", 40))
    }
    dicom.write_structures(folder / "rs", contours)
    assert [notice[:6] for notice in bed().notices if "beyond the dose grid" in notice] == [
        '"Long"'
    ]


def test_a_set_of_format_1_gives_its_own_bed(tmp_path):
    old = shutil.copytree(ROOT / "tests" / "released" / "format-1" / "out", tmp_path / "old")
    result = multi_impt.bed(old, tmp_path / "out", old / "protocol.toml")
    assert np.allclose(result.bed, dicom.dose_values(old / "dicom" / "RD_bed.dcm"), atol=5e-3)
    stored = json.loads((old / "summary.json").read_text())["metrics"]["structures"]
    assert [astuple(figures)[1:7] for figures in result.structures] == [
        pytest.approx(tuple(record.values())[1:], rel=1e-3) for record in stored
    ]


def test_our_own_set_gives_its_own_figures(planned, tmp_path):
    plan_set, out = planned
    result = multi_impt.bed(out, tmp_path / "out", out / "protocol.toml")
    assert [astuple(figures)[1:] for figures in result.structures] == [
        pytest.approx(astuple(figures)[1:], rel=1e-3) for figures in plan_set.structures
    ]


def test_figures_are_taken_in_the_whole_structure_from_each_fractions_dose(folder, bed, tmp_path):
    def dose(x, y, z):
        return 40 - (x**2 + y**2) / 10 + z

    write_dose(folder / "dose", dose, [write_plan(folder / "plan", 10)])
    axis = np.arange(-11.0, 12, 2)
    dicom.write_ct(folder / "ct", np.zeros((12, 12, 12)), axis, axis, axis)
    dicom.write_structures(folder / "rs", {"Box": [(z, dicom.square(4)) for z in axis[4:8]]})
    inside = dose(*np.meshgrid(*[np.arange(-3.95, 4, 0.1)] * 3))
    expected = inside * (1 + inside / 10 / 3)
    result = bed(structure_alpha_beta={"Box": 3}, grid="ct")
    (box,) = result.structures
    assert (box.volume_cc, box.mean_bed, box.max_bed) == pytest.approx(
        (0.512, expected.mean(), expected.max()), rel=2e-3
    )
    centres = dose(*np.meshgrid(*[axis[4:8]] * 3)).transpose(2, 0, 1)
    assert result.bed[4:8, 4:8, 4:8] == pytest.approx(centres * (1 + centres / 30), rel=1e-3)
    for line in ('judge_on = "dose_grid"', "format_version = 1"):
        (box,) = bed(protocol=exports.protocol(tmp_path, line)).structures
        assert box.max_dose == pytest.approx(dose(2, 2, 2), rel=1e-4)


@pytest.mark.parametrize(("half", "planes"), [(0.8, 3), (0.3, 2), (1.5, 1)])
def test_a_structure_between_the_voxel_centres_is_measured(folder, bed, half, planes):
    write_dose(folder / "dose", flat(60), [write_plan(folder / "plan", 30)], step=2.5)
    slices = np.arange(-5, 5.1, 2.5)
    lens = [(z, dicom.square(half, x=1.25, y=3.75)) for z in slices[:planes]]
    dicom.write_structures(
        folder / "rs", {"CTV": [(z, dicom.square(6)) for z in slices], "Lens": lens}
    )
    lens = bed().structures[1]
    assert lens.mean_bed == pytest.approx(120)
    assert lens.volume_cc == pytest.approx(4 * half**2 * 2.5 * planes / 1000, rel=0.25)


def test_structures_without_figures_are_named(folder, bed):
    write_dose(folder / "dose", flat(20), [write_plan(folder / "plan", 10)])
    far = [(z, dicom.square(3, x=80)) for z in (-2, 2)]
    dicom.write_structures(folder / "rs", {"Far": far, "Undrawn": []})
    assert bed().notices[-2:] == (
        'Outside the dose grid, and so without figures: "Far".',
        'Enclosing no volume, and so without figures: "Undrawn".',
    )


def test_a_protocols_derived_structures_are_measured(folder, bed, tmp_path):
    write_dose(folder / "dose", flat(20), [write_plan(folder / "plan", 10)], step=1.0)
    boxes = {
        name: [(z, dicom.square(half)) for z in range(-4, 5)]
        for name, half in (("A", 4.5), ("B", 1.5))
    }
    dicom.write_structures(folder / "rs", boxes)
    text = '[[structure]]\nname = "Rim"\nunion = ["A"]\nsubtract = ["B"]'
    rim = bed(
        protocol=exports.protocol(tmp_path, text), structure_alpha_beta={"Rim": 10}
    ).structures[2]
    assert (rim.structure, rim.volume_cc, rim.mean_bed) == (
        "Rim",
        pytest.approx(0.648),
        pytest.approx(24),
    )
    assert (tmp_path / "out" / "nifti" / "masks" / "03_Rim.nii.gz").exists()


def test_a_variable_rbe_is_refused(folder, refused, tmp_path):
    write_dose(folder / "dose", flat(20), [write_plan(folder / "plan", 10)])
    protocol = exports.protocol(tmp_path, '[biology]\nrbe_model = "mcnamara"')
    assert "needs the LET" in refused("bed", folder, "-p", protocol)


def test_bed_can_go_to_a_folder_of_its_own(folder, bed, tmp_path):
    write_dose(folder / "dose", flat(20), [write_plan(folder / "plan", 10)])
    bed(separate_bed=True)
    written = {str(p.relative_to(tmp_path / "out")) for p in (tmp_path / "out").glob("*/RD_*")}
    assert written == {"dicom/RD_course.dcm", "dicom_bed/RD_bed.dcm", "dicom_bed/RD_eqd2.dcm"}


@pytest.mark.parametrize("is_declared", [True, False])
def test_the_patients_identity_is_read_whole(folder, is_declared):
    name = (
        "\u00c5ngstr\u00f6m-M\u00fcller" * 3 + "^J\u00f8rn=" + "\u5c71\u7530" * 20 + "^\u592a\u90ce"
    )
    charset = {"SpecificCharacterSet": "ISO_IR 192"} if is_declared else {}
    with warnings.catch_warnings(action="ignore"):
        write_dose(folder / "dose", flat(20), [], PatientName=name.encode(), **charset)
    assert open_dicom(folder / "dose").identity.patient_name == name


def test_what_a_dose_leaves_out_of_the_identity_comes_from_the_ct(folder, bed, tmp_path):
    write_dose(folder / "dose", flat(20), [write_plan(folder / "plan", 10)], FrameOfReferenceUID="")
    axis = np.arange(3.0)
    issuer = {"SpecificCharacterSet": "ISO_IR 100", "IssuerOfPatientID": "H\u00f4pital Nord"}
    dicom.write_ct(folder / "ct", np.zeros((3, 3, 3)), axis, axis, axis, **issuer)
    bed()
    written = pydicom.dcmread(tmp_path / "out" / "dicom" / "RD_bed.dcm")
    assert (written.FrameOfReferenceUID, written.IssuerOfPatientID) == (
        dicom.FRAME,
        "H\u00f4pital Nord",
    )
