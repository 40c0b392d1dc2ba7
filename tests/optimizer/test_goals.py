"""Goals as a clinic says them, planned on the phantom and recomputed from the matrix."""

import numpy as np
import pytest

import multi_impt
from tests.support import exports

TARGET = (
    exports.ON_DOSE_GRID
    + 'fractions = 9\n[[target]]\nstructure = "Target"\ndose_per_fraction = 2\n'
)


def limit(name, kind, bed, more=""):
    return f'[[limit]]\nstructure = "{name}"\nkind = "{kind}"\nbed = {bed}\n{more}\n'


@pytest.fixture
def plan(tmp_path):
    """Returns the set, and its dose and BED in matRad's order."""

    def run(content, text):
        export, protocol = (
            exports.save(tmp_path / "a.mat", content),
            exports.protocol(tmp_path, text),
        )
        result = multi_impt.plan(export, tmp_path / "out", protocol, force=True)
        (only_plan,) = result.plans
        dose = 1.1 * exports.matrix(content) @ only_plan.protons / 1e6
        return result, dose, 9 * (dose + dose**2 / 2)

    return run


@pytest.mark.parametrize("errors", ["", "[robustness]\nsetup_mm = 1\nrange_percent = 1\n"])
@pytest.mark.parametrize("first", ["Left", "Right"])
def test_the_limit_with_the_higher_number_gives_way(plan, first, errors):
    """Each of two opposed beams enters through one organ, so only one of those can be spared."""
    content = exports.workspace((90, 270))
    x, y, z = exports.points(content)
    sides = {"Left": x > 0, "Right": x < 0}
    for name, side in sides.items():
        sides[name] = side & (np.abs(np.abs(x) - 54) < 7) & (np.abs(y + 9) < 16) & (np.abs(z) < 7)
        exports.add_structure(content, name, sides[name])
    text = TARGET + "max_dose = 125\n"
    text += "".join(limit(name, "mean", 4, f"priority = {1 + (name != first)}") for name in sides)
    result, _, bed = plan(content, text + errors)
    (second,) = set(sides) - {first}
    assert bed[sides[first]].mean() <= 4.02 < bed[sides[second]].mean()
    assert [goal.structure for goal in result.goals if not goal.met] == [second]
    (conflict,) = result.conflicts
    assert conflict.startswith(f"{second} mean BED conflicts with")
    assert f"{first} mean BED" in conflict
    bound = float(conflict.partition("a bound of ")[2].split()[0])
    assert 1 <= bound / bed[sides[second]].mean() < 1.02


@pytest.mark.parametrize("priority", [0, 1])
def test_priority_0_holds_an_organ_in_every_scenario(plan, priority):
    content = exports.workspace((0, 90, 180, 270))
    organ = (exports.points(content)[0] > 20) & exports.in_structure(content, 0)
    exports.add_structure(content, "Side", organ)
    text = TARGET + limit("Side", "max", 22, f"priority = {priority}") + "[robustness]\n"
    met = {goal.kind: goal.met for goal in plan(content, text + "setup_mm = 2")[0].goals}
    assert (met["max"], met["coverage"]) == (priority == 0, priority == 1)
    assert met["robust_coverage"] == (priority == 1)


@pytest.mark.parametrize("priority", [0, 1])
def test_priority_0_holds_an_organ_at_the_cost_of_coverage(plan, priority):
    content = exports.workspace((0, 90, 180, 270))
    organ, target = exports.points(content)[0] > 20, exports.in_structure(content, 0)
    exports.add_structure(content, "Side", organ & target)
    result, dose, bed = plan(content, TARGET + limit("Side", "max", 22, f"priority = {priority}"))
    assert (bed[organ & target].max() <= 22.11) == (priority == 0)
    assert (np.mean(dose[target] >= 2) >= 0.95) == (priority == 1)
    missed = [goal.kind for goal in result.goals if not goal.met]
    assert missed == [["coverage", "near_min_dose"], ["max"]][priority]
    assert np.median(dose[target & ~organ]) > 1.9


def test_a_volume_in_cc_and_a_least_dose_hold(plan):
    content = exports.workspace((0, 90, 180, 270))
    text = TARGET + "min_dose = 98\n" + limit("Core", "volume", 3, "volume_cc = 0.5")
    result, dose, bed = plan(content, text)
    hottest = np.sort(bed[exports.in_structure(content, 1)])[::-1]
    assert result.goals_met
    assert hottest[2] == pytest.approx(3, rel=0.01)  # a voxel is 0.216 cc
    assert [g.reached for g in result.goals if g.kind == "volume"] == [pytest.approx(hottest[2])]
    assert dose[exports.in_structure(content, 0)].min() >= 1.96


def test_sparing_lowers_mean_bed_and_more_so_with_weight(plan):
    content, means = exports.workspace((0, 90, 180, 270)), []
    for spare in (
        "",
        '[[spare]]\nstructure = "Core"\n',
        '[[spare]]\nstructure = "Core"\nweight = 5\n',
    ):
        result, _, bed = plan(content, TARGET + spare)
        assert result.goals_met
        means.append(bed[exports.in_structure(content, 1)].mean())
    assert means[2] < 0.9 * means[1] < 0.81 * means[0]


def test_the_maximum_outside_holds(plan):
    content = exports.workspace((0, 180))
    outside = ~exports.in_structure(content, 0)
    _, free, _ = plan(content, TARGET)
    result, dose, _ = plan(content, "max_dose_outside = 85\n" + TARGET)
    assert result.goals_met
    assert dose[outside].max() <= 0.85 * 2 * 1.005 < free[outside].max()


def test_a_target_smaller_than_a_voxel_is_planned(tmp_path):
    content = exports.with_fine_ct(exports.workspace((0, 90)))
    x, y, z = exports.points(content)
    exports.add_structure(content, "Seed", (x == 3) & (y == -21) & (z == 3), "TARGET")
    protocol = exports.protocol(tmp_path, TARGET.replace("Target", "Seed"))
    result = multi_impt.plan(exports.save(tmp_path / "a.mat", content), tmp_path / "out", protocol)
    assert result.goals_met
    assert 2 <= result.goals[0].reached <= 2 * 1.04  # the band that the objective aims at


def test_two_levels_meet_their_defaults_and_the_lower_counts_the_higher_as_its_own(plan):
    content = exports.workspace((0, 90, 180, 270))
    x, target = exports.points(content)[0], exports.in_structure(content, 0)
    exports.add_structure(content, "High", target & (x > 0), "TARGET")
    exports.add_structure(content, "Low", target & (x <= 0), "TARGET")
    text = (
        TARGET.replace("Target", "High")
        + '[[target]]\nstructure = "Low"\ndose_per_fraction = 1.6\n'
    )
    result, dose, _ = plan(content, text)
    treated = dose >= 1.6 * 0.9995
    assert result.goals_met
    assert result.targets[1].conformity_index == pytest.approx(
        np.sum(treated & target) ** 2 / target.sum() / treated.sum()
    )
