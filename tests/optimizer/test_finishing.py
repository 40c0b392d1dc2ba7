"""A start takes over what its solve has settled only while that still holds. A cold run of the same
protocol is the judge."""

import numpy as np
import pytest
import scipy.io

import multi_impt
from tests.support import exports, patients


def protocol(*, rim=5.0, priority=2, cord=4.0, skin=0.0, target=(), delivery=(), **tables):
    """The rim lies partly in the target, so that its limit conflicts with the target's goals."""
    limits = [
        {"structure": "Rim", "kind": "mean", "bed": rim, "priority": priority},
        {"structure": "Cord", "kind": "max", "bed": cord},
        {"structure": "Skin", "kind": "mean", "bed": skin, "priority": priority},
    ]
    return {
        "fractions": 10,
        "target": [{"structure": "Target", "dose_per_fraction": 2, **dict(target)}],
        "limit": [limit for limit in limits if limit["bed"]],
        "plan": [{"gantry": [0, 90]}],
        "delivery": {"min_spot_protons": 1e6, **dict(delivery)},
        **tables,
    }


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    content = patients.block(depth_mm=62, half_mm=13, step_mm=4.0)
    x, y, z = exports.points(content)
    exports.add_structure(content, "Rim", (x > 12) & (x < 32) & (abs(y - 62) < 8) & (abs(z) < 8))
    exports.add_structure(content, "Cord", (abs(x - 5) < 6) & (abs(y - 90) < 6))
    exports.add_structure(content, "Skin", (abs(x - 6) < 20) & (abs(y - 15) < 8) & (abs(z) < 20))
    return multi_impt.load(exports.save(tmp_path_factory.mktemp("rim") / "patient.mat", content))


@pytest.fixture(scope="module")
def in_conflict(case, tmp_path_factory):
    """The set, and its folder."""
    result, out = multi_impt.optimise(case, protocol()), tmp_path_factory.mktemp("set") / "out"
    assert [goal.structure for goal in result.goals if not goal.met] == ["Rim"]
    result.save(out)
    return result, out


def goal_of(result, structure):
    return next(goal for goal in result.goals if goal.structure == structure)


def cold_and_warm(case, tables, start):
    return (multi_impt.optimise(case, tables, start=each) for each in (None, start))


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("rim", [4.75, 5.25])
def test_a_violated_goals_own_bound_changes_neither_the_plan_nor_its_causes(
    case, in_conflict, rim, is_stored
):
    first = in_conflict[0]
    cold, warm = cold_and_warm(case, protocol(rim=rim), in_conflict[is_stored])
    assert warm.plans[0].protons == pytest.approx(first.plans[0].protons, rel=1e-5)
    assert (warm.solver.status, warm.conflicts) == ("conflict", first.conflicts)
    assert warm.solver.iterations == 0
    assert "kept as they were" in str(warm.solver)
    assert goal_of(warm, "Rim").reached == pytest.approx(goal_of(cold, "Rim").reached, rel=0.02)


def test_a_kept_start_is_a_sound_set_whose_report_draws_no_convergence(case, in_conflict, tmp_path):
    multi_impt.optimise(case, protocol(rim=4.75), start=in_conflict[1]).save(tmp_path / "out")
    assert multi_impt.validate(tmp_path / "out").ok
    reports = ((out / "report.html").read_text() for out in (in_conflict[1], tmp_path / "out"))
    assert ['id="residual"' in report for report in reports] == [True, False]


def test_a_conflict_is_held_while_another_limit_is_tightened(case, in_conflict):
    tables = protocol(cord=0.95 * goal_of(in_conflict[0], "Cord").reached)
    cold, warm = cold_and_warm(case, tables, in_conflict[1])
    assert [goal.structure for goal in warm.goals if not goal.met] == ["Rim"]
    assert warm.solver.iterations < 0.4 * cold.solver.iterations
    assert goal_of(warm, "Rim").reached == pytest.approx(goal_of(cold, "Rim").reached, rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"target": {"near_min_dose": 75}},
        {"target": {"near_min_dose": 0}},
        {"target": {"near_min_dose": 95}},
        {"priority": 0},
    ],
    ids=["a cause eased", "a cause gone", "a cause tightened", "another priority"],
)
def test_a_conflict_is_resolved_anew_if_its_least_violation_moves(case, in_conflict, changes):
    before = goal_of(in_conflict[0], "Rim").reached
    cold, warm = cold_and_warm(case, protocol(**changes), in_conflict[1])
    assert [goal.met for goal in warm.goals] == [goal.met for goal in cold.goals]
    reached = goal_of(cold, "Rim").reached
    assert abs(goal_of(warm, "Rim").reached - reached) < abs(before - reached) / 3


def test_a_violated_goal_is_met_once_its_bound_is_within_reach(case, in_conflict):
    """The set exceeds the least violation by some room, so it misses this bound."""
    tables = protocol(rim=goal_of(in_conflict[0], "Rim").reached / 1.007)
    assert multi_impt.optimise(case, tables, start=in_conflict[1]).goals_met


