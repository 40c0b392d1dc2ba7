"""One set of points and one map to them, for the solver and for every figure."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import multi_impt
from dicom_bridge.anatomy.regions import Region
from dicom_bridge.anatomy.sampling import Sampling
from dicom_bridge.anatomy.structures import ContourPlane, ContourStructure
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


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("count", [1, 40, 2000])
def test_a_regions_hottest_voxels_are_those_of_all(seed, count):
    """Spots of dose beside and in a hollow body, on pixels of 0.8 mm."""
    random, grid = np.random.default_rng(seed), cube(0.8, 0.8, 1.5, 40)
    radius = np.linalg.norm(grid.all_points_mm(), axis=1).reshape(grid.shape)
    region, centres = Region(grid, (radius > 20) & (radius < 36)), random.uniform(-40, 40, (9, 3))
    widths, looked_at = random.uniform(4, 9, 9), []

    def dose(points_mm):
        looked_at.append(len(points_mm))
        squares = np.sum((points_mm[:, None] - centres) ** 2, axis=2)
        return np.exp(-0.5 * squares / widths**2).sum(axis=1)

    found = np.sort(dose(region.hottest(lambda points: dose(points.mm)[None], count).mm))
    assert sum(looked_at) < region.count / 2
    assert found[-count:] == pytest.approx(
        np.sort(dose(grid.all_points_mm()[region.mask.ravel()]))[-count:]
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


@pytest.mark.parametrize(
    ("ct", "dose", "expected"),
    [
        ((1, 1, 2.5), (3, 3, 3), (2, 2, 2.5)),
        ((0.8, 0.8, 1), (5, 5, 5), (2.4, 2.4, 2)),
        ((1, 1, 1), (1.5, 1.5, 1.5), (1, 1, 1)),
        ((2, 2, 5), (2, 2, 2), (2, 2, 5 / 3)),
    ],
)
def test_points_are_as_fine_as_the_ct_and_the_dose_grid(ct, dose, expected):
    assert Sampling(cube(*dose), cube(*ct), "patient").grid.spacing_mm == pytest.approx(expected)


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
    problem, lookups = formulation.problem(protocol.plans), formulation._book.lookups
    weights = random.uniform(1, 9, len(problem.spots.cost)).astype(np.float32)
    rows, course = np.zeros(problem.rows, np.float32), task.course(protocol.plans, weights, True)
    other, is_kept = (
        random.normal(size=len(rows)).astype(np.float32),
        random.random(len(rows)) < 0.2,
    )
    selected, products = np.zeros(is_kept.sum(), np.float32), 0.0
    for beam, span in zip(problem.beams, problem.spans, strict=True):
        beam.map.add_to(rows, weights[span])
        position = np.where(is_kept, np.cumsum(is_kept) - 1, -1).astype(np.int32)
        beam.map.select(position).add_to(selected, weights[span])
        products += beam.map.transposed(other) @ weights[span]
    assert selected == pytest.approx(rows[is_kept], abs=1e-5)
    assert products == pytest.approx(rows @ other, rel=1e-4)
    assert len({(own.scenario, own.mix) for own in lookups}) == 27
    for own in lookups:
        doses = [
            course.physical(own.points_mm, own.scenario, of_let)[0] for of_let in (False, True)
        ]
        assert rows[own.rows] == pytest.approx(np.dot(own.mix, doses), abs=1e-3)


def test_goals_hold_at_the_cts_voxels_although_the_solver_saw_a_sample(
    fine_ct, tmp_path, monkeypatch
):
    monkeypatch.setattr(pipeline, "Settings", lambda: Settings(points=400))
    text = exports.PROTOCOL.replace("bed = 12", "bed = 11")
    text += '[[limit]]\nstructure = "Core"\nkind = "mean"\nbed = 4\n'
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
    reached = [goal.reached for goal in result.goals]
    assert reached[:5] == pytest.approx([*expected, 50 * dose[~target].max()], rel=1e-4)
    assert bed == pytest.approx(9 * (dose + dose**2 / 2), abs=2e-3)
    checked = multi_impt.validate(out, fine_ct)
    assert checked.ok
    for seen, ours in zip(checked.structures, result.structures, strict=True):
        assert vars(seen) == pytest.approx(vars(ours), abs=2e-3)
