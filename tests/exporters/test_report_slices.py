"""The report's slice viewer, in a real browser, against the exported volumes."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import multi_impt
from dicom_bridge.anatomy.patient import Ct, Identity
from dicom_bridge.dose.field import Field
from dicom_bridge.geometry.grid import Grid
from exporters.report import anatomy, doses
from exporters.report.packing import packed
from tests.support import dicom, exports
from tests.support.outside import load_nifti

pytest_plugins = ["tests.support.browser"]

# Finer than the dose grid, with other steps along each axis, and on none of its points
CT_AXES = np.arange(-71.3, 72, 2.5), np.arange(-70.6, 72, 2.0), np.arange(-23.0, 24, 3.5)
BONE_MM = 41.2, -20.6, 8.5
PROTOCOL = """\
fractions = 9

[[target]]
structure = "Target"
dose_per_fraction = 2.0

[[plan]]
gantry = [45]
fractions = 6

[[plan]]
gantry = [90]
fractions = 3

[biology]
alpha_beta = 3

[biology.structure_alpha_beta]
Target = 10
Box = 1.5
"""


WITH_EVERYTHING = PROTOCOL.replace("alpha_beta = 3", 'alpha_beta = 3\nrbe_model = "mcnamara"') + (
    """
[robustness]

[[structure]]
name = "Rim"
union = ["Core", "Box"]
subtract = ["Target"]
margin_mm = 3

[[limit]]
structure = "Box"
kind = "max"
bed = 10
robust = false

[[limit]]
structure = "Core"
kind = "max"
bed = 10
"""
)
FILES = {"dose": "dose", "bed": "bed", "eqd2": "eqd2", "fraction": "plan_01_fraction_dose"}
MORE_FILES = {
    "let": "let",
    "lowestDose": "scenario_min_dose",
    "highestDose": "scenario_max_dose",
    "highestBed": "scenario_max_bed",
}


def convert(folder, position, grid, protocol):
    """Random weights from the patient's left, on a DICOM CT with a bone and a square contour."""
    content = exports.weighted((45, 90))
    content["resultGUI"]["w"] *= 20
    let = 4 - exports.points(content)[0] / 25
    content["dij"]["mLETDose"] = exports.cell(
        exports.matrix(content).multiply(let[:, None]).tocsc()
    )
    ct, (x, y, z) = content["ct"], CT_AXES
    ct["dicomInfo"]["PatientPosition"] = position
    coarse = RegularGridInterpolator(
        (ct["z"], ct["y"], ct["x"]), ct["cubeHU"][0, 0].transpose(2, 0, 1)
    )
    points = np.stack(np.meshgrid(z, y, x, indexing="ij"), axis=-1)
    hu = np.where(np.abs(points - BONE_MM[::-1]).max(axis=-1) < 4, 900, coarse(points))
    dicom.write_ct(folder / "ct", hu.round(), x, y, z, PatientPosition=position)
    box = [(height, dicom.square(11.8, x=42, y=6)) for height in z[7:11]]
    dicom.write_structures(folder / "rs.dcm", {"Box": box})
    inputs = [exports.save(folder / "a.mat", content), folder / "ct", folder / "rs.dcm"]
    return multi_impt.convert(inputs, folder / "out", exports.protocol(folder, protocol), grid=grid)


@pytest.fixture(scope="module")
def feet_first(tmp_path_factory):
    """A plan set with LET and scenarios, and its folder, which has volumes on the dose grid."""
    folder = tmp_path_factory.mktemp("slices")
    return convert(folder, "FFS", "dose", WITH_EVERYTHING), folder / "out"


@pytest.fixture
def converted(feet_first):
    return feet_first[1]


@pytest.mark.parametrize(("grid", "judge_on"), [("dose", "patient"), ("ct", "dose_grid")])
def test_values_equal_the_exported_volumes_head_first(tmp_path, opened, grid, judge_on):
    convert(tmp_path, "HFS", grid, f'judge_on = "{judge_on}"\n{PROTOCOL}')
    check_values(opened(tmp_path / "out"), tmp_path / "out", FILES)


def test_values_equal_the_exported_volumes_feet_first(converted, opened):
    check_values(opened(converted), converted, FILES | MORE_FILES)


def check_values(report, out, files):
    volumes = {key: load_nifti(out / f"nifti/{name}.nii.gz")[0] for key, name in files.items()}
    alpha_beta, axes = load_nifti(out / "nifti/alpha_beta.nii.gz")
    dosed, random = volumes["dose"] > 0.06 * volumes["dose"].max(), np.random.default_rng(0)
    # The first and last voxels of each tissue lie on its border.
    tissues = (np.argwhere(dosed & (alpha_beta == value)) for value in (1.5, 3, 10))
    voxels = [v for voxels in tissues for v in (*random.choice(voxels, 2), voxels[0], voxels[-1])]
    for k, j, i in voxels:
        point = axes[0][i], axes[1][j], axes[2][k]
        report.go_to(point)
        shown = report.values()
        for key, volume in volumes.items():
            assert shown[key] == pytest.approx([volume[k, j, i]], abs=0.007, rel=2e-4), (key, point)

    k, j, i = np.unravel_index(volumes["bed"].argmax(), dosed.shape)
    point = [axes[0][i], axes[1][j], axes[2][k]]
    report.go_to(point)
    report.page.mouse.move(*report.cross())
    assert report.text("#where") == "Under the pointer"
    assert report.point() == pytest.approx(point, abs=0.06)
    assert report.values()["bed"] == pytest.approx([volumes["bed"].max()], rel=1e-3)


