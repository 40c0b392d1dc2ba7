import json
from dataclasses import replace
from itertools import product

import pytest

import multi_impt
from dicom_bridge.plan.protocol import PlanSpec
from optimizer.admm.solve import solve
from optimizer.search import schedule
from optimizer.search.search import Search, score
from optimizer.settings import Settings
from tests.support import exports
from tests.support.problems import FAR, line_problem


class OneBeamEach:
    """Stands in for a sketch: each plan of a problem is a beam."""

    entries = 0

    def __init__(self, whole):
        self.whole = whole

    def spots_of(self, beam):
        return self.whole.plans[beam].spots

    def problem(self, plans):
        own = (replace(self.whole.plans[p.beams[0]], fractions=p.fractions) for p in plans)
        return replace(self.whole, plans=tuple(own))


def choose_schedule(problem, shares_are_free, max_plans):
    rough = OneBeamEach(problem)
    search = Search(rough, lambda plans, _: solve(rough.problem(plans)), Settings(), lambda _: None)
    even = tuple(PlanSpec((k,), plan.fractions) for k, plan in enumerate(problem.plans))
    return schedule.choose_schedule(search, even, shares_are_free, max_plans)


@pytest.mark.parametrize("seed", range(3))
def test_the_choice_is_within_a_percent_of_the_best_of_all_splits(seed):
    options = {"seed": seed, "counts": (2, 2, 2), "coverage": 90, "spill": (0.05, 0.05, 0.05)}
    problem = line_problem(limits=[(FAR, "max", 6.0)], **options)
    splits = [counts for counts in product(range(7), repeat=3) if sum(counts) == 6]
    plans = ([PlanSpec((k,), n) for k, n in enumerate(counts) if n] for counts in splits)
    solutions = (solve(OneBeamEach(problem).problem(own)) for own in plans)
    scores = dict(zip(splits, map(score, solutions), strict=True))
    _, choice = choose_schedule(problem, True, None)
    best = min(scores.values())
    assert scores[choice.counts][0] == best[0] == 0
    assert choice.organ_bed <= 1.01 * best[1]
    assert scores[choice.counts] <= scores[2, 2, 2]


def test_a_bad_plan_loses_its_share():
    problem = line_problem(counts=(4, 4, 4), coverage=90, spill=(0.02, 0.3, 0.02))
    _, choice = choose_schedule(problem, True, None)
    assert choice.counts[1] < 4
    assert sum(choice.counts) == 12
    assert choice.gain > 0.1


def test_max_plans_keeps_the_best_with_even_shares():
    problem = line_problem(counts=(3, 3, 3, 3), coverage=90, spill=(0.3, 0.02, 0.2, 0.02))
    assert choose_schedule(problem, False, 2)[1].counts == (0, 6, 0, 6)


def test_a_chosen_schedule_is_exported_and_converts_again(phantom, tmp_path, cli):
    protocol = exports.protocol(
        tmp_path, 'schedule = "optimise"\nmax_plans = 1\n' + exports.PROTOCOL
    )
    status, printed, _ = cli("plan", phantom, "-p", protocol, "-o", tmp_path / "out")
    choice = json.loads((tmp_path / "out" / "summary.json").read_text())["schedule_choice"]
    assert (status, sorted(choice["counts"])) == (0, [0, 9])
    assert "even shares (5/4)" in printed
    assert multi_impt.validate(tmp_path / "out", phantom).ok
    again = multi_impt.convert([phantom, tmp_path / "out" / "result.mat"], tmp_path / "again")
    assert [plan.fractions for plan in again.plans] == [9]


def test_a_plan_keeps_its_number_when_converted(phantom, tmp_path):
    text = "max_plans = 1\n" + exports.PROTOCOL + "[[plan]]\ngantry = [180]\n"
    text += "[[plan]]\ngantry = [45, 135, 225, 315]\n"
    first = multi_impt.plan(phantom, tmp_path / "out", exports.protocol(tmp_path, text))
    again = multi_impt.convert([phantom, tmp_path / "out" / "result.mat"], tmp_path / "again")
    assert [plan.number for plan in (*first.plans, *again.plans)] == [2, 2]
    assert (tmp_path / "again" / "dicom" / "RP_plan_02.dcm").exists()
    assert multi_impt.validate(tmp_path / "again", phantom).ok


def test_more_plans_than_fractions_can_be_chosen_among(phantom, tmp_path):
    text = 'fractions = 1\nschedule = "optimise"\n'
    text += '[[target]]\nstructure = "Target"\ndose_per_fraction = 8\n'
    result = multi_impt.plan(phantom, tmp_path / "out", exports.protocol(tmp_path, text))
    assert [plan.fractions for plan in result.plans] == [1]
    assert result.schedule_choice.schedules_tried == 2
