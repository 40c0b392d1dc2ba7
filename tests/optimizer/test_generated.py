"""A few of the generated cases. `benchmarks.generated` runs them all."""

from pkgutil import resolve_name

import pytest

from benchmarks import ablation, generated
from optimizer.settings import Settings


@pytest.mark.parametrize(
    ("seed", "is_impossible"), [(4, False), (6, False), (19, False), (4, True)]
)
def test_limits_within_reach_are_met_and_an_impossible_one_is_named(seed, is_impossible):
    case = generated.generate(seed, is_impossible)
    result = generated.plan(case.case, case.tables, Settings())
    assert generated.is_right(result, is_impossible), (result.verdict, str(result.solver))
    assert is_impossible == ("Target D95% of every fraction" in "".join(result.conflicts))


def test_the_settings_are_few_and_each_is_tried_without():
    assert len(vars(Settings())) <= 35 + 5  # the five are for a budget of layers
    assert list(ablation.REMOVALS) == list(vars(Settings()))


@pytest.mark.parametrize("name", ablation.CONSTANTS)
def test_the_ablation_changes_each_constant_that_it_names(name):
    assert resolve_name(f"optimizer.{name}") != ablation.CONSTANTS[name][0]