def test_a_click_on_a_goal_goes_to_its_worst_point(feet_first, opened):
    plan_set, report = feet_first[0], opened(feet_first[1])
    goals = {(goal.structure, goal.kind): goal for goal in plan_set.goals}

    def follow(*key):
        goal = goals[key]
        report.page.locator(f'[data-goal="{plan_set.goals.index(goal)}"]').click()
        report.page.mouse.move(0, 0)
        assert report.point() == pytest.approx(goal.worst_mm, abs=0.01)
        assert report.large.bounding_box()["y"] < 200
        return goal, report.text(".pane .title"), report.values()

    goal, title, values = follow("Box", "max")
    assert title == "BED (McNamara)"
    assert f"max BED is {goal.reached:.2f} Gy" in report.text("#followed")
    # From the stored doses. The BED volume has another alpha/beta beside this point, outside Box.
    stored = multi_impt.open_set(feet_first[1]).course
    bed = stored.dose_and_bed(np.array([goal.worst_mm]), 1.5)[1]
    assert values["bed"] == pytest.approx(bed, rel=0.05)
    goal, title, values = follow("Target", "max_dose")
    assert title == f"One fraction of plan {goal.plan}"
    field = Field(plan_set.grid, 1.1 * plan_set.plans[goal.plan - 1].physical_dose)
    assert values["fraction"] == pytest.approx(field.at(np.array([goal.worst_mm]), False), rel=1e-3)
    assert follow("Target", "robust_coverage")[1] == "Voxel-wise min"
    goal, title, _ = follow("Core", "max")
    assert title == "Highest BED (McNamara)"
    assert goal.scenario in report.text("#followed")


def test_worst_cases_let_and_derived_structures_are_the_plan_sets(feet_first, opened):
    plan_set, report = feet_first[0], opened(feet_first[1])
    worst, text = plan_set.robustness.targets[0], report.text("#robustness")
    for part in (f"D95 {worst.d95_percent:.1f}%", worst.scenario, "estimated", "not optimised"):
        assert part in text
    assert report.page.locator("#histogram-dose .band").count() == len(plan_set.structures)
    core = next(figures for figures in plan_set.let if figures.structure == "Core")
    beds = [by_model[model] for by_model in (core.mean_bed, core.max_bed) for model in by_model]
    cells = report.page.locator("#let tr", has_text="Core").locator(".n").all_inner_texts()
    assert cells == [f"{value:.2f}" for value in (core.mean_let, *beds)]
    assert report.text("#let thead tr + tr").split() == ["Constant", "RBE", "McNamara"] * 2
    assert "Rim is derived: Core \u222a Box, less Target, grown by 3 mm." in report.text("#model")


def test_a_feet_first_patient_is_not_mirrored(converted, opened):
    report = opened(converted)
    for plane, right, down in (
        ("Axial", [1, 0, 0], [0, 1, 0]),
        ("Coronal", [1, 0, 0], [0, 0, -1]),
        ("Sagittal", [0, 1, 0], [0, 0, -1]),
    ):
        report.press(plane)
        report.go_to([0, 0, 0])
        x, y = report.cross()
        for pixels, direction in (((x + 30, y), right), ((x, y + 30), down)):
            report.page.mouse.move(*pixels)
            assert np.sign(report.point()).tolist() == direction


@pytest.mark.parametrize("plane", ["Axial", "Coronal", "Sagittal"])
def test_dose_ct_and_contours_are_drawn_where_they_are(converted, opened, plane):
    report = opened(converted)
    report.press(plane)

    def colours(point, reach=0):
        report.go_to(point)
        return np.array(report.colours_near_cross(reach))

    dose, axes = load_nifti(converted / "nifti/dose.nii.gz")
    k, j, i = np.unravel_index(dose.argmax(), dose.shape)
    report.page.get_by_label("Contours").uncheck()
    report.page.get_by_label("Isolines").uncheck()
    red, _, blue = colours([axes[0][i], axes[1][j], axes[2][k]])[0]
    assert red > blue + 40
    assert np.ptp(colours([-50, 20, 0])) == 0  # grey: beyond the beams' range

    report.page.get_by_label("Wash from").uncheck()
    assert colours(BONE_MM).min() == 255
    assert report.values()["ct"] == [900]
    assert colours(np.multiply(BONE_MM, [1, 1, -1])).max() < 120

    report.page.get_by_label("Contours").check()
    for name in ("Target", "Core", "Body", "Rim"):
        report.page.locator("aside").get_by_label(name).uncheck()
    edge = [42, 17.8, 5] if plane == "Sagittal" else [53.8, 6, 5]
    reach = 2 if plane == "Axial" else 14  # the other planes cut the mask on the CT's voxels
    assert np.ptp(colours(edge, reach), axis=1).max() > 80
    assert np.ptp(colours([42, 6, 5], reach), axis=1).max() == 0
    assert np.ptp(colours([*edge[:2], -5.5], reach), axis=1).max() == 0