@pytest.mark.parametrize(
    ("changes", "is_resolved_anew"),
    [
        ({"cord": 3.9}, False),
        ({"target": {"near_min_dose": 84.4}}, True),
        ({"cord": 0}, True),
        ({"biology": {"structure_alpha_beta": {"Rim": 10}}}, True),
    ],
    ids=["a limit tightened", "a cause eased", "a limit gone", "another tissue"],
)
def test_a_small_change_too_has_a_conflict_resolved_anew_if_it_could_lessen_it(
    case, in_conflict, changes, is_resolved_anew
):
    said = []
    multi_impt.optimise(case, protocol(**changes), start=in_conflict[1], progress=said.append)
    assert any("Resolving a conflict" in line for line in said) == is_resolved_anew


def test_violated_goals_of_one_priority_are_ordered_anew_if_one_of_them_moves_far(case):
    def with_rim_maximum(bed):
        tables = protocol()
        maximum = {"structure": "Rim", "kind": "max", "bed": bed, "priority": 2}
        return tables | {"limit": [*tables["limit"], maximum]}

    start = multi_impt.optimise(case, with_rim_maximum(10))
    assert len(start.conflicts) == 2
    small, large = (multi_impt.optimise(case, with_rim_maximum(b), start=start) for b in (9.5, 7))
    assert small.solver.iterations == 0 < large.solver.iterations


def test_a_hopeless_goal_is_not_held_against_a_new_one_of_its_priority(case, in_conflict):
    (skin,) = (each for each in in_conflict[0].structures if each.structure == "Skin")
    cold, warm = cold_and_warm(case, protocol(skin=0.3 * skin.mean_bed), in_conflict[1])
    assert goal_of(cold, "Rim").reached > 1.02 * goal_of(in_conflict[0], "Rim").reached
    assert goal_of(cold, "Skin").met
    assert goal_of(warm, "Skin").met


def test_two_limits_of_one_kind_on_one_organ_are_told_apart(case):
    def with_both(bed):
        tables = protocol(rim=0, cord=bed)
        return tables | {"limit": [*tables["limit"], *protocol(rim=0, cord=50)["limit"]]}

    free = goal_of(multi_impt.optimise(case, protocol(rim=0, cord=50)), "Cord").reached
    start = multi_impt.optimise(case, with_both(0.5 * free))
    eased = multi_impt.optimise(case, with_both(0.6 * free), start=start)
    assert goal_of(eased, "Cord").reached > 1.1 * goal_of(start, "Cord").reached


def test_closed_layers_stay_closed_where_spots_have_no_minimum(case):
    delivery = {"max_layers": 12, "min_spot_protons": 0}
    start = multi_impt.optimise(case, protocol(rim=0, delivery=delivery))
    tables = protocol(rim=0, cord=0.98 * goal_of(start, "Cord").reached, delivery=delivery)
    assert multi_impt.optimise(case, tables, start=start).delivery[0].energy_layers <= 12


def test_too_small_a_budget_is_named_again(case):
    tables = protocol(rim=0, cord=0, delivery={"max_layers": 2}, solver={"tolerance": 0.1})
    start = multi_impt.optimise(case, tables)
    warm = multi_impt.optimise(case, tables, start=start)
    assert all("max_layers = 2 conflicts" in each.conflicts[0] for each in (start, warm))


def test_a_larger_budget_of_layers_is_used(case):
    start = multi_impt.optimise(case, protocol(rim=0, delivery={"max_layers": 12}))
    cold, warm = cold_and_warm(case, protocol(rim=0, delivery={"max_layers": 40}), start)
    assert start.goals_met
    assert min(cold.delivery[0].energy_layers, warm.delivery[0].energy_layers) > 14


def test_a_lower_minimum_spot_opens_spots_again(case):
    start = multi_impt.optimise(case, protocol(rim=0, delivery={"min_spot_protons": 4e6}))
    warm = multi_impt.optimise(case, protocol(rim=0), start=start)
    assert np.any((warm.plans[0].protons > 0) & (start.plans[0].protons == 0))


def test_a_set_whose_time_ran_out_is_only_a_first_guess(case):
    start = multi_impt.optimise(case, protocol(rim=0, solver={"time_limit_s": 1e-3}))
    assert start.solver.status == "time_limit"
    said = []
    multi_impt.optimise(case, protocol(rim=0), start=start, progress=said.append)
    assert next(line for line in said if "iteration" in line).startswith("Optimising")


def test_a_finish_that_is_cut_short_is_refused(case, in_conflict, tmp_path):
    names = ["multiImpt", "solverState"]
    content = scipy.io.loadmat(in_conflict[1] / "result.mat", variable_names=names)
    goals = content["solverState"][0, 0]["finish"][0, 0]["goals"]
    content["solverState"][0, 0]["finish"][0, 0]["goals"] = goals[:, :-1]
    scipy.io.savemat(tmp_path / "result.mat", {name: content[name] for name in names})
    with pytest.raises(multi_impt.InputError, match="no solve can have left"):
        multi_impt.optimise(case, protocol(), start=tmp_path)
