"""Goals hold in all of a structure, as another program finds it in the exported files."""

import json
import time
from dataclasses import astuple

import numpy as np
import pytest

import multi_impt
from optimizer import planning
from optimizer.admm.outer import Deadline
from optimizer.problem.formulation import Formulation
from optimizer.problem.maps import PencilMap
from optimizer.problem.task import Task
from optimizer.settings import Settings
from tests.support import exports, patients, viewer


def limit(name, kind, **keys):
    lines = "".join(f"{key} = {value}\n" for key, value in keys.items())
    return f'[[limit]]\nstructure = "{name}"\nkind = "{kind}"\n{lines}'


def reached(result):
    return {(goal.structure, goal.kind): goal.reached for goal in result.goals}


@pytest.fixture(scope="module")
def coarse(tmp_path_factory):
    """Pixels of 5 mm, with bone in a beam's way, and organs of a few voxels beside the target."""
    content = patients.block(depth_mm=62, half_mm=13, step_mm=5.0)
    x, y, z = exports.points(content)
    patients.set_hu(content, (abs(x - 10) < 6) & (abs(y - 25) < 6), 500)
    exports.add_structure(content, "Cord", (abs(x - 5) < 6) & (abs(y - 90) < 6))
    exports.add_structure(content, "Gland", (abs(x + 20) < 6) & (abs(y - 62) < 11) & (abs(z) < 11))
    exports.add_structure(content, "Rim", (x > 12) & (x < 32) & (abs(y - 62) < 8) & (abs(z) < 8))
    return exports.save(tmp_path_factory.mktemp("coarse") / "patient.mat", content)


LIMITS = [
    limit("Cord", "max", course_dose=4),
    limit("Gland", "eud", exponent=4, course_dose=6.3),
    limit("Gland", "eud", exponent=2, bed=9.5),
    limit("Gland", "mean", course_dose=8),
    limit("Gland", "volume", volume_cc=1, course_dose=11),
]
PLANS = ["[[plan]]\ngantry = [0, 90]\n", "[[plan]]\ngantry = [330, 270]\n"]
PROTOCOL = patients.TARGET + "".join(LIMITS + PLANS) + "[delivery]\nmin_spot_protons = 1e6\n"


@pytest.fixture(scope="module")
def planned_coarse(coarse):
    return multi_impt.plan(coarse, coarse.with_name("out"), PROTOCOL), coarse.with_name("out")


def test_a_viewer_finds_the_targets_figures_in_every_plan(planned_coarse):
    result, out = planned_coarse
    percent, figures = viewer.plan_doses(out, "Target") / 5 * 50, reached(result)
    assert result.goals_met
    coldest = min(-viewer.exceeded_in(-plan, 0.03) for plan in percent)
    assert np.percentile(percent, 5, axis=1).min() == pytest.approx(
        50 * figures["Target", "coverage"], abs=0.7
    )
    assert percent.max() == pytest.approx(figures["Target", "max_dose"], abs=2)
    assert coldest == pytest.approx(figures["Target", "near_min_dose"], abs=2)


def test_course_dose_and_eud_agree_with_the_exported_files(planned_coarse):
    result, out = planned_coarse
    cord, gland = (viewer.plan_doses(out, name) for name in ("Cord", "Gland"))
    dose, bed = gland.sum(axis=0), (gland * (1 + gland / 5 / 2)).sum(axis=0)
    expected = [
        cord.sum(axis=0).max(),
        np.mean(dose**4) ** (1 / 4),
        np.mean(bed**2) ** (1 / 2),
        dose.mean(),
        viewer.exceeded_in(dose, 1),
    ]
    limits = [goal for goal in result.goals if goal.structure in ("Cord", "Gland")]
    assert [goal.reached for goal in limits[1:]] == pytest.approx(expected[1:], rel=0.01)
    assert limits[0].reached == pytest.approx(expected[0], abs=0.2)
    assert [goal.unit for goal in limits] == ["Gy(RBE)", "Gy(RBE)", "Gy", "Gy(RBE)", "Gy(RBE)"]
    assert max(goal.miss for goal in limits[1:3]) > -0.01  # an EUD binds
    again = multi_impt.open_set(out)
    assert again.protocol.limits == result.protocol.limits


