"""Each projection lands in its set, leaves the set alone, and is nearest."""

import cvxpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from dicom_bridge.dose.biology import dose_for_bed
from optimizer.admm import projections as p

seeds = st.integers(0, 2**32 - 1)
quadratics = st.floats(1e-3, 5)
levels = st.floats(0.01, 2)


def draw(seed, plans=3, voxels=7):
    random = np.random.default_rng(seed)
    counts = random.integers(1, 9, plans)
    return random.uniform(-0.09, 2, (plans, voxels)), counts / counts.sum(), random


def bed(dose, shares, q):
    return shares @ (dose + q * dose**2)


def distance(a, b, shares):
    return np.sqrt(np.sum(shares @ (a - b) ** 2))


BALLS = {
    "max": (p.project_bed_max, lambda values, bound: values - bound),
    "mean": (p.project_bed_mean, lambda values, bound: values.mean() - bound),
    "min": (p.project_bed_min, lambda values, bound: bound - values),
}


@pytest.mark.parametrize("kind", BALLS)
@given(seed=seeds, q=quadratics, level=levels)
def test_bed_projection_is_feasible_idempotent_and_nearest(kind, seed, q, level):
    project, excess = BALLS[kind]
    dose, shares, random = draw(seed)
    bound = level + q * level**2
    z = project(dose, shares, q, level)
    assert np.all(excess(bed(z, shares, q), bound) <= 1e-8)
    assert project(z, shares, q, level) == pytest.approx(z, abs=1e-8)
    if np.all(excess(bed(dose, shares, q), bound) <= 0):
        assert z == pytest.approx(dose, abs=1e-12)
    for spread in (1e-2, 1):
        other = project(z + random.normal(0, spread, z.shape), shares, q, level)
        assert distance(dose, z, shares) <= distance(dose, other, shares) + 1e-8


@pytest.mark.parametrize("kind", ["max", "mean"])
@pytest.mark.parametrize("seed", range(3))
def test_convex_projection_equals_a_conic_solvers(kind, seed):
    dose, shares, _ = draw(seed)
    z = cvxpy.Variable(dose.shape)
    values = shares @ (z + 0.4 * cvxpy.square(z))
    limit = (values if kind == "max" else cvxpy.mean(values)) <= 0.7 + 0.4 * 0.7**2
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(shares @ cvxpy.square(z - dose))), [limit]).solve(
        "CLARABEL"
    )
    assert BALLS[kind][0](dose, shares, 0.4, 0.7) == pytest.approx(z.value, abs=2e-4)


@pytest.mark.parametrize("of_mean", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_variable_rbe_projection_equals_a_conic_solvers(of_mean, seed):
    (x, shares, _), y = draw(seed), draw(seed + 9)[0]
    u, v = cvxpy.Variable(x.shape), cvxpy.Variable(x.shape)
    values = shares @ (u + 1.5 * cvxpy.square(v))
    moved = cvxpy.sum(shares @ (cvxpy.square(u - x) + cvxpy.square(v - y)))
    limit = (cvxpy.mean(values) if of_mean else values) <= 1.2
    cvxpy.Problem(cvxpy.Minimize(moved), [limit]).solve("CLARABEL")
    found = p.project_paraboloid(x, y, shares, 1.5, 1.2, of_mean)
    assert np.array(found) == pytest.approx(np.array([u.value, v.value]), abs=2e-4)


@given(seed=seeds, q=quadratics)
def test_shares_stand_for_repeated_fractions(seed, q):
    dose, _, _ = draw(seed)
    counts = np.array([3, 1, 2])
    by_plan = p.project_bed_max(dose, counts / 6, q, 0.5)
    by_fraction = p.project_bed_max(dose.repeat(counts, axis=0), np.full(6, 1 / 6), q, 0.5)
    assert by_plan.repeat(counts, axis=0) == pytest.approx(by_fraction)


@given(level=levels, q=st.floats(1e-9, 5))
def test_dose_for_bed_inverts_bed(level, q):
    assert dose_for_bed(level + q * level**2, q) == pytest.approx(level)


@given(weight=st.floats(-5, 20), least=st.floats(0, 5), room=st.floats(0, 5))
def test_spot_projection_is_the_nearest_deliverable_weight(weight, least, room):
    z = float(p.project_spots(np.array(weight), np.array(least), np.array(least + room)))
    assert z == 0 or least <= z <= least + room
    allowed = np.r_[0, np.linspace(least, least + room, 50)]
    assert abs(z - weight) <= np.abs(allowed - weight).min() + 1e-12


@given(seed=seeds)
def test_dose_prox_minimises_its_function(seed):
    dose, penalty, pull, aim, push, cap = values = np.random.default_rng(seed).uniform(0.05, 2, 6)

    def cost(z):
        return pull * (z - aim) ** 2 + push * max(z - cap, 0) ** 2 + penalty / 2 * (z - dose) ** 2

    assert p.prox_dose(*values) == pytest.approx(minimize_scalar(cost).x, abs=1e-6)


@given(seed=seeds, budget=st.floats(0.01, 8))
def test_concession_minimises_its_function(seed, budget):
    random = np.random.default_rng(seed)
    excess, penalty = random.normal(0, 1, 9), random.uniform(0.1, 3, 9)

    def cost(t):
        return budget * t + penalty @ np.maximum(excess - t, 0) ** 2 / 2

    best = minimize_scalar(cost, bounds=(0, 9), options={"xatol": 1e-9}).x
    assert p.concession(excess, penalty, budget) == pytest.approx(best, abs=1e-5)


@given(seed=seeds, count=st.integers(0, 7))
def test_the_active_set_is_the_hottest_voxels(seed, count):
    values = draw(seed)[0][0]
    assert sorted(values[p.highest(values, count)]) == sorted(values)[7 - count :]
