"""Choosing how often each plan is given.

The stated objective is, in this order: meet the goals (or miss them least), then the lowest organ
BED. Organ BED under fixed weights is linear in the counts, but the weights that a limit allows
depend on the counts. So the linear figure only orders the moves, and each schedule is judged by
a solve of its own.
"""

from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.planset import ScheduleChoice
from dicom_bridge.protocol import even_shares
from dicom_bridge.ranks import GOAL_TOLERANCE
from optimizer.problem import Problem
from optimizer.solve import Progress, Solution, solve

Counts = tuple[int, ...]

# The search ends once it has solved this many plans in all: some 25 schedules of six plans.
_BUDGET = 150


def plan_organ_beds(problem: Problem, doses: Floats) -> Floats:
    """For each plan, the organs' mean BED from one fraction, averaged over the organs."""
    own = ((doses[:, organ.rows], organ.quadratic) for organ in problem.organs)
    return np.mean([(d + quadratic * d * d).mean(axis=1) for d, quadratic in own], axis=0)


def score(problem: Problem, solution: Solution) -> tuple[float, float]:
    """How far the goals are missed in all, and the organ BED."""
    missed = solution.misses[solution.misses > GOAL_TOLERANCE].sum()
    return float(missed), float(problem.counts @ plan_organ_beds(problem, solution.doses))


class _Search:
    def __init__(self, problem: Problem, most: int, say: Progress) -> None:
        self.problem, self.most, self.say = problem, most, say
        self.plans, self.fractions = len(problem.plans), int(problem.counts.sum())
        self.solutions: dict[Counts, Solution] = {}
        self.scores: dict[Counts, tuple[float, float]] = {}
        self.last_bed = np.full(self.plans, np.inf)  # each plan's, when it was last solved

    def score(self, counts: Counts) -> tuple[float, float]:
        if counts not in self.scores:
            self.say(f"Choosing the schedule: trying {'/'.join(map(str, counts))}")
            problem = self.problem.with_counts(counts)
            self.solutions[counts] = solution = solve(problem)
            self.scores[counts] = score(problem, solution)
            self.last_bed[np.flatnonzero(counts)] = plan_organ_beds(problem, solution.doses)
        return self.scores[counts]

    def evenly(self, chosen: list[int]) -> Counts:
        counts = np.zeros(self.plans, int)
        counts[sorted(chosen)] = even_shares(self.fractions, len(chosen))
        return tuple(counts.tolist())

    def swaps(self, counts: Counts) -> Iterator[Counts]:
        used = set(np.flatnonzero(counts).tolist())
        for leaving in used:
            for entering in set(range(self.plans)) - used:
                yield self.evenly(list(used - {leaving} | {entering}))

    def transfers(self, counts: Counts, step: int) -> Iterator[Counts]:
        for giver, taker in permutations(range(self.plans), 2):
            moved = list(counts)
            amount = min(step, counts[giver])
            moved[giver] -= amount
            moved[taker] += amount
            if amount and np.count_nonzero(moved) <= self.most:
                yield tuple(moved)

    def descend(self, counts: Counts, moves: Callable[[Counts], Iterator[Counts]]) -> Counts:
        """Take the first move that helps, the most promising first, until none does."""
        while True:
            ordered = sorted(set(moves(counts)), key=lambda c: (np.dot(c, self.last_bed), c))
            for candidate in ordered:
                if sum(map(np.count_nonzero, self.scores)) >= _BUDGET:
                    return counts
                if self.score(candidate) < self.score(counts):
                    counts = candidate
                    break
            else:
                return counts

    def share_freely(self, start: Counts) -> None:
        alone = min((self.evenly([plan]) for plan in range(self.plans)), key=self.score)
        for counts in sorted({start, alone}, key=self.score):
            step = max(1, self.fractions // 2)
            while step:
                counts = self.descend(counts, lambda c, step=step: self.transfers(c, step))  # type: ignore[misc]
                step //= 2


def choose_schedule(
    problem: Problem, shares_are_free: bool, max_plans: int | None, say: Progress
) -> tuple[Solution, ScheduleChoice]:
    """`problem` has even shares. The solution is that of `problem.with_counts(choice.counts)`."""
    even: Counts = tuple(problem.counts.tolist())
    most = min(max_plans or len(even), len(even), sum(even))
    search = _Search(problem, most, say)
    search.score(even)
    for plan in np.flatnonzero(
        problem.counts == 0
    ).tolist():  # a course shorter than the list of plans
        search.score(search.evenly([plan]))
    start = search.evenly(np.argsort(search.last_bed, kind="stable")[:most].tolist())
    search.score(start)
    start = search.descend(start, search.swaps)
    if shares_are_free:
        search.share_freely(start)
    allowed = [
        counts
        for counts in search.scores
        if (
            np.count_nonzero(counts) <= most
            if shares_are_free
            else np.count_nonzero(counts) == most
        )
    ]
    best = min(allowed, key=search.score)
    even_missed, even_bed = search.score(even)
    choice = ScheduleChoice(
        best, search.score(best)[1], even, even_bed, not even_missed, len(search.scores)
    )
    return search.solutions[best], choice
