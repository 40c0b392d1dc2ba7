"""One set of points and one map to them, for the solver and for every figure."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optimizer.problem.formulate import Formulation

import multi_impt
from dicom_bridge.anatomy.sampling import Field, Sampling
from dicom_bridge.anatomy.structures import ContourPlane, ContourStructure
from dicom_bridge.geometry.grid import Grid
from importers.anatomy import Choice
from importers.inputs import Inputs
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import parse_protocol
from multi_impt import pipeline
from optimizer.problem.task import Task
from optimizer.settings import Detail, Settings
from tests.support import exports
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
    assert Field(grid, volume).on(finer) == pytest.approx(expected, abs=4e-3)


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


@pytest.mark.parametrize("has_peaks", [False, True])
def test_the_solvers_rows_are_the_verdicts_values(fine_ct, monkeypatch, has_peaks):
    """With scenarios and a variable RBE; and the map's three forms agree."""
    if not has_peaks:
        monkeypatch.setattr("dicom_bridge.dose.uncertainty.fit_peaks", lambda *_: None)
    case = Inputs.read(fine_ct).case(Choice())
    text = exports.PROTOCOL + '[robustness]\n[biology]\nrbe_model = "mcnamara"\n'
    protocol = resolve_protocol(parse_protocol(text, "test"), case, [])
    task = Task(pipeline.uncertainty_of(case, protocol), protocol, Settings())
    formulation = Formulation(task, Detail(target=900, scenario=200, limit=300))
    (plan,) = formulation.problem(protocol.plans).plans
    random = np.random.default_rng(0)
    columns = random.permutation(len(plan.spots.cost))[:200]
    weights, held = np.zeros(len(plan.spots.cost), np.float32), plan.map.hold(columns)
    weights[columns] = random.uniform(1, 9, 200)
    values, course = held.forward(weights[columns]), task.course(protocol.plans, [weights])
    assert len({(own.scenario, own.mix) for own in formulation.book.lookups}) == 27
    for own in formulation.book.lookups:
        dose, let = (course.physical(own.points_mm, own.scenario, k)[0] for k in (False, True))
        lit = (dose > 0) & (let > 0)
        assert values[own.rows][lit] == pytest.approx(np.dot(own.mix, [dose, let])[lit], abs=1e-5)
    matrix, other = held.explicit(np.arange(len(values))), random.normal(size=len(values))
    assert held.is_explicit != has_peaks
    if has_peaks:
        matrix = np.column_stack([held.forward(one) for one in np.eye(200, dtype=np.float32)])
    assert matrix @ weights[columns] == pytest.approx(values, abs=1e-5)
    assert matrix.T @ other == pytest.approx(held.backward(other.astype(np.float32)), abs=1e-4)


def test_goals_hold_at_the_cts_voxels_although_the_solver_saw_a_sample(
    fine_ct, tmp_path, monkeypatch
):
    few = replace(Settings(), detail=Detail(target=500, shell=150, limit=150, spared=50))
    monkeypatch.setattr(pipeline, "Settings", lambda: few)
    text = exports.PROTOCOL.replace("bed = 12", "bed = 15")
    text += '[[limit]]\nstructure = "Core"\nkind = "mean"\nbed = 5.5\n'
    out = tmp_path / "out"
    result = multi_impt.plan(fine_ct, out, exports.protocol(tmp_path, text), grid="ct")
    assert result.goals_met
    assert len(result.case.points("Target", "patient")) > 1.5 * few.detail.target

    grid, (plan,) = result.case.dose_grid, result.plans
    dose = 1.1 * resampled(plan.physical_dose, grid.axes, result.case.ct_grid.axes)
    target, core = (
        load_nifti(out / "nifti" / "masks" / name)[0] > 0
        for name in ("01_Target.nii.gz", "02_Core.nii.gz")
    )
    bed = 9 * (dose + dose**2 / 2)
    expected = d95(dose[target]), 50 * dose[target].max(), bed[core].max(), bed[core].mean()
    reached = [goal.reached for goal in result.goals]
    assert reached[:5] == pytest.approx([*expected, 50 * dose[~target].max()], rel=1e-4)
    assert load_nifti(out / "nifti" / "bed.nii.gz")[0] == pytest.approx(bed, abs=2e-3)
    checked = multi_impt.validate(out, fine_ct)
    assert checked.ok
    for seen, ours in zip(checked.structures, result.structures, strict=True):
        assert vars(seen) == pytest.approx(vars(ours), abs=2e-3)
