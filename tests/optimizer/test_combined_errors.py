"""Shifts and range errors together, the voxel-wise minimum, and simulated courses."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from scipy import ndimage

import multi_impt
from dicom_bridge.dose.delivered import DeliveredCourse, drawn_errors
from dicom_bridge.dose.scenarios import combined_errors
from dicom_bridge.dose.settings import Robustness
from tests.support import exports, patients, viewer

CORD = '[[limit]]\nstructure = "Cord"\nkind = "max"\ncourse_dose = 9\n'
PLANS = "[[plan]]\ngantry = [0, 90]\n[[plan]]\ngantry = [270, 330]\n"
SEPARATE = patients.TARGET + CORD + PLANS + "[robustness]\n"
COMBINED = SEPARATE + 'scenarios = "combined"\n'


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    content = patients.block(half_mm=12, step_mm=4.0)
    x, y, _ = exports.points(content)
    exports.add_structure(content, "Cord", (abs(x - 6) < 5) & (abs(y - 92) < 5))
    return exports.save(tmp_path_factory.mktemp("combined") / "patient.mat", content)


@pytest.fixture(scope="module")
def combined(patient):
    out = patient.with_name("out")
    return multi_impt.plan(patient, out, COMBINED + "courses = 30\n"), out


def goal_of(result, kind):
    return next(goal for goal in result.goals if goal.kind == kind)


def test_there_are_fourteen_shifts_of_one_length_each_with_both_range_errors():
    errors = combined_errors(3, 3.5)
    shifts = np.array([error.shift_mm for error in errors])
    assert len(set(errors)) == 28
    assert np.linalg.norm(shifts, axis=1) == pytest.approx(3)
    assert sorted(np.count_nonzero(shifts, axis=1)) == [1] * 12 + [3] * 16
    assert sorted(error.range_percent for error in errors) == [-3.5] * 14 + [3.5] * 14
    assert (len(combined_errors(0, 3)), len(combined_errors(3, 0))) == (2, 14)


def test_a_viewer_finds_the_voxelwise_figures_in_the_files(combined):
    result, out = combined
    assert result.goals_met
    assert len(result.robustness.scenarios) == 29
    lowest = viewer.dose_at(out / "dicom" / "RD_voxelwise_min.dcm", viewer.points_in(out, "Target"))
    goal = goal_of(result, "voxelwise_min_dose")
    assert (goal.asked, goal.reached) == (94, pytest.approx(np.percentile(5 * lowest, 2), abs=0.7))
    highest = viewer.dose_at(out / "dicom" / "RD_voxelwise_max.dcm", viewer.points_in(out, "Cord"))
    assert goal_of(result, "max").reached == pytest.approx(highest.max(), abs=0.4)
    assert multi_impt.validate(out).ok


def test_the_voxelwise_minimum_is_below_every_scenario(combined):
    course = combined[0].course
    points = viewer.points_in(combined[1], "Target")[::3]
    percent = np.array([course.counts @ course.doses(points, s) for s in course.scenarios]) * 5
    reached = goal_of(combined[0], "voxelwise_min_dose").reached
    assert reached == pytest.approx(np.percentile(percent.min(axis=0), 2), abs=0.3)
    assert reached < np.percentile(percent, 2, axis=1).min() - 0.5


def test_a_plan_for_separate_errors_misses_the_voxelwise_minimum(patient, tmp_path):
    separate = multi_impt.plan(patient, tmp_path / "separate", SEPARATE)
    assert separate.goals_met
    assert len(separate.robustness.scenarios) == 9
    assert not list(tmp_path.glob("separate/dicom/RD_voxelwise*"))
    judged = multi_impt.convert(
        [patient, tmp_path / "separate/result.mat"], tmp_path / "b", COMBINED
    )
    assert not goal_of(judged, "voxelwise_min_dose").met


def test_the_voxelwise_volumes_are_never_added_up(patient, combined, tmp_path):
    result, out = combined
    summed = multi_impt.bed(out, tmp_path / "bed")
    assert summed.bed.max() == pytest.approx(result.bed.max(), rel=1e-3)
    earlier = multi_impt.load(patient, earlier=out).earlier.plans(result.protocol.biology, True, [])
    assert [plan.fractions for plan in earlier] == [5, 5]
    lowest = pydicom.dcmread(out / "dicom" / "RD_voxelwise_min.dcm")
    del lowest.DerivationCodeSequence  # as an archive might drop it
    lowest.save_as(tmp_path / "dose.dcm")
    with pytest.raises(multi_impt.InputError, match="no RT Dose to accumulate"):
        multi_impt.bed(tmp_path / "dose.dcm", tmp_path / "again", fractions=10)


def test_an_export_gets_combined_errors_by_the_estimate(data, tmp_path):
    inputs = [data / "matrad" / f"shifter_{name}.mat" for name in ("scenarios", "weights")]
    result = multi_impt.convert(inputs, tmp_path / "out", '[robustness]\nscenarios = "combined"\n')
    assert (result.robustness.source, len(result.robustness.scenarios)) == ("estimate", 29)


def test_init_offers_combined_errors(patient):
    text = multi_impt.init(patient, targets=["Target=20"], fractions=10)
    offer = text[text.index("# [robustness]") :].partition("\n\n")[0]
    tables = tomllib.loads("\n".join(line[2:] for line in offer.splitlines()))
    assert tables["robustness"]["scenarios"] == "combined"


def test_without_deviations_every_course_is_the_nominal_one(patient, combined, tmp_path):
    text = COMBINED + "courses = 10\nsystematic_mm = 0\nrandom_mm = 0\nrange_sd_percent = 0\n"
    result = multi_impt.convert([patient, combined[1] / "result.mat"], tmp_path / "out", text)
    nominal = [f for f in result.courses.goals if not result.goals[f.goal].scenario]
    assert len(nominal) == 4
    for figures in nominal:
        assert figures.reached == pytest.approx(result.goals[figures.goal].reached, rel=1e-5)
        assert (figures.percent_met, figures.reached_error) == (100, pytest.approx(0, abs=1e-6))
    assert result.courses.targets[0].d98_percent == pytest.approx(5 * result.structures[0].d98_dose)


def test_daily_shifts_blur_a_spot_as_the_closed_form_says(patient):
    """Across the beam, the mean dose is the sharp one convolved with the shifts' Gaussian."""
    model, protocol = patients.model_of(multi_impt.load(patient), SEPARATE)
    spots, across_mm = model.case.spots, np.arange(-30, 31.0)
    central = np.flatnonzero((spots.beam == 0) & (spots.x_mm == 0) & (spots.y_mm == 0))
    planned = patients.course_of(model, protocol, 1.0 * (np.arange(len(spots)) == central.max()))
    x_mm, _, z_mm = model.case.beams[0].isocentre_mm
    plane = np.stack(np.meshgrid(x_mm + across_mm, [20.0], z_mm + across_mm), -1)[0]
    daily = Robustness(systematic_mm=0, random_mm=3, range_sd_percent=0)
    blurred = DeliveredCourse(planned, [0] * 4000, drawn_errors(daily, 0, 4000)).physical(plane[30])
    sharp = planned.physical(plane.reshape(-1, 3)).reshape(61, 61)
    closed_form = ndimage.gaussian_filter(sharp, 3)[30]
    assert blurred.mean(axis=0) == pytest.approx(closed_form, abs=0.02 * closed_form.max())
    assert closed_form.max() < 0.85 * sharp.max()


