import json
from dataclasses import replace
from itertools import product

import pytest

import multi_impt
from dicom_bridge.plan.protocol import PlanSpec
from optimizer import planning
from optimizer.evaluation.organs import OrganBed
from optimizer.full_solve import solve_plans
from optimizer.problem.task import Task
from optimizer.settings import Settings
from tests.support import exports, patients

FREE = 'fractions = 4\nschedule = "optimise"\nmax_dose_outside = 140\n'
TARGET = '[[target]]\nstructure = "Target"\ndose_per_fraction = 2\nmax_dose = 130\n'


def limit(name, kind, bed, more=""):
    return f'[[limit]]\nstructure = "{name}"\nkind = "{kind}"\nbed = {bed}\n{more}\n'


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """A cube with an organ in front of it, one behind and one to its left."""
    content = patients.block(depth_mm=70)
    x, y, z = exports.points(content)
    for name, (across, along) in {
        "Front": (x - 6, y - 20),
        "Back": (x - 6, y - 125),
        "Left": (y - 70, x - 45),
    }.items():
        exports.add_structure(
            content, name, (abs(across) < 16) & (abs(along) < 8) & (abs(z + 3) < 16)
        )
    return exports.read(exports.save(tmp_path_factory.mktemp("sides") / "a.mat", content))


def choose(case, text, gantries=(0, 180, 90)):
    text += "".join(f"[[plan]]\ngantry = {gantry}\n" for gantry in gantries)
    task = Task(*patients.model_of(case, text), Settings())
    return task, planning.optimise(task, lambda _: None).choice


def test_the_choice_is_within_a_percent_of_the_best_of_all_splits(case):
    """The cheapest way in is through the back, but its limit allows only some of the fractions."""
    weights = {"Front": 0.2, "Back": 0.02, "Left": 0.4}
    spares = "".join(f'[[spare]]\nstructure = "{k}"\nweight = {w}\n' for k, w in weights.items())
    task, choice = choose(case, FREE + TARGET + spares + limit("Back", "mean", 2.2))
    organ_bed, ranks = OrganBed(task.case, task.protocol), {}
    for counts in (split for split in product(range(5), repeat=3) if sum(split) == 4):
        plans = [
            replace(p, fractions=n) for p, n in zip(task.protocol.plans, counts, strict=True) if n
        ]
        solution = solve_plans(task, plans)
        is_missed = any(count for count, _ in solution.shortfall)
        ranks[counts] = is_missed, organ_bed(task.course(plans, solution.weights))
    best = min(ranks.values())
    assert 0 < choice.counts[1] < 4
    assert ranks[choice.counts][0] == best[0] is False
    assert choice.organ_bed <= 1.01 * best[1]


def test_max_plans_keeps_the_best_with_even_shares(case):
    text = FREE.replace('schedule = "optimise"', "max_plans = 2") + TARGET
    assert choose(case, text + '[[spare]]\nstructure = "Back"\n')[1].counts == (2, 0, 2)


@pytest.mark.parametrize(("first", "wrong"), [("Front", 0), ("Back", 180)])
def test_the_schedule_follows_the_priorities_and_not_the_size_of_a_miss(case, first, wrong):
    """Each beam breaks the limit of the organ in its way: that of priority 0 a little, the other
    many times over. More beams break the first than are solved in full."""
    (second,) = {"Front", "Back"} - {first}
    text = FREE.replace("fractions = 4", "fractions = 1") + TARGET
    text += limit(second, "mean", 0.005) + limit(first, "mean", 0.6, "priority = 0")
    gantries = [wrong + turn for turn in range(4)] + [180 - wrong]
    assert choose(case, text, gantries)[1].counts == (0, 0, 0, 0, 1)


def test_organ_bed_leaves_out_targets_and_minds_no_order(case):
    limits = [limit("Front", "max", 90), limit("Front", "mean", 90, "exclude_target = true")]
    beds = []
    for variant in (
        limits,
        limits[::-1],
        [*limits, limit("Target", "max", 90), limit("Body", "max", 90)],
    ):
        task = Task(
            *patients.model_of(case, patients.TARGET + "".join(variant) + "[[plan]]\ngantry = 0"),
            Settings(),
        )
        course = task.course([PlanSpec((0,), 10)], [{0: 1 + 0 * task.spots[0].cost}])
        beds.append(OrganBed(task.case, task.protocol)(course))
    assert beds == pytest.approx(
        [course.dose_and_bed(case.points("Front", "patient"), 2)[1].mean()] * 3
    )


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
    text = exports.ON_DOSE_GRID + 'fractions = 1\nschedule = "optimise"\n'
    text += '[[target]]\nstructure = "Target"\ndose_per_fraction = 8\n'
    result = multi_impt.plan(phantom, tmp_path / "out", exports.protocol(tmp_path, text))
    assert [plan.fractions for plan in result.plans] == [1]
    assert result.schedule_choice.schedules_tried == 2
