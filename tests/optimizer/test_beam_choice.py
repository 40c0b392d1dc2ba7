"""Choosing the beams, against trying every choice."""

import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import multi_impt
from dicom_bridge.plan.protocol import PlanSpec
from multi_impt import pipeline
from optimizer import planning
from optimizer.problem.formulation import Formulation
from optimizer.problem.task import Task
from optimizer.search.search import Search
from optimizer.settings import Settings
from tests.support import exports, patients

CHOOSING = 'beam_choice = "optimise"\nbeams_per_plan = 2\n'
PROTOCOL = exports.PROTOCOL.replace("bed = 12", "bed = 30")


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("choice")
    export = exports.save(folder / "a.mat", exports.workspace((0, 45, 135, 180, 270)))
    protocol = exports.protocol(folder, CHOOSING + PROTOCOL)
    return multi_impt.compare(export, folder / "out", protocol), export, folder


def core_bed(plan_set):
    return plan_set.structures[1].mean_bed


def test_the_choice_is_within_two_percent_of_the_best_of_all(compared):
    chosen, beds = compared[0]["multi-impt"], []
    model = chosen.course.model
    for some in (*combinations(range(5), 1), *combinations(range(5), 2)):
        with_beams = replace(chosen.protocol, beam_choice="dealt", plans=(PlanSpec(some, 9),))
        outcome = planning.optimise(Task(model, with_beams, Settings()), lambda _: None)
        assembled = pipeline.assemble(model, with_beams, outcome.plans, ())
        beds += [core_bed(assembled)] * assembled.goals_met
    assert chosen.goals_met
    assert max(beds) > 1.5 * min(beds)
    assert core_bed(chosen) <= 1.02 * min(beds)
    assert all(len(plan.beams) <= 2 for plan in chosen.plans)


def test_the_arms_and_the_summary_follow_the_choice(compared):
    arms, export, folder = compared
    choice = json.loads((folder / "out" / "multi-impt" / "summary.json").read_text())["beam_choice"]
    assert choice["organ_bed"] == pytest.approx(core_bed(arms["multi-impt"]), rel=1e-4)
    assert choice["single_organ_bed"] == pytest.approx(core_bed(arms["impt"]), rel=1e-4)
    assert choice["organ_bed"] < choice["dealt_organ_bed"]
    assert arms["arc"].plans[0].beams == (0, 1, 2, 3, 4)
    assert "alternating plans gains nothing" in str(arms["multi-impt"].schedule_choice)
    assert multi_impt.validate(folder / "out" / "multi-impt", export).ok


def test_the_same_input_gives_the_same_choice(compared):
    arms, export, folder = compared
    again = multi_impt.plan(export, folder / "again", folder / "protocol.toml")
    for a, b in zip(arms["multi-impt"].plans, again.plans, strict=True):
        assert np.array_equal(a.protons, b.protons)


def test_plans_alternate_where_no_single_one_keeps_the_limits(tmp_path):
    """Each beam alone is too hot in the skin that it enters by. In turns, both stay under."""
    content = exports.workspace((90, 270))
    x, y, _ = exports.points(content)
    text = 'beam_choice = "optimise"\nbeams_per_plan = 1\nfractions = 10\nmax_dose_outside = 140\n'
    text += exports.ON_DOSE_GRID
    text += '[[target]]\nstructure = "Target"\ndose_per_fraction = 2\nmax_dose = 130\n'
    for name, side in (("Left", x), ("Right", -x)):
        exports.add_structure(content, name, (np.abs(side - 57) < 4) & (np.abs(y) < 25))
        text += f'[[limit]]\nstructure = "{name}"\nkind = "max"\nbed = 19\n'
    export = exports.save(tmp_path / "a.mat", content)
    result = multi_impt.plan(export, tmp_path / "out", exports.protocol(tmp_path, text))
    assert result.goals_met
    assert sorted(plan.beams for plan in result.plans) == [(0,), (1,)]
    assert not result.schedule_choice.single_meets_goals


def test_the_search_sees_a_maximum_at_as_many_points_as_a_full_solve(phantom):
    text = PROTOCOL + '[[limit]]\nstructure = "Body"\nkind = "max"\nbed = 900\n'
    task = Task(*patients.model_of(exports.read(phantom), text), Settings())
    coarse, full = (
        {constraint.goal.name: constraint.rows.size for constraint in problem.constraints}
        for points in (50, task.settings.points)
        if (problem := Formulation(task, points).problem(task.protocol.plans))
    )
    assert coarse["Body"] == full["Body"] > 1000
    assert coarse["Target"] <= 50 < full["Target"]


def test_exchanges_mend_a_poor_start(tmp_path, monkeypatch):
    """Of twelve beams, that from 180 degrees passes the organ by. The search starts opposite."""
    content = patients.block(depth_mm=70)
    x, y, _ = exports.points(content)
    exports.add_structure(
        content,
        "Arch",
        (np.hypot(x - 6, y - 70) > 30) & (y < 85) & exports.in_structure(content, 1),
    )
    text = (
        CHOOSING
        + patients.TARGET
        + f"[beams]\ngantry = {list(range(0, 360, 30))}\nspot_spacing_mm = 7\n"
    )
    text += '[[spare]]\nstructure = "Arch"\n'
    by_use = Search.by_use
    monkeypatch.setattr(
        Search,
        "by_use",
        lambda self, *arguments: by_use(self, *arguments)[
            :: -1 if len(arguments[0].weights[0]) > 2 else 1
        ],
    )
    case = exports.read(exports.save(tmp_path / "a.mat", content))
    outcome = planning.optimise(Task(*patients.model_of(case, text), Settings()), lambda _: None)
    assert 6 in outcome.plans[0][1].beams


def test_a_time_limit_gives_a_deliverable_set_with_its_true_verdict(phantom, tmp_path, cli):
    text = CHOOSING + PROTOCOL + "[solver]\ntime_limit_s = 1e-6\n"
    status, printed, _ = cli(
        "plan", phantom, "-p", exports.protocol(tmp_path, text), "-o", tmp_path / "out"
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert "reached its time limit" in printed
    assert (status, summary["solver"]["status"]) == (3, "time_limit")
    assert [goal["met"] for goal in summary["goals"] if goal["kind"] == "min_spot"] == [True]
    checked = multi_impt.validate(tmp_path / "out", phantom)
    assert (checked.ok, checked.notices) == (True, ())
