"""One set of points and one map to them, for the solver and for every figure."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import multi_impt
from dicom_bridge.anatomy.points import millimetres
from dicom_bridge.anatomy.sampling import Sampling
from dicom_bridge.anatomy.structures import ContourPlane, ContourStructure, VoxelStructure
from dicom_bridge.dose.field import Field
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.geometry.grid import Grid
from multi_impt import pipeline
from optimizer.problem.formulation import Formulation
from optimizer.problem.task import Task
from optimizer.settings import Settings
from tests.support import exports, patients
from tests.support.outside import load_nifti
from tests.support.sampling import d95, resampled

seeds = st.integers(0, 2**32 - 1)


def cube(dx, dy, dz, reach=30):
    return Grid(*(np.arange(-reach, reach + 0.01, step) for step in (dx, dy, dz)))


@given(seed=seeds)
def test_a_field_is_the_cubic_convolution_of_its_volume(seed):
    random = np.random.default_rng(seed)
    grid, finer = cube(*random.uniform(4, 9, 3)), cube(*random.uniform(3, 7, 3))
    volume = np.zeros(grid.shape)
    box = tuple(slice(*np.sort(random.choice(n + 1, 2, replace=False))) for n in grid.shape)
    volume[box] = random.uniform(0, 2, volume[box].shape)
    expected = resampled(volume, grid.axes, finer.axes)
    assert Field(grid, volume).on(finer, limited=False) == pytest.approx(expected, abs=4e-3)


@given(seed=seeds)
def test_a_dose_that_is_cut_off_is_not_overshot_nor_drawn_down_inside_the_body(seed):
    random, grid = np.random.default_rng(seed), cube(4, 5, 3)
    radius, points = random.uniform(12, 25), random.uniform(-28, 28, (500, 3))
    body = (np.linalg.norm(grid.all_points_mm(), axis=1) < radius).reshape(grid.shape)
    assert Field(grid, 60.0 * body).at(points).max() < 60.001
    inside = points[np.linalg.norm(points, axis=1) < radius - 1]
    assert Field(grid, 60.0 * body, body).at(inside) == pytest.approx(60, abs=1e-3)


def shell(radius_mm, hole_mm=0.0):
    """A hollow ball, as contours 1 mm apart."""
    circle = np.exp(2j * np.pi * np.arange(90) / 90).view(float).reshape(-1, 2)
    planes = (
        ContourPlane(z, z - 0.5, z + 0.5, tuple(circle * np.sqrt(r * r - z * z) for r in radii))
        for z in np.arange(-radius_mm + 0.5, radius_mm)
        if (radii := [r for r in (radius_mm, hole_mm) if r > abs(z)])
    )
    return ContourStructure(name="Shell", role="organ", planes=tuple(planes))


@pytest.mark.parametrize("seed", range(4))
def test_a_regions_hottest_volumes_are_those_of_a_dense_sample(seed):
    """Spots of dose beside and in a hollow body, on pixels of 4 mm."""
    random, grid, body = np.random.default_rng(seed), cube(4, 4, 3, 42), shell(30, 18)
    region, centres = (
        Sampling(grid, grid, "patient").region([body]),
        random.uniform(-30, 30, (9, 3)),
    )
    widths, dense = random.uniform(4, 9, 9), random.uniform(-30, 30, (4 * 60**3, 3))

    def dose(where):
        squares = np.sum((millimetres(where)[:, None] - centres) ** 2, axis=2)
        return np.exp(-0.5 * squares / widths**2).sum(axis=1)[None]

    expected = np.sort(dose(dense[body.contains(dense)])[0])[::-1]
    assert region.volume_cc == pytest.approx(4 / 3 * np.pi * (27 - 1.8**3), rel=0.01)
    for cc in 0, 0.03, 2, 20:
        figure = region.hottest(dose, cc).figures[0]
        assert figure == pytest.approx(expected[int(4000 * cc)], abs=0.025 * expected[0])


@given(seed=seeds)
def test_a_structure_contains_the_centres_of_its_mask(seed):
    random = np.random.default_rng(seed)
    grid, other = cube(*random.uniform(2, 5, 3)), cube(*random.uniform(3, 7, 3))
    first, *_, last = (contoured := shell(20, random.uniform(0, 15))).planes[10:25]
    blended = replace(contoured, planes=(replace(first, blends_into_next=True), last))
    voxels = np.flatnonzero(random.random(other.size) < 0.1)
    for structure in (
        contoured,
        blended,
        VoxelStructure(name="", role="organ", grid=other, voxels=voxels),
    ):
        assert np.array_equal(
            structure.contains(grid.all_points_mm()), structure.mask(grid).ravel()
        )


@given(seed=seeds)
def test_a_quadratic_is_interpolated_exactly(seed):
    random, grid = np.random.default_rng(seed), cube(4, 5, 3)
    a, b = random.normal(size=3), random.normal(size=(3, 3)) / 30

    def dose(points):
        return 500 + points @ a + np.einsum("ni,ij,nj->n", points, b, points)

    field = Field(grid, dose(grid.points_mm(np.arange(grid.size))).reshape(grid.shape))
    points = random.uniform(-24, 24, (20, 3))
    assert field.at(points) == pytest.approx(dose(points), abs=0.05)


@pytest.mark.parametrize("pixels_mm", [(1, 1, 2.5), (4.7, 4.7, 3), (2, 2, 5)])
def test_one_voxel_gets_many_points_that_fill_it(pixels_mm):
    grid = cube(*pixels_mm)
    lens = VoxelStructure(name="Lens", role="organ", grid=grid, voxels=np.array([grid.size // 3]))
    points = Sampling(cube(3, 3, 3), grid, "patient").points(lens)
    assert len(points) > 1500
    assert points.volume_cc == pytest.approx(grid.voxel_cc)
    assert np.array([points.mm.min(axis=0), points.mm.max(axis=0)]) == pytest.approx(
        lens.bounds_mm(), abs=0.03
    )


@pytest.fixture(scope="module")
def fine_ct(tmp_path_factory):
    content = exports.with_let(exports.with_fine_ct(exports.workspace((0, 90, 225, 315))))
    return exports.save(tmp_path_factory.mktemp("fine") / "a.mat", content)


def test_a_contour_on_voxel_faces_that_lies_between_slices_is_measured():
    axis = np.arange(-6.0, 7, 3)
    grid = Grid(axis, axis, axis)
    square = 1.5 * np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    planes = (ContourPlane(1.5, 1.0, 2.0, (square,)),)
    lens = ContourStructure(name="Lens", role="organ", planes=planes)
    points = Sampling(grid, grid, "patient").points(lens)
    assert points.volume_cc == pytest.approx(0.009, rel=0.15)


@pytest.mark.parametrize("is_held", [False, True])
def test_the_solvers_rows_are_the_models_values(fine_ct, monkeypatch, is_held):
    """With scenarios and a variable RBE. Unless the matrix is held, they lack the residual."""
    monkeypatch.setattr(DoseModel, "fits_well", not is_held)
    text = exports.PROTOCOL + '[robustness]\n[biology]\nrbe_model = "mcnamara"\n'
    model, protocol = patients.model_of(exports.read(fine_ct), text)
    task, random = Task(model, protocol, Settings()), np.random.default_rng(0)
    formulation = Formulation(task, 600)
    problem, lookups = formulation.problem(protocol.plans), formulation._book.lookups()
    weights = random.uniform(1, 9, len(problem.spots.cost)).astype(np.float32)
    rows, course = (
        np.zeros(problem.rows, np.float32),
        task.course(protocol.plans, task.by_beam(protocol.plans, weights), True),
    )
    other, is_kept = (
        random.normal(size=len(rows)).astype(np.float32),
        random.random(len(rows)) < 0.2,
    )
    selected, products = np.zeros(is_kept.sum(), np.float32), 0.0
    for beam, span in zip(problem.beams, problem.spans, strict=True):
        beam.map.add_to(rows, weights[span])
        position = np.where(is_kept, np.cumsum(is_kept) - 1, -1).astype(np.int32)
        is_open = weights[span] > 3
        beam.map.select(position, is_open).add_to(selected, weights[span] * is_open)
        beam.map.select(position, ~is_open).add_to(selected, weights[span] * ~is_open)
        products += beam.map.transposed(other) @ weights[span]
    assert selected == pytest.approx(rows[is_kept], abs=1e-5)
    assert products == pytest.approx(rows @ other, rel=1e-4)
    assert len({(lookup.scenario, lookup.mix) for lookup in lookups}) == 27
    for rows_lookup in lookups:
        doses = [
            course.physical(rows_lookup.points_mm, rows_lookup.scenario, of_let)[0]
            for of_let in (False, True)
        ]
        assert rows[rows_lookup.rows] == pytest.approx(np.dot(rows_lookup.mix, doses), abs=1e-3)


def test_goals_hold_at_the_cts_voxels_although_the_solver_saw_a_sample(
    fine_ct, tmp_path, monkeypatch
):
    monkeypatch.setattr(pipeline, "Settings", lambda: Settings(points=400))
    text = exports.IN_PATIENT.replace("bed = 12", "bed = 24")
    text += '[[limit]]\nstructure = "Core"\nkind = "mean"\nbed = 5\n'
    out = tmp_path / "out"
    result = multi_impt.plan(fine_ct, out, exports.protocol(tmp_path, text), grid="ct")
    assert result.goals_met
    assert len(result.case.points("Target", "patient")) > 1.5 * 400

    dose, bed, target, core = (
        load_nifti(out / "nifti" / f"{name}.nii.gz")[0]
        for name in ("plan_01_fraction_dose", "bed", "masks/01_Target", "masks/02_Core")
    )
    target, core = target > 0, core > 0
    expected = d95(dose[target]), 50 * dose[target].max(), bed[core].max(), bed[core].mean()
    coverage, hottest, _, core_max, core_mean, outside = (goal.reached for goal in result.goals[:6])
    # D95 is that of the whole volume, which 64 points in each voxel stand for here.
    centres = [np.arange(length) for length in dose.shape]
    quarters = [(np.arange(4 * length) - 1.5) / 4 for length in dose.shape]
    in_target = resampled(dose, centres, quarters)[np.kron(target, np.ones((4, 4, 4), bool))]
    assert coverage == pytest.approx(d95(in_target), rel=0.005)
    # The voxels' centres leave out the surface, so their D95 is usually higher, but not always.
    assert 0.995 * coverage <= expected[0] <= 1.015 * coverage
    at_voxels = np.array([*expected[1:3], 50 * dose[~target].max()])
    assert np.all(np.array([hottest, core_max, outside]) >= at_voxels - 1e-4)
    assert core_mean == pytest.approx(expected[3], rel=0.1)
    assert bed == pytest.approx(9 * (dose + dose**2 / 2), abs=2e-3)
    checked = multi_impt.validate(out, fine_ct)
    assert checked.ok
    for seen, ours in zip(checked.structures, result.structures, strict=True):
        assert seen.volume_cc == pytest.approx(ours.volume_cc)
        assert (seen.mean_dose, seen.d95_dose) == pytest.approx(
            (ours.mean_dose, ours.d95_dose), abs=0.1
        )
