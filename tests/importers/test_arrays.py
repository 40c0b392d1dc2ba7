"""A patient as arrays, as NIfTI files, and as OpenKBP's CSV files."""

import sys

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
from hypothesis import given, settings
from hypothesis import strategies as st

import multi_impt
from tests.support import patients
from tests.support.outside import run

SPACING, ORIGIN = np.array([3.0, 4.0, 5.0]), np.array([-50.0, -30.0, 10.0])
X, Y, Z = (ORIGIN + SPACING * np.indices((14, 26, 36))[::-1].transpose(1, 2, 3, 0)).transpose(
    3, 0, 1, 2
)
BODY = (abs(X) < 44) & (Y > -20) & (Y < 60)
CT = np.where(BODY, np.where((X > 25) & (abs(Y - 30) < 9), 400, 0), -1000).astype(np.int16)
MASKS = {
    "Target": (abs(X - 12) < 10) & (abs(Y - 30) < 10) & (abs(Z - 50) < 11),
    "Cord": (abs(X + 11) < 7) & (abs(Y - 42) < 7),
    "Body": BODY,
}
PROTOCOL = patients.TARGET + '[[spare]]\nstructure = "Cord"\n[[plan]]\ngantry = [0, 90]\n'


def write(path, values, orientation="LPS", origin=ORIGIN, spacing=SPACING):
    """By ITK, whose world is LPS, as DICOM's is."""
    image = SimpleITK.GetImageFromArray(values.astype(np.int16))
    image.SetSpacing(list(spacing))
    image.SetOrigin(list(origin))
    path.parent.mkdir(parents=True, exist_ok=True)
    SimpleITK.WriteImage(SimpleITK.DICOMOrient(image, orientation), path)


@pytest.fixture
def folder(tmp_path):
    for name, values in {"ct": CT, **MASKS}.items():
        write(tmp_path / "patient" / f"{name}.nii.gz", values)
    return tmp_path / "patient"


@pytest.fixture(scope="module")
def from_arrays(tmp_path_factory):
    case = multi_impt.Case.from_arrays(CT, SPACING, MASKS, origin_mm=ORIGIN, targets=["Target"])
    result, out = multi_impt.optimise(case, PROTOCOL), tmp_path_factory.mktemp("arrays") / "out"
    result.save(out)
    return result, out


def test_the_export_is_whole_marked_and_has_its_dose_on_the_off_centre_target(from_arrays):
    result, out = from_arrays
    assert result.goals_met
    assert multi_impt.validate(out).ok
    image = pydicom.dcmread(out / "dicom" / "CT_0001.dcm")
    assert "from arrays" in image.StudyDescription
    assert "from arrays" in image.SeriesDescription
    dose = SimpleITK.ReadImage(out / "dicom" / "RD_plan_01.dcm", SimpleITK.sitkFloat32)
    values = SimpleITK.GetArrayFromImage(dose)
    middle = np.argwhere(values > 0.9 * values.max()).mean(axis=0)[::-1]
    expected = [axis[MASKS["Target"]].mean() for axis in (X, Y, Z)]
    assert dose.TransformContinuousIndexToPhysicalPoint(middle) == pytest.approx(expected, abs=1.5)


def test_dicom_plastimatchs_nifti_and_arrays_give_the_same_figures(from_arrays, tmp_path):
    result, out = from_arrays
    (dicom := tmp_path / "dicom").mkdir()
    for path in [*out.glob("dicom/CT_*"), out / "dicom" / "RS.dcm"]:
        (dicom / path.name).write_bytes(path.read_bytes())
    nifti = tmp_path / "nifti"
    masks = "--output-prefix", nifti / "masks", "--prefix-format", "nii.gz"
    run("plastimatch", "convert", "--input", dicom, "--output-img", nifti / "image.nii.gz", *masks)
    for patient in dicom, nifti:
        figures = {
            f.structure: f
            for f in multi_impt.optimise(multi_impt.load(patient), PROTOCOL).structures
        }
        for expected in result.structures:
            for name in "volume_cc", "mean_dose", "d95_dose", "d2_dose":
                value = getattr(figures[expected.structure], name)
                assert value == pytest.approx(getattr(expected, name), rel=0.01, abs=0.02)


@settings(max_examples=15)
@given(*[st.permutations(["LR", "PA", "SI"])] * 2, st.lists(st.booleans(), min_size=6, max_size=6))
def test_any_order_and_direction_of_axes_gives_the_same_patient(
    tmp_path_factory, first, second, flips
):
    letters = "".join(pair[flip] for pair, flip in zip(first + second, flips, strict=True))
    folder = tmp_path_factory.mktemp("turned")
    write(folder / "ct.nii", CT, letters[:3])
    write(folder / "P_0_RTSTRUCT_Target.nii.gz", 255 * MASKS["Target"], letters[3:])
    anatomy = multi_impt.load(folder).anatomy
    assert np.array_equal(anatomy.ct.hu, CT)
    assert anatomy.ct.grid.points_mm(np.array([0]))[0] == pytest.approx(ORIGIN)
    assert np.array_equal(anatomy.find("Target")[0].mask(anatomy.ct.grid), MASKS["Target"])