def test_lasting_errors_last_and_daily_ones_do_not():
    errors = Robustness(systematic_mm=2, random_mm=1, range_sd_percent=3)
    courses = [drawn_errors(errors, number, 20) for number in range(600)]
    shifts = np.array([[day.shift_mm for day in course] for course in courses])
    ranges = np.array([[day.range_percent for day in course] for course in courses])
    assert shifts.mean(axis=1).std() == pytest.approx(np.sqrt(4 + 1 / 20), rel=0.05)
    assert shifts.std(axis=1, ddof=1).mean() == pytest.approx(1, rel=0.03)
    assert (ranges.std(), np.ptp(ranges, axis=1).max()) == (pytest.approx(3, rel=0.1), 0)
    assert drawn_errors(replace(errors, courses=9), 5, 20) == courses[5]


def test_the_figures_are_those_of_a_plain_sum_over_the_days(combined):
    result, out = combined
    course, points = result.course, viewer.points_in(out, "Target")[::5]
    d98 = []
    for number in range(30):
        errors = drawn_errors(result.protocol.robustness, number, 10)
        days = (
            course.doses(points, error)[p] for p, error in zip(result.days, errors, strict=True)
        )
        d98.append(np.percentile(5 * sum(days), 2))
    (target,) = result.courses.targets
    assert target.d98_percent == pytest.approx(np.percentile(d98, 10), abs=0.5)
    assert 0 < target.d98_error < np.ptp(d98)
    stored = json.loads((out / "summary.json").read_text())["courses"]
    assert "breathing" in stored["not_simulated"]
    assert multi_impt.open_set(out).courses == result.courses
    assert (out / "report.html").read_text().count("<polygon fill=") == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("random_mm = -1", "random_mm = -1, which must be a number from 0"),
        ("courses = 100000", "a whole number from 0 to 2,000"),
        ("range_sd_percent = 0.015", "write 1.5"),
        ('source = "export"', "Keep one"),
    ],
)
def test_bad_errors_are_refused(patient, refused, tmp_path, line, message):
    assert message in refused("plan", patient, "-p", exports.protocol(tmp_path, COMBINED + line))
