"""The pencil beam, against sums over spots, against geometry, and against matRad's matrices."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from dicom_bridge.delivery.base_data import depth_at
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.built_in import built_in_machine
from dicom_bridge.delivery.frames import beam_frame
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.depth import BeamDepths
from dicom_bridge.dose.kernels import Layer, MachineKernels
from dicom_bridge.dose.medium import Medium
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.geometry import cubic
from dicom_bridge.geometry.grid import Grid
from importers.inputs import Inputs
from tests.support import exports, patients


@given(seed=st.integers(0, 2**32 - 1))
def test_the_spline_is_scipys_and_spreading_is_its_transpose(seed):
    random = np.random.default_rng(seed)
    volume, values = random.random((7, 8, 9), np.float32), random.random(30, np.float32)
    at = random.uniform(1, 4.9, (30, 3)).astype(np.float32)
    gathered, spread = cubic.gather(volume, at, True), np.zeros_like(volume)
    cubic.spread(spread, at, values, True)
    assert gathered == pytest.approx(
        ndimage.map_coordinates(volume, at.T, prefilter=False), abs=1e-5
    )
    assert np.sum(spread * volume) == pytest.approx(gathered @ values, rel=1e-5)


@pytest.mark.parametrize(("gantry", "couch"), [(0, 0), (90, 0), (215, 30), (310, 270)])
def test_depths_and_mapped_points_in_a_ball(gantry, couch):
    axis = np.arange(-70, 70.1, 1.0)
    grid, frame = Grid(axis, axis, axis), beam_frame(gantry, couch)
    radius = np.linalg.norm(grid.all_points_mm(), axis=1).reshape(grid.shape)
    medium = Medium(grid, (1.25 * np.clip(60.5 - radius, 0, 1)).astype(np.float32))
    depths = BeamDepths(
        Beam(gantry, couch, (0, 0, 0), 1e6), np.array([[-20, -20], [20, 20]]), medium
    )

    def depth(points):
        x, y, towards = frame @ points.T
        return 1.25 * (np.sqrt(60**2 - x**2 - y**2) - towards)

    points = np.random.default_rng(0).uniform(-18, 18, (50, 3))
    assert depths.view(points).depth_mm == pytest.approx(depth(points), abs=0.2)
    mapped = depths.mapped(points, depths.view(points, Scenario((3, -2, 4), 3.5, 1)))
    moved = np.tile(frame[:2] @ (3, -2, 4), (50, 1))
    assert (mapped - points) @ frame[:2].T == pytest.approx(moved, abs=0.01)
    assert depth(mapped) == pytest.approx(1.035 * depth(points) + 1, abs=0.4)  # two traces


@pytest.mark.parametrize(("gantry", "couch"), [(0, 0), (215, 30)])
def test_beside_a_matrix_depths_are_linear_between_the_cts_centres(gantry, couch):
    random, grid = np.random.default_rng(0), Grid(*(n * np.arange(-12.0, 13) for n in (2, 2.5, 3)))
    medium = Medium(grid, np.pad(random.uniform(0.2, 2, (23,) * 3), 1).astype(np.float32))
    traced = Beam(gantry, couch, (1, 2, 3), 2000), np.array([[-60, -60], [60, 60]]), medium
    at_centres = BeamDepths(*traced).view(grid.all_points_mm()).depth_mm.reshape(grid.shape)
    points = np.r_[random.uniform(-20, 20, (200, 3)), grid.all_points_mm()[::97]]
    expected = RegularGridInterpolator(grid.axes, at_centres)(points[:, ::-1])
    assert BeamDepths(*traced, grid).view(points).depth_mm == pytest.approx(expected, abs=0.02)
    assert np.abs(BeamDepths(*traced).view(points).depth_mm - expected).max() > 0.5


@pytest.mark.parametrize("lateral", ["single", "double"])
@pytest.mark.parametrize("shifter_mm", [0, 40])
def test_the_table_is_the_sum_of_its_diverging_spots(tmp_path, lateral, shifter_mm):
    """Each spot by itself, from the geometry of a flat surface."""
    case = exports.read(exports.save(tmp_path / "a.mat", patients.block()))
    text = f'[beams]\ngantry = 0\nrange_shifter_mm = {shifter_mm}\n[dose]\nlateral = "{lateral}"'
    model, protocol = patients.model_of(case, exports.ON_DOSE_GRID + patients.TARGET + text)
    random, spots, (beam,) = np.random.default_rng(0), model.case.spots, model.case.beams
    weights = random.uniform(0, 9, len(spots)) * (random.random(len(spots)) < 0.3)
    points = random.uniform((-25, 1, -25), (35, 80, 25), (300, 3))
    source = np.add(beam.isocentre_mm, (0, -beam.source_distance_mm, 0))
    expected, kernels = np.zeros((2, 300)), MachineKernels(case.base_data, lateral)
    depth = points[:, 1] * np.linalg.norm(points - source, axis=1) / (points - source)[:, 1]
    for k in np.flatnonzero(weights):
        ray = np.array([spots.x_mm[k], beam.source_distance_mm, spots.y_mm[k]])
        off_axis = np.sum(np.cross(points - source, ray / np.linalg.norm(ray)) ** 2, axis=1)
        layer = Layer(spots.energy_mev[k], 1, shifter_mm, spots.shifter_source_distance_mm[k])
        kernel = kernels.kernel(layer, -source[1])
        dose = weights[k] * kernel.dose_at(off_axis, depth)
        expected += dose, dose * kernel.resampled(depth).let
    course = patients.course_of(model, protocol, weights)
    for of_let, summed in enumerate(expected):
        computed = course.physical(points, of_let=bool(of_let))[0]
        assert computed == pytest.approx(summed, abs=0.01 * summed.max())


def generic(data):
    return Inputs.read(data / "machines" / "protons_Generic.mat").export.base_data


def test_the_built_in_machine_has_the_generic_ones_ranges(data):
    """At the same energy. Above 200 MeV too, for that machine follows the same rule."""
    ours = np.array([(energy.mev, energy.depth_at(0.8)) for energy in built_in_machine().energies])
    theirs = np.array([(energy.mev, energy.depth_at(0.8)) for energy in generic(data).energies])
    theirs = theirs[theirs[:, 0] > ours[0, 0]]
    assert np.interp(theirs[:, 0], *ours.T) == pytest.approx(theirs[:, 1], abs=2)


@pytest.mark.parametrize(("first_mm", "last_mm"), [(45, 75), (100, 160), (200, 300), (300, 340)])
def test_a_spread_out_peak_of_the_built_in_machine_is_the_generic_ones(data, first_mm, last_mm):
    """The weights are those that make the generic machine's flat, on layers of equal range."""
    from scipy.optimize import nnls

    theirs = [energy for energy in generic(data).energies if first_mm <= energy.peak_mm <= last_mm]
    ranges = np.array([energy.depth_at(0.8) for energy in built_in_machine().energies])
    ours = [
        built_in_machine().energies[abs(ranges - energy.depth_at(0.8)).argmin()]
        for energy in theirs
    ]
    depths = np.arange(0, last_mm + 20, 0.25)
    curves = [
        np.array([np.interp(depths, layer.depths_mm, layer.dose, right=0) for layer in layers])
        for layers in (theirs, ours)
    ]
    is_flat = (depths >= theirs[0].peak_mm) & (depths <= theirs[-1].peak_mm - 1)
    weights = nnls(curves[0][:, is_flat].T, np.ones(is_flat.sum()))[0]
    expected, ours_summed = (weights @ curve for curve in curves)
    assert ours_summed[is_flat] == pytest.approx(expected[is_flat], rel=0.05)
    assert depth_at(depths, ours_summed, 0.8) == pytest.approx(
        depth_at(depths, expected, 0.8), abs=1
    )


