"""Small named problems: beams cross a line of voxels with a target, between two organs."""

from dataclasses import dataclass, replace

import cvxpy
import numpy as np
from optimizer.problem.goals import COVERAGE, FIRST, MAXIMA

from dicom_bridge.dose.biology import dose_for_bed
from optimizer.problem.problem import BeamTerms, Constraint, Problem, RowTerms, SpotTerms

TARGET, SHELL = np.arange(24), np.arange(24, 28)
NEAR, FAR = np.arange(26, 36), np.arange(36, 50)
_PLACES = np.r_[0:24, -2, -1, 24:34, -16:-2]
QUADRATIC = 0.8


@dataclass(frozen=True, eq=False)
class MatrixMap:
    matrix: np.ndarray

    def add_to(self, rows, weights):
        rows += self.matrix @ weights

    def transposed(self, rows):
        return rows @ self.matrix

    def select(self, position):
        return MatrixMap(self.matrix[position >= 0])


def constraint(statistic, level, rows, priority, exempt=0, **more):
    about = {"rows": rows, "square_rows": rows, "group": 0 * rows, "exempt": np.array([exempt])}
    return Constraint(goal=0, priority=priority, statistic=statistic, level=level, **about | more)


def limit(rows, kind, bed, exempt=0, priority=1, square_rows=None):
    """`bed` is for one fraction."""
    return constraint(
        *("mean" if kind == "mean" else "most", dose_for_bed(bed, QUADRATIC), rows),
        *(priority or FIRST, exempt),
        quadratic=QUADRATIC,
        square_rows=rows if square_rows is None else square_rows,
    )


def limits_of(problem):
    return [own for own in problem.constraints if own.quadratic and own.sign > 0]


def bed_of(own):
    return own.level + own.quadratic * own.level**2


def line_problem(seed=0, counts=(3, 2, 4), limits=(), uncovered=None, spots=30, minimum=0.0):
    """With `uncovered`, all but so many of the target's voxels must get the prescription."""
    random, beams = np.random.default_rng(seed), []
    for plan in range(len(counts)):
        centres = np.linspace(-2, 25, spots) + random.normal(0, 0.3, spots)
        widths, leak = random.uniform(1.5, 2.5, spots), random.uniform(0.01, 0.04)
        matrix = np.exp(-0.5 * ((_PLACES[:, None] - centres) / widths) ** 2)
        matrix[28:] += leak * random.uniform(0, 1, (22, spots)) * random.uniform(0, 1, spots) ** 2
        terms = SpotTerms(
            cost=0.004 * matrix[24:].sum(axis=0) / 24,
            ridge=np.full(spots, 1e-3),
            target_dose=matrix[:24].mean(axis=0),
            scale=np.full(spots, 0.3),
            min_weight=np.full(spots, minimum),
            max_weight=np.full(spots, np.inf),
        )
        beams.append(BeamTerms(plan, MatrixMap(matrix.astype(np.float32)), terms))
    inside, shell = np.arange(28) < 24, np.arange(28) >= 24
    constraints = [limit(*own) for own in limits]
    if uncovered is not None:
        floor = constraint("least", 1.0, TARGET, COVERAGE, uncovered)
        constraints[:0] = floor, constraint("most", 1.1, TARGET, MAXIMA)
    return Problem(
        beams=tuple(beams),
        counts=np.array(counts),
        rows=50,
        terms=RowTerms(
            deviation=inside / 24,
            aim=1.0 * inside,
            excess=(4 * inside + 0.5 * shell) / 24,
            floor=0.97 * inside,
            cap=1.04 * inside + 0.85 * shell,
        ),
        constraints=tuple(replace(own, goal=goal) for goal, own in enumerate(constraints)),
    )


def conic_solution(problem, least_bound_of=None):
    """The convex problem's optimum by Clarabel; or the least BED that one limit could have."""
    weights = [cvxpy.Variable(len(beam.spots.cost), nonneg=True) for beam in problem.beams]
    doses = [
        beam.map.matrix.astype(float) @ u for beam, u in zip(problem.beams, weights, strict=True)
    ]
    terms, objective, constraints = problem.terms, 0, []
    for beam, u, dose, share in zip(problem.beams, weights, doses, problem.shares, strict=True):
        beyond = cvxpy.square(cvxpy.pos(dose[:28] - terms.cap))
        beyond += cvxpy.square(cvxpy.pos(terms.floor - dose[:28]))
        objective += share * (
            terms.deviation @ cvxpy.square(dose[:28] - terms.aim) + terms.excess @ beyond
        )
        objective += share * (beam.spots.cost @ u + beam.spots.ridge @ cvxpy.square(u))
        for own in problem.constraints:
            if own.quadratic is None:
                assert not own.exempt.any()
                constraints.append(own.sign * (dose[own.rows] - own.level) <= 0)
    for number, own in enumerate(limits_of(problem)):
        bed = sum(
            share * (dose[own.rows] + own.quadratic * cvxpy.square(dose[own.square_rows]))
            for share, dose in zip(problem.shares, doses, strict=True)
        )
        figure = {"most": cvxpy.max, "mean": cvxpy.mean}[own.statistic](bed)
        if number == least_bound_of:
            objective = figure
        else:
            constraints.append(figure <= bed_of(own))
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve("CLARABEL")


def doses_of(problem, solution):
    pairs = zip(problem.beams, problem.spans, strict=True)
    return np.array([beam.map.matrix @ solution.weights[span] for beam, span in pairs])


def check_solution(problem, solution, covered=True):
    """Recomputes all from the weights. Returns each limit's figure."""
    u, doses = solution.weights, doses_of(problem, solution)
    assert np.all((u == 0) | (u >= problem.spots.min_weight))
    for own in problem.constraints:
        if own.quadratic is None and own.statistic == "most":
            assert doses[:, own.rows].max() <= own.level * 1.005
        elif own.quadratic is None:
            short = np.sum(doses[:, own.rows] < own.level * 0.9995, axis=1)
            assert (short.max() <= own.exempt[0]) == covered
    figures = []
    for own in limits_of(problem):
        bed = problem.shares @ (doses[:, own.rows] + own.quadratic * doses[:, own.square_rows] ** 2)
        figures.append(bed.mean() if own.statistic == "mean" else np.sort(bed)[-1 - own.exempt[0]])
    return figures