def test_wheel_and_keys_step_through_the_cts_slices(converted, opened):
    report, z = opened(converted), CT_AXES[2]
    report.go_to([0, 0, z[5] + 1])
    assert report.changes(lambda: report.large.press("ArrowUp")) == [True, False, False]
    assert report.point() == [0, 0, z[6]]
    report.page.mouse.move(*report.cross())
    scrolled = report.page.evaluate("scrollY")
    report.page.mouse.wheel(0, 100)
    report.page.get_by_text(f"z = \u2212{-z[5]:.1f} mm").wait_for()
    assert report.page.evaluate("scrollY") == scrolled
    report.page.get_by_label("Slice", exact=True).press("End")
    report.large.press("PageUp")
    assert report.point()[2] == z[-1]


def test_a_click_moves_the_other_planes_to_the_nearest_voxel(converted, opened):
    report = opened(converted)
    x, y = report.cross()
    report.page.mouse.move(x + 60, y - 45)
    under = report.point()
    assert report.changes(lambda: report.page.mouse.click(x + 60, y - 45)) == [False, True, True]
    report.page.mouse.move(0, 0)
    nearest = [axis[np.abs(axis - mm).argmin()] for axis, mm in zip(CT_AXES, under, strict=True)]
    assert report.point() == pytest.approx(nearest)


def test_zoom_pan_and_fit(converted, opened):
    report = opened(converted)
    report.go_to([10, -20, 5])
    report.page.locator("#slices").evaluate("section => section.scrollIntoView()")
    (x, y), before, mouse = report.cross(), report.pictures(), report.page.mouse

    def mm_beside_cross():
        mouse.move(x + 150, y)
        return report.point()[0] - 10

    wide = mm_beside_cross()
    report.press("Zoom in")
    assert report.cross() == pytest.approx((x, y), abs=0.1)
    assert mm_beside_cross() == pytest.approx(wide / 1.5, abs=0.15)
    mouse.down()
    mouse.move(x + 100, y + 30)
    mouse.up()
    assert report.cross() == pytest.approx((x - 50, y + 30), abs=0.1)
    report.press("Fit")
    assert report.pictures() == before


def test_every_switch_changes_the_slices(converted, opened):
    report = opened(converted)
    by_label = report.page.get_by_label
    for action in (
        lambda: report.press("BED"),
        lambda: report.press("EQD2"),
        lambda: report.press("LET"),
        lambda: report.press("Voxel-wise max"),
        lambda: report.press("One fraction"),
        lambda: by_label("Plan shown").select_option("Plan 2"),
        lambda: by_label("CT window").select_option("Lung"),
        lambda: by_label("Wash threshold").fill("40"),
        lambda: by_label("Isolines").uncheck(),
    ):
        assert report.changes(action)[0]
    assert report.text(".pane .title") == "One fraction of plan 2"


def test_packed_numbers_come_back_whole(converted, opened):
    page, random = opened(converted).page, np.random.default_rng(1)
    for smooth_axes in (1, 2, 3) * 4:
        codes = random.integers(0, 2**16, random.integers(1, 6, 3))
        script = "async record => [...await (await import('packing.js')).unpacked(record)]"
        record = packed(codes, smooth_axes)
        assert page.evaluate(script, record | {"size": list(record["size"])}) == [*codes.flat]


def test_doses_are_stored_as_finely_as_there_is_room():
    axis = np.arange(30.0)
    fields = {"": dict(enumerate(np.random.default_rng(2).random((4, 30, 30, 30))))}
    for room, steps in ((400_000, 2**15), (230_000, 2**8)):
        records = doses.field_records(fields, Grid(axis, axis, axis), room)[""].values()
        assert sum(len(record["data"]) for record in records) <= room
        assert steps <= min(record["steps"] for record in records) <= 4 * steps


def test_a_large_ct_is_sharp_round_the_treated_region(monkeypatch):
    monkeypatch.setattr(anatomy, "_MOST_SHARP_VOXELS", 100_000)
    monkeypatch.setattr(anatomy, "_MOST_OVERVIEW_VOXELS", 20_000)
    grid = Grid(np.arange(200.0), np.arange(200.0), 2 * np.arange(50.0))
    ct = Ct(grid, np.zeros(grid.shape, np.int16), Identity(), "")
    whole, sharp = anatomy.ct_record(ct, np.array([[120, 40, 30], [140, 70, 50]]))["blocks"]
    assert np.prod(whole["size"]) <= 20_000
    assert np.multiply(whole["size"], whole["step"]) == pytest.approx([200, 200, 100], abs=6)
    assert sharp["step"] == (1, 1, 2)
    assert (np.array(sharp["first"]) <= [110, 30, 20]).all()
    assert (sharp["first"] + np.multiply(sharp["size"], sharp["step"]) >= [150, 80, 60]).all()
