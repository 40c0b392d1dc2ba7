import json

import nibabel
import numpy as np
import pydicom
import pytest

import multi_impt
from tests.support import dicom, exports
from tests.support.outside import ROOT


def in_file(name, change):
    return lambda folder: dicom.edit(folder / "dicom" / name, change)


def mirror(plan):
    for point in plan.IonBeamSequence[0].IonControlPointSequence:  # a beam with a symmetric lattice
        point.ScanSpotPositionMap = (
            (np.reshape(point.ScanSpotPositionMap, (-1, 2)) * [-1, 1]).ravel().tolist()
        )


def raise_meterset(plan):
    beam = plan.FractionGroupSequence[0].ReferencedBeamSequence[1]
    beam.BeamMeterset = f"{beam.BeamMeterset * 1.01:.8g}"


def shift(dose):
    dose.ImagePositionPatient[1] += 1


def one_more_fraction(plan):
    plan.FractionGroupSequence[0].NumberOfFractionsPlanned += 1


def stale_bed(folder):
    """The BED of the same course given in even doses, in DICOM and NIfTI alike."""
    course = dicom.dose_values(folder / "dicom" / "RD_course.dcm")
    bed, path = course * (1 + course / 9 / 2), folder / "nifti" / "bed.nii.gz"
    dataset = pydicom.dcmread(folder / "dicom" / "RD_bed.dcm")
    dataset.PixelData = np.rint(bed / dataset.DoseGridScaling).astype("<u2").tobytes()
    dataset.save_as(folder / "dicom" / "RD_bed.dcm")
    nibabel.save(nibabel.Nifti1Image(bed.T, nibabel.load(path).affine), path)


def flip_nifti(folder):
    image = nibabel.load(folder / "nifti" / "dose.nii.gz")
    nibabel.save(
        nibabel.Nifti1Image(image.get_fdata()[:, ::-1], image.affine), image.get_filename()
    )


def cut(name):
    return lambda folder: (folder / name).write_bytes((folder / name).read_bytes()[:700])


FAULTS = {
    "mirrored spot map": (in_file("RP_plan_01.dcm", mirror), "RP_plan_01.dcm: "),
    "meterset off by 1%": (in_file("RP_plan_02.dcm", raise_meterset), "differ from the weights"),
    "shifted dose grid": (in_file("RD_plan_01.dcm", shift), "RD_plan_01.dcm lies on"),
    "wrong fraction count": (in_file("RP_plan_01.dcm", one_more_fraction), "has 6 fractions"),
    "stale BED": (stale_bed, "RD_bed.dcm differs from the plans' doses"),
    "flipped NIfTI": (flip_nifti, "nifti/dose.nii.gz differs"),
    "another patient": (
        in_file("RD_bed.dcm", lambda d: d.update({"PatientID": "X"})),
        "disagree on PatientID",
    ),
    "stray file": (
        lambda folder: dicom.write_plan(folder / "dicom" / "old.dcm", 3),
        "does not belong",
    ),
    "hollow summary": (
        lambda folder: (folder / "summary.json").write_text('{"format_version": 1}'),
        "do not fit",
    ),
    **{
        f"missing {name}": (
            lambda folder, name=name: (folder / name).unlink(),
            f"{name} is missing",
        )
        for name in (
            "dicom/CT_0003.dcm",
            "dicom/RP_plan_02.dcm",
            "dicom/RD_bed.dcm",
            "result.mat",
            "summary.json",
        )
    },
    **{
        f"truncated {name}": (cut(name), "truncated")
        for name in ("dicom/RP_plan_01.dcm", "nifti/bed.nii.gz", "result.mat")
    },
}


def test_a_sound_set_passes_and_gives_the_viewers_figures(planned, phantom, cli):
    status, printed, _ = cli("validate", planned[1], "--against", phantom)
    assert status == 0
    assert "mean BED Gy" in printed
    for seen, ours in zip(
        multi_impt.validate(planned[1]).structures, planned[0].structures, strict=True
    ):
        assert vars(seen) == pytest.approx(vars(ours), abs=1e-3)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_gives_status_1(set_copy, cli, fault):
    damage, words = FAULTS[fault]
    damage(set_copy)
    status, printed, _ = cli("validate", set_copy)
    assert status == 1
    assert words in printed


def test_another_matrix_is_noticed(planned, tmp_path, cli):
    content = exports.workspace()
    exports.matrix(content).data *= 1.002
    status, printed, _ = cli(
        "validate", planned[1], "--against", exports.save(tmp_path / "a.mat", content)
    )
    assert status == 1
    assert "differs from the dose of its spot maps by 0.20%" in printed


def test_a_name_in_the_summary_cannot_lead_outside_the_set(set_copy):
    summary = json.loads((set_copy / "summary.json").read_text())
    (set_copy / "summary.json").write_text(
        json.dumps(summary | {"masks": {"../mask.nii.gz": "Core"}})
    )
    assert "outside the set" in str(multi_impt.validate(set_copy).checks)


def test_a_folder_that_is_no_set_is_bad_input(tmp_path, cli):
    assert cli("validate", tmp_path)[0] == 2


@pytest.mark.parametrize(
    "stored", sorted((ROOT / "tests" / "released").iterdir()), ids=lambda path: path.name
)
def test_what_each_release_stored_still_opens(stored, tmp_path):
    inputs, out = sorted(stored.glob("*.mat")), stored / "out"
    checked, summary = (
        multi_impt.validate(out, inputs),
        json.loads((out / "summary.json").read_text()),
    )
    assert (checked.ok, checked.verdict) == (True, summary["verdict"])
    for number, protocol in enumerate([None, out / "protocol.toml"]):
        again = multi_impt.convert([*inputs, out / "result.mat"], tmp_path / str(number), protocol)
        for goal, then in zip(again.goals, summary["goals"], strict=True):
            assert (goal.kind, goal.asked) == (then["kind"], pytest.approx(then["asked"]))
            if goal.reached != pytest.approx(then["reached"], abs=0.005 * goal.asked):
                # These formats judged at voxel centres, and format 2 only interpolated.
                assert summary["format_version"] in (2, 3)
                assert f"{goal.structure} {goal.quantity} is" in again.notices[-1]
