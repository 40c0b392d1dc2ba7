"""What a check changes in the solver's problem."""

from dataclasses import replace

import numpy as np
import pytest

from dicom_bridge.goals.spec import MINIMA
from dicom_bridge.goals.targets import NearMinDose
from optimizer.full_solve import solve_plans
from optimizer.problem.formulation import Formulation
from optimizer.problem.task import Task
from optimizer.settings import Settings
from optimizer.starting import resumed
from tests.support import exports, patients, problems

VALUES = np.array([[0.70, 0.80, 0.84, 0.85, 0.99]])
NONE_HELD = np.zeros(VALUES.shape, bool)


def near_min():
    rows = np.arange(VALUES.size)
    return replace(
        problems.constraint(NearMinDose, problems.DOSE, 0.85, rows, MINIMA, exempt=1), is_local=True
    )


def test_a_hole_has_the_points_beyond_the_true_figure_whatever_their_volumes():
    checked = near_min().with_holes(VALUES, np.array([[0.84]]), NONE_HELD)
    assert checked.holes.tolist() == [[True, True, False, False, False]]
    assert checked.figures(VALUES).item() == 0.84


def test_a_point_that_the_solver_holds_stays_out_of_the_hole_unless_it_was_in_it():
    first = near_min().with_holes(VALUES, np.array([[0.84]]), NONE_HELD)
    second = first.with_holes(VALUES, np.array([[0.86]]), is_held=VALUES > 0.75)
    assert second.holes.tolist() == first.holes.tolist()


def test_a_structure_that_is_all_hole_still_has_a_figure():
    assert near_min().with_holes(VALUES, np.array([[1.0]]), NONE_HELD).figures(VALUES) == 0.99


@pytest.fixture(scope="module")
def pressed(tmp_path_factory):
    """A gland reaches into the target, whose near-minimum binds against it."""
    content = patients.block(depth_mm=62, half_mm=13)
    x, y, z = exports.points(content)
    exports.add_structure(content, "Gland", (x > 12) & (x < 32) & (abs(y - 62) < 8) & (abs(z) < 8))
    return exports.read(exports.save(tmp_path_factory.mktemp("pressed") / "patient.mat", content))


def test_a_solve_that_starts_from_its_own_end_stays_there(pressed):
    """If each check moved a binding near-minimum, it would swing between loose and tight."""
    text = patients.TARGET + '[[spare]]\nstructure = "Gland"\nweight = 10\n[[plan]]\ngantry = '
    iterations = np.zeros(2)
    for angles in [0, 180], [0, 90], [330, 270]:
        task = Task(*patients.model_of(pressed, text + str(angles)), Settings())
        first = solve_plans(task, task.protocol.plans).run
        again = solve_plans(task, task.protocol.plans, first.end).run
        assert again.end.finish.objective == pytest.approx(first.end.finish.objective, rel=0.01)
        iterations += first.iterations, again.iterations
    assert iterations[1] < iterations[0] / 4


def test_a_sample_that_is_fitted_too_closely_grows_in_its_error_scenarios_too(pressed):
    text = patients.TARGET + '[[spare]]\nstructure = "Gland"\nweight = 30\n[robustness]\n'
    task = Task(*patients.model_of(pressed, text + "[[plan]]\ngantry = [0, 180]\n"), Settings())
    plans, formulation = task.protocol.plans, Formulation(task, task.settings.points)

    def robust_sample_sizes():
        (goal,) = (each for each in formulation.constraints if each.goal.kind == "robust_coverage")
        return np.bincount(goal.scenario), np.bincount(goal.scenario, goal.point_cc)

    counts, volumes = robust_sample_sizes()
    resumed(formulation, plans, solve_plans(task, plans).run.end)
    grown_counts, grown_volumes = robust_sample_sizes()
    assert (grown_counts[1:] > 1.5 * counts[1:]).any()
    assert grown_volumes == pytest.approx(volumes)