def test_the_solver_starts_with_none_of_the_verdicts_points(coarse):
    task = Task(*patients.model_of(exports.read(coarse), PROTOCOL), Settings())
    for constraint in Formulation(task, task.settings.points).constraints:
        judged = task.case.points(constraint.goal.structure, "patient", constraint.goal.without)
        assert not set(map(tuple, judged.mm)) & set(map(tuple, constraint.points_mm))


def test_the_order_of_the_tables_changes_no_figure(coarse, planned_coarse):
    tables = [*LIMITS[::-1], PLANS[1].replace("330, 270", "270, 330"), PLANS[0]]
    text = patients.TARGET + "".join(tables) + "[delivery]\nmin_spot_protons = 1e6\n"
    first, other = planned_coarse[0], multi_impt.optimise(multi_impt.load(coarse), text)
    for ours, theirs in zip(first.structures, other.structures, strict=True):
        assert astuple(theirs)[1:] == pytest.approx(astuple(ours)[1:], rel=1e-6)


def test_a_start_needs_far_fewer_iterations_and_ends_alike(coarse, planned_coarse, tmp_path, cli):
    protocol = exports.protocol(tmp_path, PROTOCOL.replace("dose = 6.3", "dose = 6.4"))
    cold = multi_impt.plan(coarse, tmp_path / "cold", protocol)
    planned_coarse[0].save(out := tmp_path / "out")
    assert cli("plan", coarse, "-p", protocol, "--start", out, "-o", out, "--force")[0] == 0
    in_memory = multi_impt.optimise(multi_impt.load(coarse), protocol, start=planned_coarse[0])
    iterations = json.loads((out / "summary.json").read_text())["solver"]["iterations"]
    assert max(iterations, in_memory.solver.iterations) < 0.4 * cold.solver.iterations
    for warm in multi_impt.open_set(out), in_memory:
        assert warm.structures[3].mean_bed == pytest.approx(cold.structures[3].mean_bed, rel=0.02)


def test_a_start_comes_back_unchanged_only_if_nothing_that_decides_it_has_changed(
    coarse, planned_coarse
):
    start, case = planned_coarse[0], multi_impt.load(coarse)

    def is_unchanged(text):
        result = multi_impt.optimise(case, text, start=start)
        assert result.goals_met
        assert result.solver.gap <= 0.01
        pairs = zip(result.plans, start.plans, strict=True)
        return all(np.allclose(new.protons, old.protons, rtol=1e-5) for new, old in pairs)

    assert is_unchanged(PROTOCOL.replace("course_dose = 8", "course_dose = 7.6"))
    assert not is_unchanged(PROTOCOL.replace("dose = 6.3", "dose = 6.4"))
    assert not is_unchanged(PROTOCOL.replace("dose = 6.3", "dose = 6.2"))
    assert not is_unchanged(PROTOCOL + "[objective]\nsparing = 1.1\n")


def test_a_start_does_not_keep_the_spots_of_a_limit_that_is_gone(coarse):
    text = patients.TARGET + "".join(PLANS) + "[delivery]\nmin_spot_protons = 1e6\n"
    case = multi_impt.load(coarse)
    start = multi_impt.optimise(case, text + limit("Gland", "max", course_dose=7))
    cold, warm = (multi_impt.optimise(case, text, start=each) for each in (None, start))
    objectives = [each.solver.history[-1].objective for each in (start, cold, warm)]
    assert objectives[2] == pytest.approx(objectives[1], rel=0.02)
    assert objectives[0] > 1.05 * objectives[1]


