"""Small named problems: beams cross a line of voxels with a target, between two organs."""

from dataclasses import dataclass, replace

import cvxpy
import numpy as np

from dicom_bridge.dose.biology import Biology
from dicom_bridge.goals.limits import LIMIT_KINDS, LimitGoal
from dicom_bridge.goals.quantities import Bed, FractionDose
from dicom_bridge.goals.spec import COVERAGE, FIRST, MAXIMA
from dicom_bridge.goals.targets import MaxDose, MinDose
from dicom_bridge.plan.protocol import Limit
from optimizer.problem.constraint import Constraint
from optimizer.problem.problem import BeamTerms, Problem, RowTerms, SpotTerms
from optimizer.settings import Settings

TARGET, SHELL = np.arange(24), np.arange(24, 28)
NEAR, FAR = np.arange(26, 36), np.arange(36, 50)
_PLACES = np.r_[0:24, -2, -1, 24:34, -16:-2]
QUADRATIC = 0.8
DOSE = FractionDose(biology=Biology(), fractions=1)


@dataclass(frozen=True, eq=False)
class MatrixMap:
    matrix: np.ndarray

    def add_to(self, rows, weights):
        rows += self.matrix @ weights

    def transposed(self, rows):
        return rows @ self.matrix

    def select(self, position, is_open):
        return MatrixMap(self.matrix[position >= 0])


def constraint(kind, quantity, level, rows, priority, exempt=0, square_rows=None, **about):
    """Each point stands for 1 cc. A quantity of one fraction is in the rows' own unit."""
    goal = kind(structure="Line", quantity=quantity, level=level, priority=priority, **about)
    return Constraint(
        goal=goal,
        number=0,
        key=goal.label,
        unit_gy=1.0,
        rows=np.array([rows] if square_rows is None else [rows, square_rows]),
        scenario=0 * rows,
        points_mm=np.zeros((len(rows), 3)),
        point_cc=np.ones(len(rows)),
        earlier=np.zeros(len(rows)),
        exempt_cc=exempt + 0.5 if exempt else 0,
        margin=Settings.margin,
    )


def bed(quadratic):
    return Bed(biology=Biology(alpha_beta=1 / quadratic), fractions=1, structure="Line")


def limit(rows, kind, level, exempt=0, priority=1, square_rows=None):
    """The `level` is the BED of one fraction. An EUD has the exponent 4."""
    stated = Limit("Line", kind, level, exponent=4)
    about = level, rows, priority or FIRST, exempt, square_rows
    return constraint(LIMIT_KINDS[kind], bed(QUADRATIC), *about, limit=stated)


def limits_of(problem):
    return [each for each in problem.constraints if isinstance(each.goal, LimitGoal)]


def dose_goals_of(problem):
    return [each for each in problem.constraints if each.goal.quantity is DOSE]


def bed_of(limit):
    return limit.goal.level


def with_margin(problem, margin):
    return replace(
        problem, constraints=tuple(replace(c, margin=margin) for c in problem.constraints)
    )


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
            layer=np.arange(spots) // 2,
        )
        beams.append(BeamTerms(plan, MatrixMap(matrix.astype(np.float32)), terms))
    inside, shell = np.arange(28) < 24, np.arange(28) >= 24
    constraints = [limit(*arguments) for arguments in limits]
    if uncovered is not None:
        floor = constraint(MinDose, DOSE, 1.0, TARGET, COVERAGE, uncovered)
        constraints[:0] = floor, constraint(MaxDose, DOSE, 1.1, TARGET, MAXIMA)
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
        constraints=tuple(replace(each, number=k) for k, each in enumerate(constraints)),
    )


def with_uneven_fractions(problem):
    """Its squares move to the mean dose, and each plan keeps a band that is 10 points wider."""
    terms = problem.terms
    wider = replace(terms, deviation=0 * terms.aim, floor=terms.floor - 0.1, cap=terms.cap + 0.1)
    return replace(problem, terms=wider, course_terms=terms)


def conic_squares(terms, dose):
    beyond = cvxpy.square(cvxpy.pos(dose - terms.cap)) + cvxpy.square(cvxpy.pos(terms.floor - dose))
    return terms.deviation @ cvxpy.square(dose - terms.aim) + terms.excess @ beyond


def conic_solution(problem, least_bound_of=None):
    """The convex problem's optimum by Clarabel; or the least BED that one limit could have."""
    weights = [cvxpy.Variable(len(beam.spots.cost), nonneg=True) for beam in problem.beams]
    doses = [
        beam.map.matrix.astype(float) @ u for beam, u in zip(problem.beams, weights, strict=True)
    ]
    terms, objective, constraints = problem.terms, 0, []
    for beam, u, dose, share in zip(problem.beams, weights, doses, problem.shares, strict=True):
        objective += share * conic_squares(terms, dose[:28])
        objective += share * (beam.spots.cost @ u + beam.spots.ridge @ cvxpy.square(u))
        for each in dose_goals_of(problem):
            assert not each.exempt_cc
            constraints.append(each.goal.sign * (dose[each.rows[0]] - each.goal.level) <= 0)
    for number, each in enumerate(limits_of(problem)):
        beds = sum(
            share * (dose[each.rows[0]] + QUADRATIC * cvxpy.square(dose[each.rows[-1]]))
            for share, dose in zip(problem.shares, doses, strict=True)
        )
        figure = {
            "max": cvxpy.max(beds),
            "mean": cvxpy.mean(beds),
            "eud": cvxpy.pnorm(cvxpy.pos(beds), 4) / beds.size**0.25,
        }[each.goal.kind]
        if number == least_bound_of:
            objective = figure
        else:
            constraints.append(figure <= bed_of(each))
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve("CLARABEL")


def doses_of(problem, solution):
    pairs = zip(problem.beams, problem.spans, strict=True)
    return np.array([beam.map.matrix @ solution.weights[span] for beam, span in pairs])


def check_solution(problem, solution, covered=True):
    """Recomputes all from the weights. Returns each limit's figure."""
    u, doses = solution.weights, doses_of(problem, solution)
    assert np.all((u == 0) | (u >= problem.spots.min_weight))
    for each in dose_goals_of(problem):
        in_rows = doses[:, each.rows[0]]
        if each.goal.relation == "<=":
            assert in_rows.max() <= each.goal.level * 1.005
        else:
            short = np.sum(in_rows < each.goal.level * 0.9995, axis=1)
            assert (short.max() <= each.exempt_cc) == covered
    figures = []
    for each in limits_of(problem):
        beds = problem.shares @ (doses[:, each.rows[0]] + QUADRATIC * doses[:, each.rows[-1]] ** 2)
        pooled = {"mean": beds.mean(), "eud": np.mean(beds**4) ** 0.25}
        figures.append(pooled.get(each.goal.kind, np.sort(beds)[-1 - int(each.exempt_cc)]))
    return figures
