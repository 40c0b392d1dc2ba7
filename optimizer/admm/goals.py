"""The goals' side of the ADMM: all the terms together, and who gives way in a conflict."""

from collections import Counter
from dataclasses import replace

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from optimizer.admm.bed_terms import BED_TERMS
from optimizer.admm.fraction_dose import FractionDose
from optimizer.admm.terms import Grip, Term, Variable
from optimizer.problem.demands import BEFORE_COVERAGE, COVERAGE, DOSE_SHAPE
from optimizer.problem.problem import Problem
from optimizer.settings import Budgets, Settings


def _budgets(standings: set[int], budgets: Budgets) -> dict[int, float]:
    """Each standing outlasts the next. Coverage never gives way, unless a limit comes before it:
    then it gives way before the targets' maxima do, or it would be bought with hot spots."""
    limits = sorted({own for own in standings if own > DOSE_SHAPE} or {DOSE_SHAPE + 1})
    firmer = (
        [BEFORE_COVERAGE, DOSE_SHAPE, COVERAGE] if BEFORE_COVERAGE in standings else [DOSE_SHAPE]
    )
    found = {
        own: budgets.least * budgets.ratio**k for k, own in enumerate([*firmer, *limits][::-1])
    }
    return {COVERAGE: np.inf} | found | {BEFORE_COVERAGE: 64 * max(found.values())}


class Goals:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._shape, self._settings = (len(problem.plans), problem.rows), settings
        self._is_target = problem.terms.aim > 0
        budgets = _budgets({bound.standing for bound in problem.bounds}, settings.budgets)
        self.grips = []
        for bound in problem.bounds:
            is_floor = bound.rule.statistic == "least" and bound.standing == DOSE_SHAPE
            budget = budgets[bound.standing] * problem.target_size
            factor = settings.budgets.robust_coverage if is_floor else 1
            self.grips.append(Grip(bound, budgets[bound.standing], budget * factor))
        on_dose = [grip for grip in self.grips if grip.bound.quadratic is None]
        self._dose = FractionDose(problem, settings, on_dose)
        self._terms: list[Term] = [self._dose]
        self._terms += [
            BED_TERMS[grip.bound.rule.statistic](problem, settings, grip)
            for grip in self.grips
            if grip not in on_dose
        ]

    def carry_on(
        self, earlier: "Goals", plans: Indices, doses: Floats | None, scale: float
    ) -> None:
        """Start where the same goals stopped. See `Term.carry_on`."""
        for grip, old in zip(self.grips, earlier.grips, strict=True):
            vars(grip).update(vars(old), bound=grip.bound)
        for term, old_term in zip(self._terms, earlier._terms, strict=True):
            term.settings = old_term.settings
            term.carry_on(old_term, plans, doses, scale)

    def _by_row(self, parts: list[Floats]) -> Floats:
        total = np.zeros((*parts[0].shape[:-1], self._shape[1]))
        for term, part in zip(self._terms, parts, strict=True):
            total[..., term.rows] += part
        return total

    def multipliers(self) -> Floats:
        return self._by_row([term.multiplier for term in self._terms])

    def choose_penalties(self, settled: bool) -> Floats:
        """Returns each row's, in all."""
        for term in self._terms:
            term.choose_penalty(settled)
        return self._by_row([term.penalty for term in self._terms])

    def soften(self) -> None:
        self._dose.soften()

    def relax(self, scale: float, with_floors: bool) -> None:
        for term in self._terms[0 if with_floors else 1 :]:
            term.relax(scale)

    def wishes(self, scale: float) -> Floats:
        total = np.zeros(self._shape)
        for term in self._terms:
            term.add_wish(total, scale)
        return total

    def update(self, doses: Floats, scale: float) -> Floats:
        """The z-step and the dual step. Returns the squared primal and dual residuals."""
        return np.sum([term.update(doses, scale) for term in self._terms], axis=0)

    def variables(self, scale: float) -> list[Variable]:
        return [variable for term in self._terms for variable in term.variables(scale)]

    def multiplier_size(self) -> float:
        return sum(term.multiplier_size() for term in self._terms)

    @property
    def size(self) -> float:
        """The targets' penalties in all, which the residuals are measured against."""
        return float(self._dose.penalty[self._is_target].sum())

    @property
    def is_conceding(self) -> bool:
        return any(grip.conceded > 0 for grip in self.grips)

    @property
    def has_binding_limit(self) -> bool:
        return any(grip.force > 0 and grip.bound.quadratic is not None for grip in self.grips)

    def let_plans_differ(self) -> None:
        """From here on, each plan chooses for itself which points it leaves uncovered."""
        self._dose.settings = replace(self._settings, own_say_from=0.0)

    def urge(self, missed: Mask) -> bool:
        """Stiffen the goals that are missed although nothing forces them to give way."""
        penalties = self._settings.penalties
        slow = [
            grip
            for grip, is_missed in zip(self.grips, missed, strict=True)
            if is_missed and not grip.conceded and grip.urgency < penalties.most_urgent
        ]
        for grip in slow:
            grip.urgency *= penalties.urging
        return bool(slow)

    def _pressing(self, grip: Grip) -> list[Grip]:
        """The other goals that exert force enough to be why this one gives way."""
        least = self._settings.budgets.pressing * grip.force
        return [
            other
            for other in self.grips
            if other.bound.goal != grip.bound.goal and (other.force >= least or other.conceded)
        ]

    def pull_rank(self, is_last_chance: bool = False) -> bool:
        """Raise the budget of a goal that gives way while one of lesser standing is in play, and
        the budgets of all that come before it.

        At the last chance, so for a limit or coverage that is nearly met: it may be only the
        objective that stands in its way. A maximum is not pressed so, since the last points of it
        would be bought with ripples between the voxels.
        """
        budgets = self._settings.budgets

        def is_wronged(grip: Grip) -> bool:
            is_near = grip.conceded < budgets.nearly_met and grip.bound.standing != DOSE_SHAPE
            lesser = (other.firmness < grip.firmness for other in self._pressing(grip))
            return (is_last_chance and is_near and not grip.raises) or any(lesser)

        giving = (grip for grip in self.grips if grip.conceded and grip.raises < budgets.raises)
        wronged = list(filter(is_wronged, giving))
        least = min((grip.firmness for grip in wronged), default=np.inf)
        for grip in self.grips:
            if grip.firmness >= least:
                grip.budget *= budgets.ratio
                grip.raises += 1
        return bool(wronged)

    def at_odds(self) -> dict[int, tuple[int, ...]]:
        """For each goal that gives way, the goals that press hardest against it."""
        found = {}
        for grip in self.grips:
            if grip.conceded:
                forces = Counter[int]()
                for other in self._pressing(grip):
                    forces[other.bound.goal] += other.force  # type: ignore[assignment]
                strongest = forces.most_common(self._settings.budgets.named)
                found[grip.bound.goal] = tuple(goal for goal, _ in strongest)
        return found
