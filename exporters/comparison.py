"""The table that sets plan sets of one case side by side."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from dicom_bridge.plan.curve import CurvePoint
from dicom_bridge.plan.planset import PlanSet
from exporters.tables import goal_value

ARM_NAMES = {"multi-impt": "Multi-IMPT", "arc": "ARC", "impt": "IMPT"}
_SOURCES = {"export": "exported", "estimate": "estimated", "computed": "computed"}
ARC_CAVEAT = (
    "ARC here is the paper's: every angle in every fraction. Its dose is not energy-sequenced, so "
    "it is timed twice: as static beams, and as an estimate for the same spots and layers in a "
    "sequenced arc. IMPT is the best single plan that the search finds; but with dealt beams, even "
    "fractions and no budget of layers, it has the first plan's beams."
)


@dataclass(frozen=True)
class Row:
    """`values` and `missed` are by arm."""

    structure: str
    quantity: str
    unit: str
    bound: str
    values: dict[str, float]
    missed: tuple[str, ...] = ()
    decimals: int = 2

    def cell(self, arm: str) -> str:
        value = self.values[arm]
        text = goal_value(value) if self.bound else f"{value:,.{self.decimals}f}"
        return text + (" MISSED" if arm in self.missed else "")


def arm_notices(arms: Mapping[str, PlanSet]) -> list[str]:
    """All the arms' notices. One that does not hold for every arm says which it is about."""
    notices = (
        notice
        if all(notice in other.notices for other in arms.values())
        else f"{ARM_NAMES.get(name, name)}: {notice}"
        for name, arm in arms.items()
        for notice in arm.notices
    )
    return list(dict.fromkeys(notices))


def mean_fraction(plan_set: PlanSet, figure: str) -> float:
    values = [getattr(delivery, figure) for delivery in plan_set.delivery]
    return float(np.average(values, weights=[plan.fractions for plan in plan_set.plans]))


def _figure_row(
    arms: Mapping[str, PlanSet],
    structure: str,
    quantity: str,
    unit: str,
    values: Iterable[float],
    decimals: int,
) -> Row:
    return Row(structure, quantity, unit, "", dict(zip(arms, values, strict=True)), (), decimals)


def dose_rows(arms: Mapping[str, PlanSet]) -> list[Row]:
    """The goals, and the figures of the structures that the protocol cares for."""
    first, rows = next(iter(arms.values())), list[Row]()

    def add(
        structure: str, quantity: str, unit: str, values: Iterable[float], decimals: int
    ) -> None:
        rows.append(_figure_row(arms, structure, quantity, unit, values, decimals))

    for targets in zip(*(arm.targets for arm in arms.values()), strict=True):
        name = targets[0].structure
        add(name, "conformity index", "", [t.conformity_index for t in targets], 3)
        add(name, "Dmax of the course", "%", [t.max_course_dose_percent for t in targets], 2)
    worst = [arm.robustness.targets for arm in arms.values() if arm.robustness]
    for coverages in zip(*worst, strict=True) if first.robustness else ():
        source = _SOURCES[first.robustness.source] if first.robustness else ""
        quantity = f"worst D95 in the {source} scenarios"
        add(
            coverages[0].structure,
            quantity,
            "%",
            [coverage.d95_percent for coverage in coverages],
            1,
        )
    for goals in zip(*(arm.goals for arm in arms.values()), strict=True):
        goal, by_arm = goals[0], dict(zip(arms, goals, strict=True))
        missed = tuple(name for name, arm_goal in by_arm.items() if not arm_goal.met)
        if missed or goal.kind not in ("min_spot", "max_spot"):
            bound = f"{goal.relation} {goal_value(goal.asked)}"
            values = {name: arm_goal.reached for name, arm_goal in by_arm.items()}
            rows.append(Row(goal.structure, goal.quantity, goal.unit, bound, values, missed))
        if goal.worst_scenario and not goal.scenario and goal.kind not in ("coverage", "max_dose"):
            worst_values = [arm_goal.worst_value or 0.0 for arm_goal in goals]
            add(goal.structure, f"{goal.quantity}, worst case", goal.unit, worst_values, 2)
    listed = {(row.structure, row.quantity) for row in rows}
    organs = {limit.structure for limit in first.protocol.limits}
    organs |= {spare.structure for spare in first.protocol.spares}
    organs |= {s.name for s in first.case.anatomy.structures if s.role == "body"}
    for figures in zip(*(arm.structures for arm in arms.values()), strict=True):
        for quantity, figure in (("mean BED", "mean_bed"), ("max BED", "max_bed")):
            if (name := figures[0].structure) in organs and (name, quantity) not in listed:
                add(
                    name,
                    quantity,
                    "Gy",
                    [getattr(arm_figures, figure) for arm_figures in figures],
                    2,
                )
    for totals in zip(*(arm.totals for arm in arms.values()), strict=True):
        for part, figure in product(("earlier", "total"), ("mean", "max")):
            name, quantity = totals[0].structure, f"{part} {figure} BED"
            if name in organs and (name, quantity) not in listed:
                add(name, quantity, "Gy", [getattr(t, f"{figure}_{part}_bed") for t in totals], 2)
    order = list(dict.fromkeys(row.structure for row in rows))
    rows.sort(key=lambda row: order.index(row.structure))
    add("Patient", "integral dose", "Gy(RBE) L", [a.integral_dose_gy_l for a in arms.values()], 2)
    return rows


def comparison_rows(arms: Mapping[str, PlanSet]) -> list[Row]:
    """Those of the dose, and then those of the delivery."""
    rows = dose_rows(arms)
    beam_on = "" if next(iter(arms.values())).delivery[0].includes_beam_on else ", without beam-on"
    for quantity, unit, figure in (
        ("spots", "", "spots"),
        ("energy layers", "", "energy_layers"),
        ("energy switches up", "", "switches_up"),
        ("energy switches down", "", "switches_down"),
        (f"delivery time as static beams{beam_on}", "s", "seconds"),
    ):
        means = [mean_fraction(arm, figure) for arm in arms.values()]
        rows.append(_figure_row(arms, "Per fraction", quantity, unit, means, 1))
    timed = {name: "sequenced_arc_seconds" if name == "arc" else "seconds" for name in arms}
    seconds = [mean_fraction(arms[name], figure) for name, figure in timed.items()]
    quantity = f"delivery time with ARC sequenced (estimate){beam_on}"
    return [*rows, _figure_row(arms, "Per fraction", quantity, "s", seconds, 1)]


def text_rows(rows: Sequence[Row]) -> list[list[str]]:
    arms = list(rows[0].values)
    return [
        ["structure", "quantity", "unit", "bound", *(ARM_NAMES.get(name, name) for name in arms)],
        *([r.structure, r.quantity, r.unit, r.bound, *map(r.cell, arms)] for r in rows),
    ]


def curve_rows(curve: Sequence[CurvePoint]) -> list[list[str]]:
    rows = [["delivered as", "beams a day", "plans", "organ BED Gy", "hot tissue BED Gy"]]
    rows[0] += ["minutes", "goals missed", "angles"]
    for point in curve:
        figures = f"{point.organ_bed:.2f}", f"{point.hot_tissue_bed:.1f}", f"{point.minutes:.1f}"
        counts = str(point.beams_a_day), str(point.plans)
        rows.append(
            [point.delivered, *counts, *figures, str(point.goals_missed), " / ".join(point.angles)]
        )
    return rows
