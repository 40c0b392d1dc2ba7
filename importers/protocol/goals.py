"""The protocol's [[target]], [[limit]] and [[spare]] tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.spatial import KDTree

from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.settings import Robustness
from dicom_bridge.goals.limits import LIMIT_KINDS
from dicom_bridge.plan.protocol import (
    FIRST_WITH_NEAR_MIN,
    ROBUST_HEADROOM,
    VOXELWISE_MIN_DOSE,
    Limit,
    Spare,
    Target,
)
from importers.protocol import defaults
from importers.protocol.names import Names
from importers.protocol.table import Table, given

_STEP_MM = 10.0  # about how far dose takes to fall from one level to the next
_BOUNDS = "bed", "dose", "eqd2", "course_dose"


def _check_prescription(table: Table, dose: float, fractions: int) -> None:
    """No course comes near these figures, so they are a slip of unit."""
    if dose > 100 or (dose > 10 and dose * fractions > 150):
        guesses = [f"if it is cGy, write {dose / 100:g}"] if dose >= 50 else []
        if dose <= 150:
            guesses.append(f"if it is the course dose, write {dose / fractions:.4g}")
        table.complain(
            f"has dose_per_fraction = {dose:g}, which makes {dose * fractions:,g} Gy in "
            f"{fractions} fractions. It is Gy(RBE) in one fraction: {'; '.join(guesses)}."
        )


@dataclass(frozen=True)
class GoalReader:
    top: Table
    names: Names
    case: Case
    judge_on: JudgeOn
    fractions: int
    version: int
    robustness: Robustness | None
    notices: list[str]

    def _tables(self, key: str, record: type) -> list[Table]:
        """Without the optional ones whose structure the patient lacks."""
        tables = self.top.tables(key, [*(field.name for field in fields(record)), "optional"])
        return [t for t in tables if not self.names.skips(t, [str(t.values.get("structure", ""))])]

    def _structure(self, table: Table) -> Structure | None:
        table.require("structure")
        structure = self.names.find(table, table.text("structure"))
        if structure and not self.case.points(structure, self.judge_on):
            fault = "is empty" if structure.bounds_mm() is None else "has no voxel on the dose grid"
            table.complain(f'names "{structure.name}", which {fault}.')
            return None
        return structure

    def _percent_beyond(self, structure: Structure) -> float:
        """Goals that are judged on the dose grid do not ask what lies beyond it."""
        return 100 * self.case.sampling(self.judge_on).share_beyond(structure)

    def _note_robust_keys(self, table: Table, *keys: str) -> None:
        stated = [key for key in keys if table.values.get(key)]
        if stated and "robustness" not in self.top:
            self.notices.append(f"Without a [robustness] table, {stated[0]} has no effect.")

    def _target(self, table: Table) -> Target | None:
        structure, dose = self._structure(table), table.number("dose_per_fraction")
        if structure and "dose_per_fraction" not in table:
            course = defaults.course_prescription(structure)
            dose = course / self.fractions if course else None
            if dose is None:
                table.complain("needs dose_per_fraction: the input prescribes nothing to it.")
        if dose:
            _check_prescription(table, dose, self.fractions)
        if structure and (beyond := self._percent_beyond(structure)):
            table.complain(
                f'names "{structure.name}", of which {beyond:.3g}% lies beyond the dose grid, '
                "where no dose is known. Compute the matrix on a grid that holds the target."
            )
        options = given(
            coverage=table.number("coverage", 1, 100),
            max_dose=table.number("max_dose", 100, 1000),
            min_bed=table.number("min_bed"),
            min_dose=table.number("min_dose", 1, 100),
            robust_dose=table.number("robust_dose", 1, 100),
            robust_max_dose=table.number("robust_max_dose", 100, 1000 + ROBUST_HEADROOM),
            near_min_dose=table.number("near_min_dose", 0, 100, open_below=False),
            voxelwise_min_dose=table.number("voxelwise_min_dose", 0, 100, open_below=False),
        )
        if self.robustness and self.robustness.scenarios == "combined":
            options.setdefault("voxelwise_min_dose", VOXELWISE_MIN_DOSE)
        if self.version < FIRST_WITH_NEAR_MIN:
            options.setdefault("near_min_dose", 0.0)
        self._note_robust_keys(table, "robust_dose", "robust_max_dose", "voxelwise_min_dose")
        return Target(structure.name, dose, **options) if structure and dose else None

    def _room_for_step(self, target: Target, targets: Sequence[Target]) -> float:
        """The highest maximum among the higher levels nearby, in percent of this level."""
        higher = [t for t in targets if t.dose_per_fraction > target.dose_per_fraction]
        outside_higher = self.case.points(target.structure, self.judge_on, without=higher)
        room = target.max_dose
        for other in higher if outside_higher else ():
            tree = KDTree(self.case.points(other.structure, self.judge_on).mm, balanced_tree=False)
            if np.isfinite(
                tree.query(outside_higher.mm, distance_upper_bound=_STEP_MM + 1e-6)[0]
            ).any():
                percent = other.max_dose * other.dose_per_fraction / target.dose_per_fraction
                room = max(room, math.ceil(round(10 * percent, 6)) / 10)
        return room

    def targets(self) -> list[Target]:
        stated: dict[Target, Table] = {}
        for table in self._tables("target", Target):
            target = self._target(table)
            if target and any(other.structure == target.structure for other in stated):
                table.complain(
                    f'names "{target.structure}" again. Give each target one dose level.'
                )
            elif target:
                stated[target] = table
        targets = []
        for target, table in stated.items():
            most = target.max_dose
            if "max_dose" not in table and self.judge_on == "patient":
                most = self._room_for_step(target, list(stated))
            robust = target.robust_max_dose
            if "robust_max_dose" not in table:
                robust = round(most + ROBUST_HEADROOM, 9)
            targets.append(replace(target, max_dose=most, robust_max_dose=robust))
        return targets

    def _check_keys_of_kind(self, table: Table, kind: str) -> None:
        needed = LIMIT_KINDS[kind].keys
        if needed and sum(key in table for key in needed) != 1:
            table.complain(f"needs {' or '.join(needed)}{', and not both' if needed[1:] else ''}.")
        for other in LIMIT_KINDS.values():
            if unused := [key for key in other.keys if key in table and key not in needed]:
                table.complain(
                    f'has {unused[0]}, which kind = "{kind}" does not use. '
                    f'Use kind = "{other.kind}".'
                )

    def _limit(self, table: Table, biology: Biology, hottest_bed: float) -> Limit | None:
        structure = self._structure(table)
        table.require("kind")
        kind = table.word("kind", tuple(LIMIT_KINDS))
        bed, dose, eqd2, course_dose = (table.number(key) for key in _BOUNDS)
        if sum(key in table for key in _BOUNDS) != 1:
            table.complain("needs one of bed, eqd2, dose and course_dose.")
        elif (dose or course_dose) and self.case.earlier:
            table.complain(
                f"has a {'dose' if dose else 'course_dose'}, which does not say how it is spread "
                "over the earlier fractions and the new. Give bed, or eqd2."
            )
        if kind:
            self._check_keys_of_kind(table, kind)
        if (stated := bed or dose or eqd2 or course_dose or 0) > max(1000, 5 * hottest_bed):
            table.complain(f"has a bound of {stated:g} Gy. If that is cGy, divide it by 100.")
        if structure and dose:
            bed = biology.bed_of_course(dose, self.fractions, structure.name)
        if structure and eqd2:
            bed = eqd2 * (1 + 2 / biology.alpha_beta_of(structure.name))
        options = given(
            volume=table.number("volume", 0, 99.999),
            volume_cc=table.number("volume_cc"),
            exclude_target=table.flag("exclude_target"),
            priority=table.count("priority", 0, 1000),
            robust=table.flag("robust"),
            exponent=table.number("exponent", 1, 100, open_below=False),
        )
        self._note_robust_keys(table, "robust")
        if not (structure and kind and (bed or course_dose)):
            return None
        options.setdefault("robust", LIMIT_KINDS[kind].is_robust_by_default)
        if beyond := self._percent_beyond(structure):
            self.notices.append(
                f'{beyond:.3g}% of "{structure.name}" lies beyond the dose grid. Its limits are '
                "judged on the rest."
            )
        return Limit(
            structure.name, kind, bed, dose=dose, eqd2=eqd2, course_dose=course_dose, **options
        )

    def limits(self, biology: Biology, targets: Sequence[Target]) -> list[Limit]:
        highest = max((target.dose_per_fraction for target in targets), default=0)
        hottest_bed = biology.bed_of_course(highest * self.fractions, self.fractions, "")
        limits = []
        for table in self._tables("limit", Limit):
            if not (limit := self._limit(table, biology, hottest_bed)):
                continue
            name = limit.structure
            points = self.case.points(name, self.judge_on, targets if limit.exclude_target else ())
            if not points:
                table.complain(f'excludes the targets, which leaves nothing of "{name}".')
            elif limit.volume_cc and limit.volume_cc >= points.volume_cc:
                table.complain(
                    f'has volume_cc = {limit.volume_cc:g}, which bounds nothing: "{name}" has '
                    f"only {points.volume_cc:.3g} cc to judge."
                )
            if 0 < limit.volume < 1:
                self.notices.append(
                    f'The limit on "{name}" is for {limit.volume:g}% of it: volumes are percent. '
                    "For cc, write volume_cc."
                )
            limits.append(limit)
        return limits

    def spares(self) -> list[Spare]:
        spares: dict[str, Spare] = {}
        for table in self._tables("spare", Spare):
            structure, weight = self._structure(table), table.number("weight", 0, 1000)
            if structure and structure.name in spares:
                table.complain(f'names "{structure.name}" again. Give it one weight.')
            elif structure:
                spares[structure.name] = Spare(structure.name, weight or Spare.weight)
        return list(spares.values())
