"""Which choices get a full solve, where it is known how both kinds of solve end."""

from types import SimpleNamespace

import pytest

from dicom_bridge.plan.protocol import PlanSpec
from optimizer.admm.outer import Deadline
from optimizer.admm.solve import shortfall
from optimizer.search.search import Result, Search
from optimizer.settings import Settings


class KnownSearch(Search):
    is_hopeless = False


def best_and_solved(*misses, deadline=None, is_hopeless=False, reserves=0):
    """Each choice, in rank, has its misses of two goals in a short solve and in a full one. Organ
    BED falls from each to the next."""
    search, solved = object.__new__(KnownSearch), set()
    search.is_hopeless, search.results = is_hopeless, {}
    search.settings, search.deadline, search._plan_cost = Settings(), deadline or Deadline(), 0
    search.trials = {
        (PlanSpec((beam,), 1),): SimpleNamespace(misses=list(enumerate(short)))
        for beam, (short, _) in enumerate(misses)
    }

    def result(choice):
        solved.add(beam := choice[0].beams[0])
        return Result(SimpleNamespace(shortfall=shortfall([0, 1], misses[beam][1])), 10 - beam)

    search.result = result
    choices, count = list(search.trials), len(misses) - reserves
    best = search.best_in_full(choices[:count], reserves=choices[count:])
    return best[0].beams[0], sorted(solved)


MET = (0.02, 0), (0, 0)
SLIGHTLY_OVER = (0.03, 0), (0.03, 0)
LESSER_FAR_OVER = (0, 9), (0, 9)
SLOW_TO_MEET = (0.1, 0), (0, 0)


def test_only_the_finalists_are_solved_if_one_meets_its_goals():
    assert best_and_solved(*[MET] * 6) == (1, [0, 1])
    assert best_and_solved(MET, SLIGHTLY_OVER, MET, MET) == (0, [0, 1])


@pytest.mark.parametrize(
    ("leading", "last"), [(SLIGHTLY_OVER, LESSER_FAR_OVER), (LESSER_FAR_OVER, SLOW_TO_MEET)]
)
def test_the_best_is_found_far_down_a_ranking_that_was_misled(leading, last):
    assert best_and_solved(*[leading] * 6, last) == (6, [0, 1, 2, 6])


def test_once_time_is_up_only_the_leader_is_solved():
    assert best_and_solved(SLIGHTLY_OVER, MET, deadline=Deadline(0)) == (0, [0])


def test_only_the_leader_is_solved_if_no_choice_comes_near_the_goal():
    assert best_and_solved(*[LESSER_FAR_OVER] * 4, is_hopeless=True) == (0, [0])


def test_a_reserve_is_solved_only_if_the_finalists_miss_a_goal():
    assert best_and_solved(SLIGHTLY_OVER, SLIGHTLY_OVER, MET, reserves=1) == (2, [0, 1, 2])
    assert best_and_solved(MET, MET, reserves=1) == (0, [0])