def test_a_start_stands_in_for_the_search(coarse, planned_coarse):
    text = f'beam_choice = "optimise"\nbeams_per_plan = 2\n{patients.TARGET}{"".join(LIMITS)}'
    text += "[beams]\ngantry = [0, 90, 180, 270, 330]\n"
    result = multi_impt.optimise(multi_impt.load(coarse), text, start=planned_coarse[1])
    assert sorted(result.beams.gantry) == [0, 90, 270, 330]
    assert any("not chosen anew" in notice for notice in result.notices)
    with pytest.raises(multi_impt.InputError, match="does not allow the plans of the start"):
        multi_impt.optimise(result.case, "max_plans = 1\n" + text, start=planned_coarse[1])


def test_a_start_that_is_no_set_or_has_other_beams_is_refused(coarse, planned_coarse, refused):
    other = exports.protocol(coarse.parent, patients.TARGET + "[[plan]]\ngantry = 45\n")
    assert "no result.mat" in refused("plan", coarse, "-p", other, "--start", coarse.parent)
    assert "no result of multi-impt" in refused("plan", coarse, "-p", other, "--start", coarse)
    assert "only 0% of its protons" in refused(
        "plan", coarse, "-p", other, "--start", planned_coarse[1]
    )


RIM = "[[plan]]\ngantry = [0, 180]\n" + limit("Rim", "mean", dose=5)


@pytest.mark.parametrize("priority", [0, 2])
def test_a_hole_is_made_only_for_an_organ_that_comes_first(coarse, tmp_path, priority):
    result = multi_impt.plan(
        coarse, tmp_path / "out", f"{patients.TARGET}{RIM}priority = {priority}"
    )
    (percent,), goals = 5 * viewer.plan_doses(tmp_path / "out", "Target"), result.goals
    near_min, rim = (next(g for g in goals if g.kind == k) for k in ("near_min_dose", "mean"))
    assert (rim.met, near_min.met) == (priority == 0, priority == 2)
    if priority == 2:
        assert -viewer.exceeded_in(-percent, 0.03) > 84
    else:
        cold_cc = np.count_nonzero(percent < 85) / viewer.PER_MM3 / 1000
        assert near_min.violated_cc == pytest.approx(cold_cc, rel=0.1)
        assert near_min.worst_mm[0] > 12
        assert f"a hole of {near_min.violated_cc:.2f} cc under 85%, coldest at (1" in result.verdict


@pytest.mark.parametrize("seed", range(8))
def test_a_limit_far_below_the_prescription_keeps_its_priority(tmp_path, seed):
    """An organ at the target's edge may get under 1% of its dose. Giving less always meets that."""
    random, content = np.random.default_rng(seed), patients.block(depth_mm=62, half_mm=13)
    x, y, z = exports.points(content)
    from_organ = np.abs([x - random.uniform(14, 32), y - 62, z + 3])
    exports.add_structure(content, "Organ", from_organ.max(axis=0) < 8)
    kinds = {"max": {}, "mean": {}, "eud": {"exponent": 6}, "volume": {"volume": 10}}
    kind, gy = list(kinds)[seed % len(kinds)], random.uniform(0.05, 0.2)
    text = patients.TARGET + limit("Organ", kind, course_dose=gy, priority=0, **kinds[kind])
    text += "[[plan]]\ngantry = [0, 180]\n"
    result = multi_impt.optimise(multi_impt.load(exports.save(tmp_path / "a.mat", content)), text)
    assert {goal.structure for goal in result.goals if not goal.met} == {"Target"}


def test_an_older_protocol_keeps_its_goals_and_is_told_of_a_hole(coarse):
    text = f"format_version = 3\n{patients.TARGET}coverage = 85\n{RIM}"
    result = multi_impt.optimise(multi_impt.load(coarse), text)
    assert "near_min_dose" not in {goal.kind for goal in result.goals}
    assert any('"Target" has a hole of' in notice for notice in result.notices)


