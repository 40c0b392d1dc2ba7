"""An export's dose between its voxels and under errors, where the true dose is known."""

import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import multi_impt
from dicom_bridge.anatomy.points import Points
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.dose.scenarios import Scenario
from tests.support import exports
from tests.support.outside import ROOT, load_nifti
from tests.support.phantom import true_dose
from tests.support.sampling import d95

ESTIMATE = '[robustness]\nsource = "estimate"\noptimise = false\n'


def target(name):
    return f'fractions = 30\n[[target]]\nstructure = "{name}"\ndose_per_fraction = 2\n'


def worst_d95(inputs, text, folder):
    result = multi_impt.convert(inputs, folder / "out", exports.protocol(folder, text), force=True)
    return result.robustness.targets[0].d95_percent


def voxel_centres(result, name):
    anatomy = result.case.anatomy
    return Points(anatomy.ct.grid, np.flatnonzero(anatomy.find(name)[0].mask(anatomy.ct.grid)))


def worst_d95_at_voxels(inputs, name, robustness, folder):
    """As matRad takes it: at the centres of the CT's voxels."""
    protocol = exports.protocol(folder, target(name) + robustness)
    result = multi_impt.convert(inputs, folder / "out", protocol, force=True)
    course, centres = result.course, voxel_centres(result, name)
    return min(50 * d95(course.doses(centres, each)[0]) for each in course.scenarios)


def test_a_dose_does_not_depend_on_the_weights_that_the_model_had_before(phantom):
    """The depths in the box round an earlier dose are kept, for all the models of a case."""
    case = exports.read(phantom)
    wide, narrow = np.ones(len(case.spots)), 1.0 * (np.arange(len(case.spots)) % 97 == 40)
    points, used = case.points("Body", "patient"), DoseModel(case, None)
    for weights in narrow, wide, narrow:
        fresh, again = (
            ComputedCourse(model, Biology(), [weights], [1]).physical(points)
            for model in (DoseModel(exports.read(phantom), None), used)
        )
        assert fresh.any()
        assert np.array_equal(fresh, again)


def test_at_its_voxels_the_model_is_the_matrix(phantom):
    case, random = exports.read(phantom), np.random.default_rng(0)
    weights = random.uniform(0, 50, len(case.spots)) * (random.random(len(case.spots)) < 0.15)
    course, points = (
        ComputedCourse(DoseModel(case, None), Biology(), [weights], [1]),
        case.points("Body", "dose_grid"),
    )
    exact = case.influence.dose(weights).ravel()[points.voxels]
    assert course.physical(points)[0] == pytest.approx(exact, abs=1e-5)
    inner = np.hypot(*points.mm[:, :2].T) < 60
    assert course.physical(points.mm[inner])[0] == pytest.approx(exact[inner], abs=1e-5)
    no_error = course.physical(points.mm[inner], Scenario(range_mm=1e-9))[0]
    assert no_error == pytest.approx(exact[inner], abs=1e-3)


def test_a_stored_set_that_is_robust_only_on_its_8_mm_grid_is_shown_as_missed(tmp_path, cli):
    """It was stored with a worst D95 of 95.8% and a maximum of 114.7%, both met."""
    stored = ROOT / "tests" / "released" / "format-2"
    result = multi_impt.convert([stored / "export.mat", stored / "out" / "result.mat"], tmp_path)
    course, goals = result.course, {goal.kind: goal for goal in result.goals}

    def true_percent(points):
        return [
            1.1 * true_dose(result.case, weights, points.mm, scenario) / 0.02
            for weights in course.weights
            for scenario in course.scenarios
        ]

    whole, centres = result.case.points("Target", "patient"), voxel_centres(result, "Target")
    true_d95 = min(map(d95, true_percent(whole)))
    assert goals["robust_coverage"].reached == pytest.approx(true_d95, abs=3)
    hottest = max(50 * course.doses(centres, each).max() for each in course.scenarios)
    assert hottest == pytest.approx(np.max(true_percent(centres)), abs=5)
    assert goals["robust_max_dose"].reached >= np.max(true_percent(whole)) > 120
    assert "robust_max_outside" not in goals
    assert "Target D95% in every scenario is" in result.notices[-1]
    status, printed, _ = cli("validate", stored / "out", "--against", stored / "export.mat")
    assert status == 0
    assert (
        "As planned: " + json.loads((stored / "out" / "summary.json").read_text())["verdict"]
        in printed
    )
    assert "(MISSED), not 95.7" in printed or "(MISSED), not 95.8" in printed
    assert "an earlier release" in cli("validate", stored / "out")[1]


