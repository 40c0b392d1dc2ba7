"""The search for beams where a limit cannot be met, against a full solve of every choice."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dicom_bridge.plan.protocol import PlanSpec
from optimizer import planning
from optimizer.admm.outer import Deadline
from optimizer.full_solve import solve_plans
from optimizer.problem.task import Task
from optimizer.search.beams import choose_beams
from optimizer.search.schedule import choose_schedule
from optimizer.search.search import Search
from optimizer.search.trials import given
from optimizer.settings import Settings
from tests.support import exports, patients

GANTRY = [0, 45, 90, 180, 225, 270]
SINGLES = [(PlanSpec((beam,), 10),) for beam in range(len(GANTRY))]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """An organ that touches one face of the target."""
    content = patients.block(depth_mm=70)
    x, y, z = exports.points(content)
    exports.add_structure(content, "Organ", (abs(x - 24) < 7) & (abs(y - 70) < 9) & (abs(z) < 9))
    return exports.read(exports.save(tmp_path_factory.mktemp("touching") / "a.mat", content))


def task_with(case, bed):
    """The small target gets a sample as thin as a large one's."""
    text = 'beam_choice = "optimise"\nbeams_per_plan = 1\nmax_plans = 1\nmax_dose_outside = 140\n'
    text += patients.TARGET + f"[beams]\ngantry = {GANTRY}\n"
    text += f'[[limit]]\nstructure = "Organ"\nkind = "max"\nbed = {bed}\n'
    return Task(*patients.model_of(case, text), Settings(coarse_points=600))


@pytest.fixture(scope="module")
def conflict(case):
    """The task, and by how much each beam alone misses the limit in a full solve."""
    task = task_with(case, 12)
    return task, np.array([solve_plans(task, choice).shortfall[-1][1] for choice in SINGLES])


@pytest.fixture
def search_of():
    with ThreadPoolExecutor(1) as pool:
        yield lambda task: Search(task, pool, Deadline(), Deadline(), lambda _: None)


def test_short_solves_come_nearer_to_the_true_miss_once_they_have_had_a_lesson(conflict, search_of):
    task, true = conflict
    search = search_of(task)

    def errors():
        return true - [search.run(choice).misses[-1][1] for choice in SINGLES]

    before = errors()
    assert search.learns_from(SINGLES[0])
    assert np.abs(errors()).mean() < 2 / 3 * np.abs(before).mean()
    assert search.is_hopeless
    assert not search.learns_from(SINGLES[1])


def test_a_hopeless_search_finds_the_least_miss_with_two_full_solves(conflict, search_of):
    task, true = conflict
    search = search_of(task)
    best, _, about = choose_beams(search, range(len(GANTRY)), lambda beams: True)
    assert np.ptp(true) > 0.2
    assert true[SINGLES.index(best)] < true.min() + 0.05
    assert len(search.results) <= 2
    assert about.dealt_organ_bed is None


def test_a_hopeless_choice_of_schedule_learns_too_and_finds_the_least_miss(conflict, search_of):
    task, true = conflict
    search, even = search_of(task), tuple(PlanSpec((beam,), 2) for beam in range(5))
    best, _ = choose_schedule(search, even, shares_are_free=False, max_plans=1)
    assert search.has_learnt
    assert len(search.trials) > len(even)  # they were all made anew
    assert true[SINGLES.index(given(best))] < true[:5].min() + 0.05


def test_a_plan_is_solved_in_full_only_once_whatever_plans_are_not_given_beside_it(case, search_of):
    search = search_of(task_with(case, 60))
    assert search.result((PlanSpec((1,), 0), *SINGLES[0])) is search.result(SINGLES[0])


def test_a_full_solve_that_meets_its_goals_is_no_lesson(case, search_of):
    search = search_of(task_with(case, 60))
    trial = search.run(SINGLES[0])
    assert not search.learns_from(SINGLES[0])
    assert search.result(SINGLES[0]).meets_goals
    assert search.run(SINGLES[0]) is trial


def test_the_dealt_plans_do_not_win_if_they_are_more_than_max_plans(tmp_path):
    """Each beam alone overdoses the tissue that it enters by, and three plans share that best."""
    content = patients.block(depth_mm=70)
    x, y, z = exports.points(content)
    is_far = np.linalg.norm([x - 6, y - 70, z + 3], axis=0) > 30
    exports.add_structure(content, "Around", is_far & exports.in_structure(content, 1))
    text = 'beam_choice = "optimise"\nbeams_per_plan = 1\nmax_plans = 2\nmax_dose_outside = 140\n'
    text += patients.TARGET + "[beams]\ngantry = [0, 90, 270]\n"
    text += '[[limit]]\nstructure = "Around"\nkind = "max"\nbed = 5\n'
    task = Task(
        *patients.model_of(exports.read(exports.save(tmp_path / "a.mat", content)), text),
        Settings(),
    )
    assert len(task.protocol.plans) == 3
    assert len(planning.optimise(task, lambda _: None).plans) == 2
