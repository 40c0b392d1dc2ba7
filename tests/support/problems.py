"""Small named problems: beams cross a line of voxels with a target, between two organs."""

import cvxpy
import numpy as np
from scipy.sparse import csc_array

from optimizer.problem import LimitGoal, Organ, PlanMatrix, Problem, TargetGoal

TARGET, SHELL = np.arange(24), np.arange(24, 28)
NEAR, FAR = np.arange(26, 36), np.arange(36, 50)
_PLACES = np.r_[0:24, -2, -1, 24:34, -16:-2]


def line_problem(
    seed=0, counts=(3, 2, 4), limits=(), coverage=None, spots=30, minimum=0.0, spill=None
):
    """`spill` is how much of each plan's dose runs on into the organs."""
    random, plans = np.random.default_rng(seed), []
    for number, count in enumerate(counts):
        centres = np.linspace(-2, 25, spots) + random.normal(0, 0.3, spots)
        matrix = np.exp(
            -0.5 * ((_PLACES[:, None] - centres) / random.uniform(1.5, 2.5, spots)) ** 2
        )
        leak = spill[number] if spill else random.uniform(0.01, 0.04)
        matrix[28:] += leak * random.uniform(0, 1, (22, spots)) * random.uniform(0, 1, spots) ** 2
        matrix *= matrix > 1e-3
        bounds = np.full(spots, minimum), np.full(spots, np.inf)
        plans.append(
            PlanMatrix(
                csc_array(matrix, dtype=np.float32), 0.004 * matrix[24:].sum(axis=0), *bounds, count
            )
        )
    inside = np.arange(28) < 24
    return Problem(
        tuple(plans),
        *(inside * 1.0, inside * 2.0, np.where(inside, 4, 0.5), np.where(inside, 2.08, 1.7)),
        targets=() if coverage is None else (TargetGoal(TARGET, 2.0, coverage, TARGET, 2.2),),
        limits=tuple(
            LimitGoal(rows, kind, bed, 0.4, *volume) for rows, kind, bed, *volume in limits
        ),
        organs=(Organ(NEAR, 0.4), Organ(FAR, 0.4)),
    )


def conic_solution(problem, least_bound_of=None):
    """The convex problem's optimum by Clarabel; or the least bound that one limit could have."""
    weights = [cvxpy.Variable(plan.matrix.shape[1], nonneg=True) for plan in problem.plans]
    doses = [
        plan.matrix.toarray().astype(float) @ u
        for plan, u in zip(problem.plans, weights, strict=True)
    ]
    unit, near, objective, constraints = problem.aim.max(), len(problem.aim), 0, []
    for plan, u, dose, share in zip(problem.plans, weights, doses, problem.shares, strict=True):
        objective += share * problem.pull @ cvxpy.square((dose[:near] - problem.aim) / unit)
        objective += (
            share * problem.push @ cvxpy.square(cvxpy.pos(dose[:near] - problem.cap) / unit)
        )
        objective += share * plan.cost @ u / unit
        for target in problem.targets:
            assert target.coverage == 100
            constraints += [
                dose[target.rows] >= target.dose,
                dose[target.max_rows] <= target.max_dose,
            ]
    for number, limit in enumerate(problem.limits):
        own = (dose[limit.rows] for dose in doses)
        bed = sum(
            n * (d + limit.quadratic * cvxpy.square(d))
            for n, d in zip(problem.counts, own, strict=True)
        )
        figure = {"max": cvxpy.max, "mean": cvxpy.mean}[limit.kind](bed)
        if number == least_bound_of:
            objective = figure
        else:
            constraints.append(figure <= limit.bed)
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve("CLARABEL")


def check_solution(problem, solution):
    """Recomputes all from the weights. Returns each limit's figure."""
    doses = np.array(
        [p.matrix.toarray() @ u for p, u in zip(problem.plans, solution.weights, strict=True)]
    )
    for plan, u in zip(problem.plans, solution.weights, strict=True):
        assert np.all((u == 0) | ((u >= plan.min_weight) & (u <= plan.max_weight)))
    for target in problem.targets:
        covered = (doses[:, target.rows] >= target.dose * 0.9995).mean(axis=1)
        assert covered.min() >= target.coverage / 100
        assert doses[:, target.max_rows].max() <= target.max_dose * 1.005
    figures = []
    for limit in problem.limits:
        own = doses[:, limit.rows]
        bed = np.sort(problem.counts @ (own + limit.quadratic * own**2))[::-1]
        figures.append(
            bed.mean() if limit.kind == "mean" else bed[int(limit.volume / 100 * len(bed))]
        )
    return figures
