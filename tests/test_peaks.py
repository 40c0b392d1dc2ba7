"""The Bragg peaks that are fitted to a matrix, for the dose between its voxels."""

import numpy as np
import pytest

from dicom_bridge import uncertainty
from dicom_bridge.biology import Biology
from dicom_bridge.course import Course
from dicom_bridge.peaks import Layer, fit_layer
from dicom_bridge.protocol import Robustness
from dicom_bridge.scenarios import NOMINAL, Scenario
from multi_impt.phantom import Phantom
from tests.support import exports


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
