"""The Bragg peaks that are fitted to a matrix, for the dose between its voxels."""

import numpy as np
import pytest
from dicom_bridge.dose.peaks import Layer, fit_layer

import multi_impt
from dicom_bridge.dose import uncertainty
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.geometry.frames import beam_frame
from dicom_bridge.plan.protocol import Robustness
from multi_impt.phantom import Phantom, _depth_dose
from tests.support import exports
from tests.support.outside import ROOT
from tests.support.sampling import d95


def course(case, weights, source="estimate"):
    errors = uncertainty.Uncertainty(case, Robustness(source=source))
    return Course(errors, Biology(), [weights], [1])


def uneven_weights(case, seed):
    random = np.random.default_rng(seed)
    return random.uniform(0, 50, len(case.spots)) * (random.random(len(case.spots)) < 0.15)


@pytest.mark.parametrize("seed", range(10))
def test_a_layer_is_found_from_noisy_voxels_4_mm_apart(seed):
    random = np.random.default_rng(seed)
    true = Layer(*random.uniform((1e-4, 20, 2, 4), (1e-2, 280, 5, 9)))
    away = random.uniform(0, 10, 140)
    depth = np.tile(true.range_mm + random.uniform(-2, 2) + np.arange(-12, 13, 4), 20)
    dose = true.along(depth) * true.across(away) * random.normal(1, 0.02, 140)
    found = fit_layer(away, depth, dose)
    assert found.range_mm == pytest.approx(true.range_mm, abs=0.2)
    assert found == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize("seed", range(10))
def test_what_is_no_peak_is_not_fitted(seed):
    away, depth, noise = np.random.default_rng(seed).uniform((0, 50, 0), (10, 78, 1), (140, 3)).T
    assert fit_layer(away, depth, noise) is None
    assert fit_layer(away, depth, np.exp(-(away**2) / 72)) is None  # it ends beyond the patient
    assert fit_layer(away[:5], depth[:5], noise[:5]) is None


@pytest.mark.parametrize("seed", range(3))
def test_the_peaks_bring_the_estimate_nearer_to_matrads_scenarios(data, monkeypatch, seed):
    """At the dose grid's own voxels, where matRad's dose under an error is not interpolated."""
    case = exports.read(data / "matrad" / "oblique_scenarios.mat")
    weights, points = uneven_weights(case, seed), case.points("CTV", "dose_grid").mm

    def doses(source):
        own = course(case, weights, source)
        return np.array([own.doses(points, error.scenario) for error in case.scenarios])

    theirs, sharp = doses("export"), doses("estimate")
    monkeypatch.setattr(uncertainty, "fit_peaks", lambda *_: None)
    assert np.linalg.norm(sharp - theirs) < 0.75 * np.linalg.norm(doses("estimate") - theirs)


def true_dose(case, weights, points_mm, scenario):
    """The formula that the phantom's matrix was made with, under an error."""
    total, spots = np.zeros(len(points_mm)), case.spots
    for k in np.flatnonzero(weights):
        frame = beam_frame(case.beams[spots.beam[k]].gantry, 0)
        across, _, towards = frame @ points_mm.T
        depth = (np.sqrt(70**2 - across**2) - towards) * (1 + scenario.range_percent / 100)
        x, y, _ = frame @ (points_mm + scenario.shift_mm).T
        variance = 4.5**2 + (0.025 * depth) ** 2
        off_axis = (x - spots.x_mm[k]) ** 2 + (y - spots.y_mm[k]) ** 2
        lateral = np.exp(-0.5 * off_axis / variance) / (2 * np.pi * variance)
        total += weights[k] * lateral * _depth_dose(depth, 0.022 * spots.energy_mev[k] ** 1.77)
    return 1.1 * total


def test_a_set_that_is_robust_only_on_its_8_mm_grid_is_shown_as_missed(tmp_path):
    """Plain interpolation gives it a worst D95 of 95.8%, and a maximum of 114.7%."""
    stored = ROOT / "tests" / "released" / "format-2"
    result = multi_impt.convert([stored / "export.mat", stored / "out" / "result.mat"], tmp_path)
    points, goals = result.case.points("Target", "patient").mm, {g.kind: g for g in result.goals}
    percent = [
        true_dose(result.case, weights, points, scenario) / 0.02
        for weights in result.course.weights
        for scenario in result.course.uncertainty.scenarios
    ]
    assert goals["robust_coverage"].reached == pytest.approx(min(map(d95, percent)), abs=3)
    assert goals["robust_max_dose"].reached == pytest.approx(np.max(percent), abs=5)
    assert not goals["robust_coverage"].met
    assert not goals["robust_max_dose"].met


def test_at_the_voxels_and_beyond_the_grid_the_matrix_has_the_last_word(phantom):
    case = exports.read(phantom)
    own, grid = course(case, uneven_weights(case, 0)), case.dose_grid
    no_error, points = Scenario(range_mm=1e-9), case.points("Target", "dose_grid").mm
    assert own.doses(points, no_error) == pytest.approx(own.doses(points, NOMINAL), abs=1e-4)
    assert all(own.uncertainty.peaks(beam, case.influence) for beam in range(len(case.beams)))
    between = points + 3
    assert np.abs(own.doses(between, no_error) - own.doses(between, NOMINAL)).max() > 1e-2
    points[:, 2] = grid.z[-1] + 1.1 * grid.spacing_mm[2]
    assert not own.doses(points, no_error).any()


def test_a_fine_grid_needs_no_peaks(tmp_path):
    content = Phantom((0,), voxel_mm=2.5, spot_mm=10, half_length_mm=5).workspace()
    case = exports.read(exports.save(tmp_path / "fine.mat", content))
    assert uncertainty.Uncertainty(case, Robustness()).peaks(0, case.influence) is None