def test_a_robust_maximum_is_found_where_the_organ_is_nominally_cold(tmp_path):
    """A beam that overshoots goes on through lung, to a far part of the organ."""
    content = patients.block(depth_mm=150, tall_mm=250)
    _, y, _ = exports.points(content)
    body = exports.in_structure(content, 1)
    patients.set_hu(content, body & (y > 160) & (y < 215), -800)
    exports.add_structure(content, "Organ", body & ((abs(y - 225) < 10) | (abs(y - 15) < 10)))
    text = patients.TARGET + limit("Organ", "max", course_dose=99) + "[[plan]]\ngantry = 0\n"
    text += "[robustness]\nrange_percent = 6\n"
    result = multi_impt.optimise(multi_impt.load(exports.save(tmp_path / "a.mat", content)), text)
    (goal,) = (goal for goal in result.goals if goal.structure == "Organ")
    points = np.random.default_rng(0).uniform([-15, 216, -25], [25, 234, 20], (100_000, 3))
    behind = [10 * result.course.doses(points, each).max() for each in result.course.scenarios]
    assert behind[0] < 0.7 * max(behind)
    assert (goal.reached, goal.worst_mm[1] > 215) == (pytest.approx(max(behind), rel=0.02), True)


def test_the_search_exempts_only_the_volume_that_a_limit_states(tmp_path):
    """One beam is too hot in far more than 1 cc of its way in. Two in turn are not."""
    content = patients.block(depth_mm=60)
    x, y, z = exports.points(content)
    far = np.linalg.norm([x - 6, y - 60, z + 3], axis=0) > 36
    exports.add_structure(content, "Far", far & exports.in_structure(content, 1))
    text = f'beam_choice = "optimise"\nbeams_per_plan = 1\nmax_plans = 2\n{patients.TARGET}'
    text += limit("Far", "volume", volume_cc=1, bed=12) + "[beams]\ngantry = [0, 90, 270]\n"
    result = multi_impt.optimise(multi_impt.load(exports.save(tmp_path / "a.mat", content)), text)
    assert (result.goals_met, len(result.plans)) == (True, 2)
    assert not result.schedule_choice.single_meets_goals


def test_a_set_read_as_earlier_dose_has_the_bed_that_it_reported(coarse, planned_coarse, tmp_path):
    first, out = planned_coarse
    text = patients.TARGET + PLANS[0] + limit("Cord", "max", bed=99)
    second = multi_impt.plan(coarse, tmp_path / "second", text, earlier=out)
    again = multi_impt.convert([coarse, tmp_path / "second" / "result.mat"], tmp_path / "again")
    for totals in second.totals, again.totals:
        for then, now in zip(first.structures[2:4], totals[2:4], strict=True):
            assert now.max_earlier_bed == pytest.approx(then.max_bed, rel=0.005)
            assert now.mean_earlier_bed == pytest.approx(then.mean_bed, rel=0.005, abs=0.01)


def test_a_search_leaves_half_of_the_time_limit_to_the_final_solve(coarse, monkeypatch):
    """The clock is a count of the products with a beam, so that the test is the same anywhere."""
    ticks, add_to, solve_plans, began = [0], PencilMap.add_to, planning.solve_plans, []

    def counted(self, *arguments):
        ticks[0] += 1
        add_to(self, *arguments)

    def timed(*arguments, deadline: Deadline):
        began.append(time.monotonic())
        return solve_plans(*arguments, deadline=deadline)

    text = f'beam_choice = "optimise"\n{patients.TARGET}[solver]\ntime_limit_s = 5000\n'
    task = Task(*patients.model_of(exports.read(coarse), text), Settings())
    monkeypatch.setattr(PencilMap, "add_to", counted)
    monkeypatch.setattr(time, "monotonic", lambda: ticks[0])
    monkeypatch.setattr("optimizer.search.search.solve_plans", timed)
    outcome = planning.optimise(task, lambda _: None)
    assert 2400 < began[0] < 2600
    assert ticks[0] < 5100
    assert outcome.run.status in ("converged", "goals_met")
