"""The term for single fractions: the objective's squares, with every floor and ceiling on dose."""

from collections.abc import Sequence

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.plan.ranks import covered_count
from optimizer.admm import projections
from optimizer.admm.terms import Grip, Term, as_slice
from optimizer.problem.problem import Problem
from optimizer.settings import Settings


class FractionDose(Term):
    """It has all the rows. Each row's functions are of one number, so their prox is a clip."""

    def __init__(self, problem: Problem, settings: Settings, grips: Sequence[Grip]) -> None:
        super().__init__(problem, settings, np.arange(problem.rows), grips)
        terms = problem.terms
        self._squares = terms.pull, terms.aim / self.unit, terms.push, terms.cap / self.unit
        self._is_target = terms.aim > 0
        self._priced = as_slice(np.arange(np.flatnonzero(terms.pull + terms.push)[-1] + 1))
        self._parts = {grip: as_slice(grip.bound.rows) for grip in grips}
        self._ceilings, self._floors = {}, {}
        self.copy[:] = np.where(self._is_target, terms.aim, 0.8 * terms.cap) / self.unit
        for grip in grips:
            rows = grip.bound.rows
            if grip.bound.rule.statistic == "least":
                self._floors[grip] = np.empty((len(problem.plans), len(rows)))
                self.copy[:, rows] = np.maximum(self.copy[:, rows], self._floor(grip))
            else:
                self._ceilings[grip] = float(grip.aim(settings.margin)[0, 0]) / self.unit

        self.soften()

    def soften(self) -> None:
        """Until the active set is chosen, a floor is a spring under all its points. Those that stay
        coldest are then the ones that are dearest to cover, and the best to leave uncovered."""
        self._is_soft = True
        for grip, floors in self._floors.items():
            floors[:] = self._floor(grip)

    def _floor(self, grip: Grip) -> Floats:
        """No margin: the finished plan is scaled to just above its floors."""
        return grip.aim(0) / self.unit

    def project(self, dose: Floats, penalty: Floats) -> Floats:
        """Floors come last, so they win a row that has both."""
        own = self._priced
        squares = (values[own] for values in self._squares)
        dose[:, own] = projections.prox_dose(dose[:, own], penalty[own], *squares)
        for sign, levels in ((1, self._ceilings), (-1, self._floors)):
            for grip, level in levels.items():
                part = self._parts[grip]
                excess = dose[:, part] - level if sign > 0 else level - dose[:, part]
                plans, points = np.divmod(np.flatnonzero(excess > 0), excess.shape[1])
                excess, rows = excess[plans, points], grip.bound.rows[points]
                stiffness = self.shares[plans] * penalty[rows]
                grip.conceded = projections.concession(excess, stiffness, grip.budget)
                excess = np.maximum(excess - grip.conceded, 0)
                if sign < 0 and self._is_soft:
                    spring = 2 * self.settings.weights.soft_floor
                    excess *= spring / (spring + penalty[rows] + 2 * self._squares[0][rows])
                dose[plans, rows] -= sign * excess
                grip.force = float(stiffness @ excess)
        return dose

    def choose_active_set(self, dose: Floats) -> None:
        self._is_soft, say = False, self.settings.own_say_from
        dose = dose - np.clip(dose - self.shares @ dose, -say, say)
        for grip, floors in self._floors.items():
            floors[:] = -np.inf
            count = covered_count(grip.bound.rule.percent, floors.shape[1])
            levels = np.broadcast_to(self._floor(grip)[:, 0], len(floors))
            for floor, own, level in zip(floors, dose[:, grip.bound.rows], levels, strict=True):
                floor[projections.highest(own, count)] = level

    def choose_penalty(self, settled: bool) -> None:
        penalties, (pull, _, push, _) = self.settings.penalties, self._squares
        others = penalties.idle + penalties.target * pull + penalties.shell * push
        self.penalty = np.where(self._is_target, penalties.target, others)
        for grip in self.grips:
            rows, is_floor = grip.bound.rows, grip in self._floors
            level = self._floor(grip) if is_floor else self._ceilings[grip]
            room = (
                (self.copy[:, rows] - level).min(axis=0)
                if is_floor
                else level - self.copy[:, rows].max(axis=0)
            )
            is_near = self._is_target[rows] | (settled & (room < penalties.near_dose))
            own = np.where(is_near, penalties.target * grip.urgency, penalties.loose)
            self.penalty[rows] = np.maximum(self.penalty[rows], own)
