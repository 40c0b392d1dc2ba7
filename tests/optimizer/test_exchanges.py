"""The order of the search's moves, on a merit that is known."""

from dicom_bridge.plan.protocol import PlanSpec
from optimizer.admm.outer import Deadline
from optimizer.search.exchanges import Exchanges
from optimizer.search.search import Search
from optimizer.search.trials import Trial

BEAMS = range(12)


class KnownSearch(Search):
    has_learnt = False

    def __init__(self, merit, missed=lambda plans: ()):
        self.trials, self.deadline, self.min_gain = {}, Deadline(), 0.01
        self.merit, self.missed = merit, missed

    def run(self, choice, start=None):
        plans = [plan.beams for plan in choice]
        figures = {"missed": self.missed(plans), "merit": self.merit(plans)}
        unused = dict.fromkeys(("misses", "has_binding_limit", "end", "row_gradient"))
        return self.trials.setdefault(choice, Trial(choice=choice, **figures, **unused))

    def by_use(self, trial, plan):
        return list(trial.choice[plan].beams)

    def gain(self, trial, plan, beam):
        return -beam

    def best(self, start, most_plans, most_trials):
        moves = Exchanges(self, BEAMS, choice_of, most_plans)
        trial = self.descend(self.run(choice_of(start)), moves, most_trials)
        return [plan.beams for plan in trial.choice]


def choice_of(plans):
    choice = tuple(PlanSpec(tuple(sorted(beams)), 1) for beams in plans)
    return choice if len(set(choice)) == len(choice) else None


def test_plans_are_added_early_while_a_goal_is_far_off_and_within_the_most():
    def merit(plans):
        return abs(len(plans) - 4)

    def missed(plans):
        return (len(plans) < 4,)

    assert len(KnownSearch(merit, missed).best([(0,), (6,)], 6, 8)) == 4
    assert len(KnownSearch(merit, missed).best([(0,), (6,)], 3, 100)) == 3
    assert len(KnownSearch(merit).best([(0,), (6,)], 6, 8)) == 2
    assert len(KnownSearch(merit).best([(0,), (6,)], 6, 200)) == 4


def test_every_beam_is_tried_once_before_one_that_lost_is_tried_again():
    """The good beam promises least, and the 40 moves are twice what the trials allow."""

    def merit(plans):
        return sum(
            {0: 0, 1: 0, 2: 0, 3: 0, 10: -1}.get(beam, 1) for beams in plans for beam in beams
        )

    best = KnownSearch(merit).best([(0, 2), (1, 3)], 2, 20)
    assert any(10 in beams for beams in best)


def test_no_gain_in_a_lesser_goal_or_in_merit_is_worth_a_miss_of_a_higher_one():
    def missed(plans):
        ((beam,),) = plans
        return 0.01 * (beam not in (7, 8)), {7: 900, 8: 800}.get(beam, 0), 0

    assert KnownSearch(lambda plans: plans[0][0], missed).best([(0,)], 1, 40) == [(8,)]


def test_the_same_plans_in_another_order_are_not_tried_again():
    search = KnownSearch(len)
    search.best([(0,), (4,), (8,)], 4, 500)
    assert len(search.trials) == len(set(map(frozenset, search.trials))) == 1 + 3 * 9 + 9


def test_a_last_goal_is_weighed_against_merit_unless_every_choice_misses_it():
    search = KnownSearch(lambda plans: -plans[0][0], lambda plans: (0, plans[0][0] / 100))
    met, near, far = (search.run(choice_of([(beam,)])).choice for beam in range(3))
    assert search.leading([met, near, far]) == [far, near, met]
    assert search.leading([far, near]) == [near, far]
