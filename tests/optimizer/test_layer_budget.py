"""`max_layers` bounds the energy layers of each fraction."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pydicom
import pytest

import multi_impt
from optimizer.admm.outer import Deadline
from optimizer.admm.solve import solve
from optimizer.settings import Settings
from tests.support import exports, patients, problems

PLANS = "[[plan]]\ngantry = [0, 90]\n[[plan]]\ngantry = [270, 330]\n"


def protocol(layers, plans=PLANS):
    return patients.TARGET + plans + f"[delivery]\nmin_spot_protons = 2e6\nmax_layers = {layers}\n"


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    content = patients.block(half_mm=12, step_mm=4.0)
    return exports.save(tmp_path_factory.mktemp("layers") / "patient.mat", content)


@pytest.fixture(scope="module")
def compared(patient):
    out = patient.with_name("out")
    return multi_impt.compare(patient, out, protocol(12)), out


def test_every_arm_keeps_the_budget_and_the_minimum_spot_in_its_files(compared):
    arms, out = compared
    assert all(arm.goals_met for arm in arms.values())
    paths = list(out.glob("*/dicom/RP_*"))
    assert len(paths) == 4
    counts = []
    for path in paths:
        beams = pydicom.dcmread(path).IonBeamSequence
        layers = [point for beam in beams for point in beam.IonControlPointSequence[::2]]
        counts.append(len(layers))
        assert min(np.min(layer.ScanSpotMetersetWeights) for layer in layers) >= 2e6
    # The budget binds. A layer that was kept can still lose all its spots to the minimum spot.
    assert max(counts) == 12
    assert min(counts) >= 11


def test_the_single_plan_has_chosen_beams_and_bed_is_drawn_against_time(compared):
    arms, out = compared
    assert arms["impt"].schedule_choice.choices_tried > 4
    assert "gains nothing" not in str(arms["impt"].schedule_choice)  # it tried no set
    assert [point.delivered for point in arms.curve] == ["one plan", "alternating", "ARC"]
    assert "against minutes a fraction" in (out / "report.html").read_text()


def test_a_tighter_budget_is_missed_by_old_weights_and_kept_from_a_start(
    patient, compared, tmp_path
):
    stored = compared[1] / "multi-impt"
    converted = multi_impt.convert([patient, stored / "result.mat"], tmp_path / "out", protocol(11))
    assert [(g.kind, g.reached) for g in converted.goals if not g.met] == [("max_layers", 12)]
    again = multi_impt.optimise(multi_impt.load(patient), protocol(11), start=stored)
    assert [delivery.energy_layers for delivery in again.delivery] == [11, 11]
    assert multi_impt.open_set(stored).protocol.delivery.max_layers == 12


def test_too_small_a_budget_is_named_with_one_that_does(patient):
    case, plan = multi_impt.load(patient), "[[plan]]\ngantry = [0]\n[solver]\ntolerance = 0.1\n"
    result = multi_impt.optimise(case, protocol(3, plan))
    assert result.delivery[0].energy_layers <= 3
    assert not result.goals_met
    needed = int(re.match(r"max_layers = 3 conflicts .* About (\d+) ", result.conflicts[0])[1])
    assert multi_impt.optimise(case, protocol(needed, plan)).goals_met
    assert not multi_impt.optimise(case, protocol(int(0.6 * needed), plan)).goals_met


def layers_used(problem, solution):
    is_used = np.bincount(problem.layer_of_spot, solution.weights) > 0
    return np.bincount(problem.plan_of_layer, is_used).tolist()


def test_the_chosen_layers_are_among_the_best_fifth_of_all_choices():
    problem = problems.line_problem(counts=(1,), spots=16)
    (beam,) = problem.beams
    beam = beam._replace(spots=replace(beam.spots, layer=np.arange(16)))
    chosen = solve(replace(problem, beams=(beam,), max_layers=14), Settings(), 1e-3).objective

    def without(closed):
        most = np.where(np.isin(np.arange(16), closed), 0, np.inf)
        limited = beam._replace(spots=replace(beam.spots, max_weight=most))
        return solve(replace(problem, beams=(limited,)), Settings(), 1e-2).objective

    objectives = [without(closed) for closed in combinations(range(16), 2)]
    assert chosen <= np.percentile(objectives, 20)


@pytest.mark.parametrize("seconds", [None, 0])
@pytest.mark.parametrize("minimum", [0.0, 0.05])
def test_the_budget_holds_with_or_without_time_and_a_minimum_spot(seconds, minimum):
    problem = replace(problems.line_problem(uncovered=1, minimum=minimum), max_layers=12)
    solution = solve(problem, Settings(), 0.01, deadline=Deadline.after(seconds))
    assert max(layers_used(problem, solution)) <= 12


def test_a_conflict_that_all_the_layers_have_too_is_not_blamed_on_the_budget():
    problem = problems.line_problem(uncovered=1, limits=[(problems.NEAR, "max", 0.01)])
    run = solve(replace(problem, max_layers=14), Settings(), 0.01).run
    assert (run.status, run.layers_needed) == ("conflict", None)


@pytest.mark.parametrize("value", [0, 2.5, '"many"'])
def test_a_budget_that_is_no_count_is_refused(patient, refused, tmp_path, value):
    message = refused("plan", patient, "-p", exports.protocol(tmp_path, protocol(value)))
    assert "max_layers" in message
    assert "a whole number from 1" in message