def against_matrix(case, weights, of_let=False):
    """The pencil beam alone over the matrix, where that has a quarter of its highest dose."""
    model = DoseModel(case, None)
    exact = (case.let_influence if of_let else case.influence).dose(weights).ravel()
    voxels = np.flatnonzero((exact > exact.max() / 4) & case.mask("BODY").ravel())
    pencil = ComputedCourse(model, Biology(), [weights], [1], with_residual=False)
    return model, pencil.physical(case.dose_grid.points_mm(voxels), of_let=of_let)[0] / exact[
        voxels
    ]


def test_dose_behind_a_range_shifter_is_matrads(data):
    case = exports.read(
        data / "matrad" / "shifter_scenarios.mat", data / "machines" / "protons_Generic.mat"
    )
    _, ratio = against_matrix(case, 1.0 * (case.spots.shifter_thickness_mm > 0))
    assert np.median(ratio) == pytest.approx(1, abs=0.02)
    assert np.percentile(np.abs(ratio - 1), 90) < 0.05


def test_dose_and_let_are_matrads(data):
    folder = data / "matrad"
    case = exports.read(folder / "oblique_mcn.mat", data / "machines" / "protons_Generic.mat")
    weights = scipy.io.loadmat(folder / "oblique_mcn_expected.mat", simplify_cells=True)
    for of_let in False, True:
        model, ratio = against_matrix(case, weights["expected"]["w"], of_let)
        assert np.median(ratio) == pytest.approx(1, abs=0.015)
        assert np.percentile(np.abs(ratio - 1), 90) < 0.04
    assert (model.calibration.kind, model.calibration.kernels.lateral) == ("machine", "single")


def test_a_fit_finds_the_machine_that_made_the_matrix(data):
    """Also between the matrix's voxels, where it has nothing to go by."""
    case = exports.read(data / "matrad" / "oblique.mat", data / "machines" / "protons_Generic.mat")
    random, points = np.random.default_rng(0), case.points("CTV", "patient").mm
    weights = random.uniform(0, 50, len(case.spots)) * (random.random(len(case.spots)) < 0.15)
    known, fitted = (
        ComputedCourse(DoseModel(variant, None), Biology(), [weights], [1]).physical(points)[0]
        for variant in (case, replace(case, base_data=None))
    )
    assert fitted == pytest.approx(known, rel=0.02)