def test_roles_come_from_names_and_a_finer_mask_is_resampled(folder):
    finer = MASKS["Cord"].repeat(3, 0).repeat(3, 1).repeat(3, 2)
    write(folder / "Cord.nii.gz", finer, origin=ORIGIN - SPACING / 3, spacing=SPACING / 3)
    write(folder / "dose.nii.gz", X)
    case = multi_impt.load(folder)
    roles = {structure.name: structure.role for structure in case.anatomy.structures}
    assert roles == {"Target": "target", "Cord": "organ", "Body": "body"}
    assert np.array_equal(case.anatomy.find("Cord")[0].mask(case.ct_grid), MASKS["Cord"])
    assert "dose.nii.gz" in case.notices[0]
    assert not multi_impt.inspect(folder)["missing"]


def with_header(path, sform, qform):
    image = nibabel.Nifti1Image(CT.T, None)
    image.set_sform(sform, int(sform is not None))
    image.set_qform(qform, int(qform is not None))
    nibabel.save(image, path)


TILTED = nibabel.affines.from_matvec(3 * nibabel.eulerangles.euler2mat(x=0.1))
FAULTS = {
    "Cord.nii.gz lies on another grid": lambda f: write(
        f / "Cord.nii.gz", BODY, origin=ORIGIN + 70
    ),
    '"Target", which is empty': lambda f: write(f / "Target.nii.gz", 0 * BODY),
    "ct.nii.gz is not in Hounsfield": lambda f: write(f / "ct.nii.gz", CT + 1024),
    "ct.nii.gz is oblique": lambda f: with_header(f / "ct.nii.gz", TILTED, None),
    "left and right are unknown": lambda f: with_header(f / "ct.nii.gz", None, None),
    "mirror each other": lambda f: with_header(f / "ct.nii.gz", np.eye(4), np.diag([-1, 1, 1, 1])),
    "cannot be read as NIfTI": lambda f: (f / "ct.nii.gz").write_bytes(b"\x1f\x8b no"),
    "masks, but no CT": lambda f: (f / "ct.nii.gz").unlink(),
    "could be the CT": lambda f: write(f / "ct_2.nii.gz", CT),
    'both "Cord"': lambda f: write(f / "old" / "Cord.nii", BODY),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_file_is_refused_by_name(folder, refused, message):
    FAULTS[message](folder)
    (folder / "goals.toml").write_text(PROTOCOL)
    assert message in refused("plan", folder, "-p", folder / "goals.toml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"structures": {"Target": BODY.T}}, "Both are indexed"),
        ({"structures": {"Target": 0 * BODY}}, '"Target" is empty'),
        ({"structures": {"Target": CT}}, "several values"),
        ({"targets": ["Targte"]}, 'Did you mean "Target"'),
        ({"ct": (CT + 1000) / 1400}, "not in Hounsfield"),
        ({"ct": np.where(BODY, np.nan, CT)}, "NaN"),
        ({"ct": CT[0]}, "several slices"),
        ({"spacing_mm": SPACING / 1000}, "Give lengths in mm"),
        ({"spacing_mm": 3}, "three numbers"),
    ],
)
def test_faulty_arrays_are_refused(change, message):
    arguments = {"ct": CT, "spacing_mm": SPACING, "structures": MASKS, "targets": ["Target"]}
    with pytest.raises(multi_impt.InputError, match=message):
        multi_impt.Case.from_arrays(**arguments | change)


def test_an_open_kbp_folder_is_the_patient_that_the_reference_tool_makes(shared, tmp_path, refused):
    folder, cubes = tmp_path / "pt_0", np.zeros((2, 128, 128, 128))
    cubes[0, 40:66, 50:86, 60:74] = (CT + 1024).transpose(1, 2, 0) * BODY.transpose(1, 2, 0)
    cubes[1, 40:66, 50:86, 60:74] = MASKS["Target"].transpose(1, 2, 0)
    folder.mkdir()
    (folder / "voxel_dimensions.csv").write_text("4.0e+00\n3.0e+00\n2.5e+00\n")
    for name, cube in ("ct", cubes[0]), ("dose", cubes[0]), ("PTV70", cubes[1]):
        rows = (f"{k},{'' if 'PTV' in name else cube.flat[k]}\n" for k in np.flatnonzero(cube))
        (folder / f"{name}.csv").write_text(",data\n" + "".join(rows))
    run(sys.executable, shared / "tools" / "open_kbp.py", folder, tmp_path / "pt_0.mat")

    def around_target(anatomy):
        """The bone's place, seen from the target."""
        grid = anatomy.ct.grid
        bone, target = anatomy.ct.hu == 400, anatomy.find("PTV70")[0].mask(grid)
        middles = [grid.points_mm(np.flatnonzero(mask)).mean(axis=0) for mask in (bone, target)]
        return *(middles[0] - middles[1]), *grid.spacing_mm, bone.sum(), target.sum()

    ours, theirs = (multi_impt.load(path).anatomy for path in (folder, tmp_path / "pt_0.mat"))
    assert around_target(ours) == pytest.approx(around_target(theirs))
    assert [structure.name for structure in ours.structures] == ["PTV70"]
    (folder / "PTV70.csv").write_text(",data\n-4,\n")
    assert "PTV70.csv: its first column" in refused("plan", folder)
