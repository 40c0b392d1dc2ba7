"""Planning on top of earlier dose."""

import json
import shutil

import numpy as np
import pytest
from pydicom import uid

import multi_impt
from tests.support import dicom, exports
from tests.support.outside import load_nifti, run

TARGET = (
    exports.ON_DOSE_GRID
    + 'fractions = 9\n[[target]]\nstructure = "Target"\ndose_per_fraction = 2\n'
)
CORD = '[[limit]]\nstructure = "Core"\nkind = "max"\nbed = 22\n'


def photons(folder, dose, fractions=10, reach=80, **attributes):
    beam = dicom.item(BeamNumber=1, RadiationType="PHOTON")
    uids = [dicom.write_plan(folder / "Then.dcm", fractions, BeamSequence=[beam])]
    dicom.write_dose(folder / "RD.dcm", dose, uids, start=-reach, end=reach, **attributes)
    return folder


def left_half(x, y, z):
    """10 Gy in 10 fractions, which is a BED of 15 Gy."""
    return 10 / (1 + np.exp(-x / 1.5))


def nifti(out, name):
    return load_nifti(next((out / "nifti").rglob(f"*{name}.nii.gz")))[0]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Two beams, one of which must cross the core."""
    folder, content = tmp_path_factory.mktemp("case"), exports.workspace((0, 90, 180, 270))
    dicom.write_ct_of(folder / "ct", content)
    exports.save(folder / "a.mat", content)
    return folder


@pytest.fixture(scope="module")
def again(case, tmp_path_factory):
    folder = tmp_path_factory.mktemp("again")
    text = TARGET + CORD.replace("22", "17") + "[[plan]]\ngantry = [90, 180, 270]\n"
    protocol, earlier = exports.protocol(folder, text), photons(folder / "then", left_half)
    result = multi_impt.plan(case, folder / "out", protocol, earlier=earlier)
    return result, folder / "out", multi_impt.plan(case, folder / "unaware", protocol)


def test_the_half_that_had_photons_is_spared(again):
    result, out, unaware = again
    core, x = (
        nifti(out, "Core") > 0,
        result.case.dose_grid.x + np.zeros(result.plans[0].physical_dose.shape),
    )
    then = dicom.bed_of(left_half(x, 0, 0), 10)
    new, careless = (
        dicom.bed_of(dicom.dose_values(folder / "dicom" / "RD_plan_01.dcm"), 9)
        for folder in (out, out.with_name("unaware"))
    )
    assert result.goals_met
    assert unaware.goals_met
    assert (then + new)[core].max() <= 17 * 1.005 < 0.9 * (then + careless)[core].max()
    assert new[core & (x > 0)].max() < 0.6 * new[core & (x < 0)].max()
    total = dicom.dose_values(out / "dicom" / "RD_total_bed.dcm")
    assert total[core] == pytest.approx((then + new)[core], abs=0.25)
    assert dicom.dose_values(out / "dicom" / "RD_bed.dcm") == pytest.approx(new, abs=0.02)


def test_every_output_has_the_parts_and_the_assumption(again):
    result, out, _ = again
    (goal,) = (goal for goal in result.goals if goal.structure == "Core")
    (core,) = (figures for figures in result.totals if figures.structure == "Core")
    assert (goal.quantity, goal.reached) == ("total max BED", pytest.approx(core.max_total_bed))
    assert 12 < goal.earlier_bed <= core.max_earlier_bed < 15
    assert core.mean_earlier_bed + core.mean_new_bed == pytest.approx(core.mean_total_bed)
    for name in "summary.json", "report.html", "protocol.toml", "dicom/RD_total_bed.dcm":
        assert "no recovery" in (out / name).read_text("latin-1").replace("\n# ", " "), name
    for path in (out / "dicom").glob("RD_*_*"):
        assert "Error" not in run("dciodvfy", path).stderr


def test_a_set_keeps_its_earlier_dose_and_validate_checks_the_sum(again, case, tmp_path, refused):
    result, out, _ = again
    assert multi_impt.validate(out, case).ok
    converted = multi_impt.convert([case, out / "result.mat"], tmp_path / "converted")
    assert [g.reached for g in converted.goals] == pytest.approx([g.reached for g in result.goals])
    assert "Add --earlier" in refused("plan", case, "-p", out / "protocol.toml")
    copy = shutil.copytree(out, tmp_path / "copy")
    shutil.copy(copy / "nifti" / "bed.nii.gz", copy / "nifti" / "total_bed.nii.gz")
    assert multi_impt.validate(copy).checks["total BED is the earlier plus the new"]


@pytest.mark.parametrize("errors", ["", "[robustness]\nsetup_mm = 1\nrange_percent = 1\n"])
def test_a_replan_after_12_of_30_fractions_keeps_the_first_limits(phantom, tmp_path, cli, errors):
    limits = CORD.replace("22", "30" if errors else "12")
    limits += '[[limit]]\nstructure = "Body"\nkind = "mean"\neqd2 = 9\n'
    first, second, summed = (tmp_path / name for name in ("first", "second", "summed"))
    for out, count, more in (first, 30, []), (second, 18, ["--earlier", first, "--delivered", 12]):
        protocol = exports.protocol(tmp_path, TARGET.replace("9", str(count)) + limits + errors)
        status, printed, _ = cli("plan", phantom, "-p", protocol, "-o", out, *more)
        assert status == 0, printed
    summary = json.loads((second / "summary.json").read_text())
    assert [plan["fractions"] for plan in summary["earlier"]["plans"]] == [6, 6]
    assert [g["asked"] for g in summary["goals"] if g["kind"] == "mean"] == [18]
    both = multi_impt.bed(
        [first, second],
        summed,
        exports.protocol(tmp_path, exports.ON_DOSE_GRID),
        delivered={"first": 12},
    )
    assert both.bed == pytest.approx(nifti(second, "total_bed"), rel=0.005, abs=0.01)
    for theirs, ours in zip(both.structures, summary["metrics"]["totals"], strict=True):
        assert theirs.max_bed == pytest.approx(ours["max_total_bed"], rel=0.005)


def test_recovery_discounts_only_its_structure(again, case, tmp_path):
    out = again[1]
    text = TARGET + CORD + "[earlier.recovery]\ncore = 40\n"
    result = multi_impt.convert(
        [case, out / "result.mat"], tmp_path / "out", exports.protocol(tmp_path, text)
    )
    kept = np.where(nifti(out, "Core") > 0, 0.6, 1)
    assert nifti(tmp_path / "out", "earlier_bed") == pytest.approx(kept * nifti(out, "earlier_bed"))
    before, after = (plan_set.totals[1].max_earlier_bed for plan_set in (again[0], result))
    assert after == pytest.approx(0.6 * before)
    assert "recovery of Core 40%" in result.verdict
    assert multi_impt.validate(tmp_path / "out").ok


@pytest.mark.parametrize(
    ("text", "reach", "words"),
    [
        (
            CORD.replace("22", "10"),
            80,
            "it gave 14.8 Gy, which is 4.8 over the 10 allowed, and is highest at (6,",
        ),
        (CORD, 8, 'does not cover 40% of "Core"'),
        (CORD + "[earlier]\nbeyond_grid_bed = 30", 8, "used up"),
        (CORD.replace("bed", "dose"), 80, "Give bed, or eqd2"),
        (CORD + "[earlier.recovery]\nCore = 120", 80, "up to 100"),
    ],
)
def test_what_cannot_be_planned_is_named_first(case, tmp_path, refused, text, reach, words):
    earlier = photons(tmp_path / "then", left_half, reach=reach)
    protocol = exports.protocol(tmp_path, TARGET + text)
    assert words in refused("plan", case, "-p", protocol, "--earlier", earlier)


def test_another_patients_dose_is_refused(case, tmp_path, refused):
    earlier = photons(tmp_path / "then", left_half, PatientID="P2")
    dicom.edit(earlier / "Then.dcm", lambda plan: plan.update({"PatientID": "P2"}))
    assert "patient ID" in refused("plan", case, "--earlier", earlier)
    assert "--earlier" in refused("plan", case, "--delivered", "Then=3")


def test_init_gives_a_protocol_that_plans_on_top(case, tmp_path):
    earlier = photons(tmp_path / "then", dicom.flat(6))
    text = multi_impt.init(case, earlier=earlier, delivered={"Then": 5})
    assert "[earlier.recovery]" in text
    assert "\ndose =" not in text
    result = multi_impt.plan(
        case,
        tmp_path / "out",
        exports.protocol(tmp_path, exports.on_dose_grid(text)),
        earlier=earlier,
        delivered={"Then": 5},
    )
    assert result.totals[1].mean_earlier_bed == pytest.approx(dicom.bed_of(3, 5))


def blob(x, y, z):
    return 40 * np.exp(-((x - 10) ** 2 / 900 + (y + 5) ** 2 / 2000 + z**2 / 1400))


@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_registered_dose_lies_where_simpleitk_puts_it(again, case, tmp_path, is_reversed):
    import SimpleITK

    turn = SimpleITK.Euler3DTransform((0, 0, 0), 0.1, -0.2, 0.5, (7, -12, 4))  # from now to then
    rotation, shift = np.eye(4), np.eye(4)
    rotation[:3, :3], shift[:3, 3] = np.reshape(turn.GetMatrix(), (3, 3)), turn.GetTranslation()
    earlier = photons(tmp_path / "then", blob, step=2.0, reach=110, FrameOfReferenceUID="1.9")
    axis = np.arange(-80, 80.0, 8)
    hu = np.zeros((20, 20, 20))
    dicom.write_ct(earlier / "ct", hu, axis, axis, axis, FrameOfReferenceUID="1.9")
    if is_reversed:
        dicom.write_registration(earlier / "REG", dicom.FRAME, "1.9", rotation, shift)
    else:
        dicom.write_registration(
            earlier / "REG", "1.9", dicom.FRAME, np.linalg.inv(shift @ rotation)
        )
    protocol = exports.protocol(tmp_path, TARGET)
    inputs, out = [case, again[1] / "result.mat"], tmp_path / "out"
    multi_impt.convert(inputs, out, protocol, earlier=earlier)
    both = multi_impt.bed([earlier, again[1]], tmp_path / "bed")

    image = SimpleITK.GetImageFromArray(dicom.dose_values(earlier / "RD.dcm"))
    image.SetOrigin([-110] * 3), image.SetSpacing([2] * 3)
    for folder, name, to_bed in (
        (out, "earlier_bed", True),
        (tmp_path / "bed", "plan_01_fraction_dose", False),
    ):
        ours = SimpleITK.ReadImage(str(folder / "nifti" / f"{name}.nii.gz"))
        moved = SimpleITK.GetArrayFromImage(SimpleITK.Resample(image, ours, turn))
        expected = dicom.bed_of(moved, 10) if to_bed else moved / 10
        assert SimpleITK.GetArrayFromImage(ours)[moved > 4] == pytest.approx(
            expected[moved > 4], rel=0.01
        )
    assert dicom.says(both, "registered by")
    assert "show-earlierCt" in (out / "report.html").read_text()
    assert multi_impt.validate(out, case).ok


@pytest.mark.parametrize("command", ["plan", "bed"])
@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("none", "Add the rigid Spatial Registration"),
        ("deformable", "is a Deformable Spatial Registration"),
        ("scaled", "scales, shears or mirrors"),
        ("two", "differently"),
    ],
)
def test_a_frame_that_cannot_be_joined_is_refused(
    again, case, tmp_path, refused, command, kind, words
):
    earlier = photons(tmp_path / "then", blob, FrameOfReferenceUID="1.9")
    shift = np.eye(4) + np.eye(4, k=3)
    for number, matrix in enumerate(
        {"scaled": [np.diag([1.1, 1, 1, 1])], "two": [np.eye(4), shift]}.get(kind, [])
    ):
        dicom.write_registration(earlier / f"REG{number}", "1.9", dicom.FRAME, matrix)
    if kind == "deformable":
        dicom.write(
            earlier / "REG",
            uid.DeformableSpatialRegistrationStorage,
            FrameOfReferenceUID=dicom.FRAME,
            DeformableRegistrationSequence=[dicom.item(SourceFrameOfReferenceUID="1.9")],
        )
    inputs = [case, "--earlier", earlier] if command == "plan" else [again[1], earlier]
    assert words in refused(command, *inputs)