def test_a_target_near_the_skin_behind_a_range_shifter(data, tmp_path):
    """matRad 3.2.2 gives 91.7% when it computes these scenarios on the CT's own 3 mm grid."""
    inputs = [data / "matrad" / f"shifter_{name}.mat" for name in ("scenarios", "weights")]
    for robustness in ESTIMATE, ESTIMATE.replace("estimate", "export"):
        d95 = worst_d95_at_voxels(inputs, "CTV", robustness, tmp_path)
        assert d95 == pytest.approx(91.7, abs=0.5)


@pytest.mark.parametrize("name", ["plain", "density_cube", "old_hlut"])
@pytest.mark.parametrize("with_pln", [True, False])
def test_depths_are_traced_through_what_the_matrix_was_computed_on(data, tmp_path, name, with_pln):
    folder = data / "matrad" / "slab"
    content = scipy.io.loadmat(folder / f"{name}.mat")
    kept = {k: content[k] for k in ("ct", "cst", "stf", "dij", "pln")[: 4 + with_pln]}
    inputs = [exports.save(tmp_path / "a.mat", kept), folder / "weights.mat"]
    assert worst_d95_at_voxels(inputs, "PTV", ESTIMATE, tmp_path) == pytest.approx(61.1, abs=1.5)


def test_the_mislabelled_scenarios_of_two_phases_are_not_used(data):
    case = exports.read(data / "matrad" / "two_phases.mat")
    assert case.scenarios == ()
    assert any("mislabels" in notice for notice in case.notices)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("Z", "of the dose"),
        ("depths", "range or width"),
        ("sigma", "does not fit"),
        ("energy", "lacks the energy"),
    ],
)
def test_a_machine_that_does_not_fit_the_matrix_is_refused(data, tmp_path, refused, change, words):
    machine = scipy.io.loadmat(data / "machines" / "protons_Generic.mat")["machine"]
    factor = {"Z": 1.08, "depths": 1.03, "sigma": 3, "energy": 1.001}[change]
    for entry in machine["data"][0, 0].ravel():
        for name in {"sigma": ("sigma", "sigma1")}.get(change, [change]):
            entry[name] = factor * entry[name]
    other = exports.save(tmp_path / "other.mat", {"machine": machine})
    message = refused("plan", data / "matrad" / "oblique.mat", other)
    assert "other.mat does not fit the matrix" in message
    assert words in message


@pytest.fixture
def clinic(shared, tmp_path):
    def write(name):
        tool = shared / "tools" / "clinic_inputs.py"
        subprocess.run([sys.executable, tool, tmp_path, name], check=True, capture_output=True)
        return tmp_path / name

    return write


def test_limits_hold_at_every_pixel_of_a_fine_ct(clinic, tmp_path):
    folder, out = clinic("thinned_limit"), tmp_path / "out"
    result = multi_impt.plan(
        [folder / "case.mat", folder / "dicom"], out, folder / "goals.toml", grid="ct"
    )
    mask = load_nifti(next((out / "nifti" / "masks").glob("*Stem*")))[0] > 0
    bed = np.sort(load_nifti(out / "nifti" / "bed.nii.gz")[0][mask])[::-1]
    reached = [goal.reached for goal in result.goals if goal.structure == "Stem"]
    assert result.goals_met
    # The file rounds to single precision, and the contour lies beyond the last pixels.
    assert bed[0] * (1 - 1e-6) <= reached[0] <= 1.05 * bed[0]
    assert reached[1] == pytest.approx(bed[int(0.5 / (0.8 * 0.8 * 3e-3))], rel=5e-3)


def test_a_density_override_in_the_export_counts(clinic, tmp_path):
    folder = clinic("density_override")
    inputs = [folder / "case.mat", folder / "dicom"]
    result = multi_impt.plan(inputs, tmp_path / "planned", folder / "estimate.toml")
    text = (folder / "export.toml").read_text()
    exact = worst_d95([*inputs, tmp_path / "planned" / "result.mat"], text, tmp_path)
    assert result.robustness.targets[0].d95_percent == pytest.approx(exact, abs=1.5)


def test_a_target_at_the_skin(clinic, tmp_path):
    folder = clinic("target_at_skin")
    text = (folder / "estimate.toml").read_text()
    assert worst_d95(folder / "case.mat", text, tmp_path) == pytest.approx(97.8, abs=1.5)


def test_bed_finds_a_maximum_between_thinned_pixels(clinic, tmp_path):
    """It has 14.6 Gy at the pixels' centres, and 16.5 Gy on its contour."""
    (cord,) = multi_impt.bed(clinic("thinned_maximum"), tmp_path / "out").structures
    assert cord.max_dose == pytest.approx(16.5, abs=0.1)


def test_bed_invents_no_dose_where_it_ends_at_the_skin(clinic, tmp_path):
    for figures in multi_impt.bed(clinic("dose_ends_at_skin"), tmp_path / "out").structures:
        assert (figures.max_dose, figures.max_bed) == pytest.approx((60, 120), abs=1e-3)
