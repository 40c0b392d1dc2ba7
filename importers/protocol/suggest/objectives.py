"""The export's objectives as [[target]], [[limit]] and [[spare]] tables."""

import math
from typing import Any

from dicom_bridge.anatomy.structures import MatradObjective, Structure
from dicom_bridge.plan.protocol import Target
from importers.protocol.defaults import prescribing_objective
from importers.protocol.suggest.bounds import (
    Bound,
    bounds_of,
    is_constraint,
    is_robust,
    robust_objective,
)
from importers.protocol.suggest.course import DECIMALS, PrescribedCourse
from importers.protocol.suggest.regions import Regions

_SAME_GY = 10**-DECIMALS
_NO_GOAL = "no goal of a protocol can say it"


def _percent_down(share: float) -> float:
    return math.floor(round(10_000 * share, 3)) / 100


class Translation:
    """The methods that take a `Bound` make it a goal, or return the reason why not."""

    def __init__(self, course: PrescribedCourse, regions: Regions, can_be_robust: bool) -> None:
        self._course, self._regions, self._can_be_robust = course, regions, can_be_robust
        self._targets = {target: self._target(target) for target in course.doses}
        self.tables: dict[str, Any] = {
            "target": [*self._targets.values()],
            "limit": [],
            "spare": [],
        }
        self.left_out: list[str] = []
        self._made_robust: set[tuple[Structure, MatradObjective, Bound]] = set()

    def _target(self, target: Structure) -> dict[str, Any]:
        """Unless a volume is the prescription itself, it can only raise the usual coverage."""
        volumes = {
            objective: bound.volume
            for objective in target.objectives
            for bound in bounds_of(objective) or ()
            if "DVH" in objective.kind and bound.side == "lower"
            if abs(bound.dose - self._course.doses[target]) < _SAME_GY
            if bound.volume and 1 < bound.volume <= 100
        }
        usual = [] if prescribing_objective(target) in volumes else [Target.coverage]
        return {
            "structure": self._regions.target(target),
            "dose_per_fraction": self._course.dose_per_fraction(target),
            "coverage": round(max([*usual, *volumes.values()]), DECIMALS),
        }

    def _holds_robustly(
        self, structure: Structure, objective: MatradObjective, bound: Bound
    ) -> bool:
        """The first goal that does turns robustness on."""
        if holds := self._can_be_robust and is_robust(objective, structure):
            self.tables["robustness"] = {}
            self._made_robust.add((structure, objective, bound))
        return holds

    def _limit(self, structure: Structure, objective: MatradObjective, bound: Bound) -> None:
        kind = "mean" if bound.volume is None else "volume" if bound.volume else "max"
        table = self._regions.limit(structure) | {
            "kind": kind,
            "dose": round(bound.dose, DECIMALS),
            "priority": 0 if is_constraint(objective) else 1,
        }
        if bound.volume:
            table["volume"] = min(round(bound.volume, DECIMALS), 99.999)
        if self._holds_robustly(structure, objective, bound):
            table["robust"] = True
        if table not in self.tables["limit"]:
            self.tables["limit"].append(table)

    def _lower_on_target(
        self, target: Structure, objective: MatradObjective, bound: Bound
    ) -> str | None:
        table, dose = self._targets[target], self._course.doses[target]
        if bound.dose > dose + _SAME_GY:
            return f"it asks for more than the prescription, {dose:g} Gy"
        if bound.volume is None:
            is_implied = bound.dose <= dose * table["coverage"] / 100
            return None if is_implied else "a mean dose has no lower bound here; coverage does this"
        percent = min(100, -_percent_down(-bound.dose / dose))
        is_prescription = percent == 100 and not is_constraint(objective)
        if bound.volume <= table["coverage"] or is_prescription:
            if self._holds_robustly(target, objective, bound) and not is_prescription:
                table["robust_dose"] = max(percent, table.get("robust_dose", Target.robust_dose))
            return None
        if bound.volume < 100:
            return "a target has one coverage, at its prescription; min_dose bounds the rest"
        if percent > 1:
            table["min_dose"] = max(percent, table.get("min_dose", 0))
        return None

    def _upper_on_target(
        self, target: Structure, objective: MatradObjective, bound: Bound
    ) -> str | None:
        table, dose = self._targets[target], self._course.doses[target]
        percent = _percent_down(bound.dose / dose)
        if percent <= 100 and (bound.volume or 0) < table["coverage"]:
            return f"covering the target with {dose:g} Gy needs room above that"
        if bound.volume == 0:
            table["max_dose"] = min(percent, table.get("max_dose", 1000))
            if self._holds_robustly(target, objective, bound):
                table["robust_max_dose"] = min(percent, table.get("robust_max_dose", 1000))
        else:
            self._limit(target, objective, bound)
        return None

    def _on_target(self, target: Structure, objective: MatradObjective, bound: Bound) -> str | None:
        if objective.kind == "SquaredDeviation":
            if abs(bound.dose - (dose := self._course.doses[target])) >= _SAME_GY:
                return f"the prescription is {dose:g} Gy"
            self._holds_robustly(target, objective, bound)
            return None
        side = self._lower_on_target if bound.side == "lower" else self._upper_on_target
        return side(target, objective, bound)

    def _on_organ(self, organ: Structure, objective: MatradObjective, bound: Bound) -> str | None:
        """A penalty on the tissue round a target is matRad's way to ask for conformity: as a
        bound it could never hold."""
        if bound.side == "lower":
            return "only a target can have a lower bound"
        if not is_constraint(objective) and (
            organ.role == "body"
            or (
                bound.volume == 0
                and self._regions.surrounds_target(organ)
                and 0 < bound.dose < min(self._course.doses.values())
            )
        ):
            return "the conformity term does this"
        if bound.dose >= _SAME_GY:
            self._limit(organ, objective, bound)
            return None
        spare = {"structure": self._regions.unshared_part(organ)}
        if spare not in self.tables["spare"]:
            self.tables["spare"].append(spare)
        return "no plan gives no dose at all, so it is spared" if is_constraint(objective) else None

    def _why_none(self, structure: Structure, objective: MatradObjective) -> str | None:
        if objective.kind == "MATLAB object":
            return "only MATLAB can read it; save it with struct() or use the plugin"
        if structure in self._targets:
            return None
        if structure.is_ignored:
            return "the structure's type is IGNORED"
        if self._regions.is_dropped_target(structure):
            return "it is not among the targets that were named"
        return self._regions.why_empty(structure)

    def _translate(self, structure: Structure, objective: MatradObjective) -> str | None:
        if reason := self._why_none(structure, objective):
            return reason
        bounds = bounds_of(objective)
        if bounds is None:
            return _NO_GOAL
        if not all(bound.is_valid for bound in bounds if not bound.is_void):
            return "its parameters are out of range"
        bounds = [bound for bound in bounds if not bound.is_void]
        if not bounds:
            return "it bounds nothing"
        translate = self._on_target if structure in self._targets else self._on_organ
        reasons = {bound.side: translate(structure, objective, bound) for bound in bounds}
        if all(reasons.values()):
            return "; ".join(dict.fromkeys(filter(None, reasons.values())))
        return next((f"its {side} bound, as {why}" for side, why in reasons.items() if why), None)

    def _why_nominal(self, structure: Structure, objective: MatradObjective) -> str | None:
        if not self._can_be_robust:
            return "the input has neither scenarios nor a CT"
        bounds = [bound for bound in bounds_of(objective) or () if not bound.is_void]
        nominal = [b for b in bounds if (structure, objective, b) not in self._made_robust]
        if len(nominal) == len(bounds):
            return _NO_GOAL
        return f"its {nominal[0].side} bound, as {_NO_GOAL}" if nominal else None

    def add(self, structure: Structure) -> None:
        for objective in structure.objectives:
            marked = robust_objective(objective)
            reason = (
                self._why_nominal(structure, marked)
                if marked
                else self._translate(structure, objective)
            )
            if reason:
                values = ", ".join(f"{value:g}" for value in objective.parameters)
                self.left_out.append(f'{objective.kind}({values}) on "{structure.name}": {reason}.')
