"""Each kind of goal's value against its definition, and its gradient against differences."""

from dataclasses import replace

import numpy as np
import pytest

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.regions import Region
from dicom_bridge.dose.biology import Biology
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.goals import targets
from dicom_bridge.goals.limits import LIMIT_KINDS
from dicom_bridge.goals.quantities import Bed, CourseDose, EvenBed, FractionDose
from dicom_bridge.goals.spec import GoalSpec
from dicom_bridge.plan.protocol import Limit
from optimizer.problem.constraint import Constraint

POINTS, POINT_CC, COUNTS = 200, 0.008, np.array([3, 5, 2])
REGION = Region(Points(Grid(*[2.0 * np.arange(n) for n in (10, 10, 2)]), np.arange(POINTS)))
DOSE, LET = np.random.default_rng(0).uniform([[[0.5]], [[1]]], [[[2]], [[9]]], (2, 3, POINTS))
CONSTANT = Biology(alpha_beta=3, rbe=1.1, rbe_quadratic=1.05)
MCNAMARA_MAX, MCNAMARA_MIN = 0.999064 + 0.35605 * LET / 3, 1.1012 - 0.0038703 * 3**0.5 * LET

# Each quantity, and its values by the textbook
QUANTITIES = {
    "fraction": (FractionDose(biology=CONSTANT, fractions=10), 1.1 * DOSE),
    "course": (CourseDose(biology=CONSTANT, fractions=10), [COUNTS @ (1.1 * DOSE)]),
    "bed": (
        Bed(biology=CONSTANT, fractions=10, structure="A"),
        [COUNTS @ (1.1 * DOSE + (1.05 * DOSE) ** 2 / 3)],
    ),
    "even bed": (
        EvenBed(biology=CONSTANT, fractions=10, structure="A"),
        [1.1 * COUNTS @ DOSE + (1.05 * COUNTS @ DOSE) ** 2 / 10 / 3],
    ),
    "variable bed": (
        Bed(biology=replace(CONSTANT, rbe_model="mcnamara"), fractions=10, structure="A"),
        [COUNTS @ (MCNAMARA_MAX * DOSE + (MCNAMARA_MIN * DOSE) ** 2 / 3)],
    ),
}


def limit(kind, **keys):
    return LIMIT_KINDS[kind], {"limit": Limit("A", kind, 1.0, **keys)}


# Each kind, and its figure from the ascending values
KINDS = {
    "coverage": (targets.Coverage, {"covered_percent": 95}, lambda v: v[10]),
    "robust coverage": (targets.RobustCoverage, {"covered_percent": 98}, lambda v: v[4]),
    "min BED": (targets.MinBed, {"covered_percent": 90}, lambda v: v[20]),
    "min": (targets.MinDose, {}, min),
    "near-min": (targets.NearMinDose, {}, lambda v: v[3]),
    "target max": (targets.MaxDose, {}, max),
    "robust max": (targets.RobustMaxDose, {}, max),
    "max outside": (targets.MaxOutside, {}, max),
    "robust max outside": (targets.RobustMaxOutside, {}, max),
    "voxel-wise min": (targets.VoxelwiseMinDose, {"covered_percent": 98}, lambda v: v[4]),
    "fraction coverage": (targets.FractionCoverage, {"covered_percent": 95}, lambda v: v[10]),
    "fraction near-min": (targets.FractionNearMinDose, {}, lambda v: v[3]),
    "fraction max": (targets.FractionMaxDose, {}, max),
    "fraction max outside": (targets.FractionMaxOutside, {}, max),
    "max": (*limit("max"), max),
    "percent": (*limit("volume", volume=20), lambda v: v[-41]),
    "cc": (*limit("volume", volume_cc=0.1), lambda v: v[-13]),
    "mean": (*limit("mean"), np.mean),
    "eud": (*limit("eud", exponent=7), lambda v: np.mean(v**7) ** (1 / 7)),
}


class KnownCourse:
    counts = COUNTS

    def physical_in(self, where, scenarios, of_let=False):
        return [DOSE * LET if of_let else DOSE]


def goal_of(kind, quantity):
    make, keys, _ = KINDS[kind]
    return make(structure="A", quantity=QUANTITIES[quantity][0], level=9.0, priority=1, **keys)


def constraint_and_rows(goal):
    """As the solver has them, with a prescription of 2 Gy."""
    rows = np.hstack([(a * DOSE + b * DOSE * LET) / 2 for a, b in goal.quantity.mixes])
    constraint = Constraint(
        goal=goal,
        number=0,
        key=goal.label,
        unit_gy=2.0,
        rows=np.arange(rows.shape[1]).reshape(-1, POINTS),
        scenario=np.zeros(POINTS, int),
        points_mm=REGION.points.mm,
        point_cc=np.full(POINTS, POINT_CC),
        earlier=np.zeros(POINTS),
        exempt_cc=getattr(goal, "exempt_cc", lambda _: 0)(REGION.volume_cc),
        margin=0.0,
    )
    return constraint, rows


def test_every_kind_is_tried_here():
    def leaves(kind):
        return {kind} | {leaf for child in kind.__subclasses__() for leaf in leaves(child)}

    assert {kind for kind in leaves(GoalSpec) if "kind" in vars(kind)} == {
        make for make, _, _ in KINDS.values()
    }


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_verdict_and_the_solver_have_the_defined_value(kind, quantity):
    goal = goal_of(kind, quantity)
    expected = np.array([KINDS[kind][2](np.sort(row)) for row in QUANTITIES[quantity][1]])
    measured = goal.measure(REGION, lambda where: goal.values(KnownCourse(), [None], where))
    assert measured.figures == pytest.approx(expected)
    is_floor = "min" in kind or "coverage" in kind
    miss = 1 - expected.min() / 9 if is_floor else expected.max() / 9 - 1
    constraint, rows = constraint_and_rows(goal)
    figure = constraint.worst(constraint.values(rows, COUNTS / 10))
    assert constraint.miss(figure) == pytest.approx(miss)
    assert constraint.level_for(miss) == pytest.approx(figure)


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_that_of_the_value(kind, quantity):
    constraint, rows = constraint_and_rows(goal_of(kind, quantity))
    components, random = rows[:, constraint.rows].swapaxes(0, 1), np.random.default_rng(1)
    values, pullback = constraint.evaluate(components, COUNTS / 10, slice(None))
    multipliers, step = random.uniform(0, 1, values.shape), random.normal(0, 1e-6, components.shape)
    above, below = (
        constraint.evaluate(components + sign * step, COUNTS / 10, slice(None))[0]
        for sign in (1, -1)
    )
    slope = np.sum(pullback(multipliers) * step)
    assert slope == pytest.approx(np.sum(multipliers * (above - below)) / 2, rel=1e-5, abs=0)


def test_an_eud_of_no_dose_or_of_a_high_power_stays_finite():
    goal = replace(goal_of("eud", "bed"), limit=Limit("A", "eud", 1.0, exponent=100))
    assert goal.figure(np.full((1, 9), 5e3)) == pytest.approx(5e3)
    assert goal.figure(np.zeros((1, 9))) == goal.gradient(np.zeros((1, 9))).sum() == 0
