"""Small named problems: beams cross a line of voxels with a target, between two organs."""

from dataclasses import replace

import cvxpy
import numpy as np
from optimizer.problem.demands import COVERAGE, DOSE_SHAPE
from scipy.sparse import csc_array

from dicom_bridge.plan.ranks import Rule
from optimizer.problem.maps import MatrixMap
from optimizer.problem.problem import Bound, PlanMatrix, Problem, RowTerms, SpotTerms

TARGET, SHELL = np.arange(24), np.arange(24, 28)
NEAR, FAR = np.arange(26, 36), np.arange(36, 50)
_PLACES = np.r_[0:24, -2, -1, 24:34, -16:-2]


def limit(rows, kind, bed, volume=0.0, priority=1, square_rows=None):
    rule = Rule("mean" if kind == "mean" else "most", bed, volume)
    return Bound(rule, rows, priority and DOSE_SHAPE + priority, 0, 0.4, square_rows)


def limits_of(problem):
    return [b for b in problem.bounds if b.quadratic and b.rule.statistic != "least"]


def line_problem(
    seed=0, counts=(3, 2, 4), limits=(), coverage=None, spots=30, minimum=0.0, spill=None, smooth=0
):
    """`spill` is how much of each plan's dose runs on into the organs. `smooth` prices each weight
    and the differences between neighbours."""
    random, plans = np.random.default_rng(seed), []
    organs = np.isin(np.arange(50), NEAR) / 20 + np.isin(np.arange(50), FAR) / 28
    for number, count in enumerate(counts):
        centres = np.linspace(-2, 25, spots) + random.normal(0, 0.3, spots)
        matrix = np.exp(
            -0.5 * ((_PLACES[:, None] - centres) / random.uniform(1.5, 2.5, spots)) ** 2
        )
        leak = spill[number] if spill else random.uniform(0.01, 0.04)
        matrix[28:] += leak * random.uniform(0, 1, (22, spots)) * random.uniform(0, 1, spots) ** 2
        matrix *= matrix > 1e-3
        rough = csc_array(smooth * np.diff(np.eye(spots), axis=0), dtype=np.float32)
        terms = SpotTerms(
            *(0.004 * matrix[24:].sum(axis=0), np.full(spots, smooth**2), organs @ matrix),
            *(matrix[:24].sum(axis=0), centres, np.full(spots, minimum), np.full(spots, np.inf)),
        )
        dose_map = MatrixMap(csc_array(matrix, dtype=np.float32), rough if smooth else None)
        plans.append(PlanMatrix(dose_map, terms, count))
    inside, shell = np.arange(50) < 24, np.isin(np.arange(50), SHELL)
    push, cap = 4 * inside + 0.5 * shell, 2.08 * inside + 1.7 * shell
    bounds = [limit(*own) for own in limits]
    if coverage:
        bounds[:0] = [
            Bound(Rule("least", 2.0, coverage), TARGET, COVERAGE, 0),
            Bound(Rule("most", 2.2), TARGET, DOSE_SHAPE, 0),
        ]
    return Problem(
        tuple(plans),
        RowTerms(inside * 1.0, inside * 2.0, push, cap, 0.4 * organs, _PLACES),
        tuple(replace(bound, goal=goal) for goal, bound in enumerate(bounds)),
    )


def conic_solution(problem, least_bound_of=None):
    """The convex problem's optimum by Clarabel; or the least bound that one limit could have."""
    weights = [cvxpy.Variable(len(plan.spots.cost), nonneg=True) for plan in problem.plans]
    doses = [
        plan.map.matrix.toarray().astype(float) @ u
        for plan, u in zip(problem.plans, weights, strict=True)
    ]
    terms, unit, objective, constraints = problem.terms, problem.terms.aim.max(), 0, []
    for plan, u, dose, share in zip(problem.plans, weights, doses, problem.shares, strict=True):
        objective += share * terms.pull @ cvxpy.square((dose - terms.aim) / unit)
        objective += share * terms.push @ cvxpy.square(cvxpy.pos(dose - terms.cap) / unit)
        objective += share * plan.spots.cost @ u / unit
        if plan.spots.ridge.any():
            objective += share * plan.spots.ridge @ cvxpy.square(u / unit)
            objective += share * cvxpy.sum_squares(plan.map.roughness.toarray() @ u / unit)
        for bound in problem.bounds:
            if bound.quadratic is None:
                assert bound.rule.binds_every_point
                own, level = dose[bound.rows], bound.rule.level
                constraints.append(
                    own >= level if bound.rule.statistic == "least" else own <= level
                )
    for number, bound in enumerate(limits_of(problem)):
        squared = bound.rows if bound.square_rows is None else bound.square_rows
        bed = sum(
            n * (d[bound.rows] + bound.quadratic * cvxpy.square(d[squared]))
            for n, d in zip(problem.counts, doses, strict=True)
        )
        figure = {"most": cvxpy.max, "mean": cvxpy.mean}[bound.rule.statistic](bed)
        if number == least_bound_of:
            objective = figure
        else:
            constraints.append(figure <= bound.rule.level)
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve("CLARABEL")


def check_solution(problem, solution, covered=True):
    """Recomputes all from the weights. Returns each limit's figure."""
    pairs = list(zip(problem.plans, solution.weights, strict=True))
    doses = np.array([plan.map.matrix.toarray() @ u for plan, u in pairs])
    for plan, u in pairs:
        assert np.all((u == 0) | ((u >= plan.spots.min_weight) & (u <= plan.spots.max_weight)))
    for bound in problem.bounds:
        own, rule = doses[:, bound.rows], bound.rule
        if bound.quadratic is None and rule.statistic == "most":
            assert own.max() <= rule.level * 1.005
        elif bound.quadratic is None:
            assert (
                (own >= rule.level * 0.9995).mean(axis=1).min() >= rule.percent / 100
            ) == covered
    figures = []
    for bound in limits_of(problem):
        squared = doses[:, bound.rows if bound.square_rows is None else bound.square_rows]
        bed = np.sort(problem.counts @ (doses[:, bound.rows] + bound.quadratic * squared**2))[::-1]
        is_mean = bound.rule.statistic == "mean"
        figures.append(bed.mean() if is_mean else bed[int(bound.rule.percent / 100 * len(bed))])
    return figures
