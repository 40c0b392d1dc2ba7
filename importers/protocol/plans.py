"""The protocol's [[plan]] tables: which beams, and how often."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dicom_bridge.capacity import MAX_FRACTIONS
from dicom_bridge.dose.case import Case
from dicom_bridge.plan.protocol import PlanSpec, Protocol, even_shares
from importers.protocol.table import Table

PLAN_KEYS = ("gantry", "couch", "beams", "fractions")


@dataclass(frozen=True)
class Choices:
    """What the protocol leaves to the search. The fields are `Protocol`'s."""

    schedule: Literal["even", "optimise"]
    max_plans: int | None
    beam_choice: Literal["dealt", "optimise"]
    beams_per_plan: int

    @property
    def frees_shares(self) -> bool:
        return "optimise" in (self.schedule, self.beam_choice) or self.max_plans is not None


def read_choices(top: Table) -> Choices:
    return Choices(
        top.word("schedule", ("even", "optimise")) or "even",
        top.count("max_plans", 1, MAX_FRACTIONS),
        top.word("beam_choice", ("dealt", "optimise")) or "dealt",
        top.count("beams_per_plan", 1, 1000) or Protocol.beams_per_plan,
    )


def _dealt(case: Case, choices: Choices, fractions: int | None) -> list[tuple[int, ...]]:
    """The beams, sorted by angle and dealt in turn into plans of about `beams_per_plan`.

    A course too short for so many plans gets fewer and larger ones. Where beams are to be chosen,
    no plan starts with more than it may have.
    """
    order = sorted(range(len(case.beams)), key=lambda k: case.beams[k].angles)
    share = len(order) / choices.beams_per_plan
    plans = math.ceil(share) if choices.beam_choice == "optimise" else max(1, int(share + 0.5))
    if fractions and not choices.frees_shares:
        plans = min(plans, fractions)
    return [tuple(order[first::plans]) for first in range(plans)]


def _by_number(table: Table, case: Case) -> list[int]:
    numbers = table.numbers("beams") or []
    if "gantry" in table or "couch" in table:
        table.complain("gives both beams and angles. Use one or the other.")
    if not all(number % 1 == 0 and 1 <= number <= len(case.beams) for number in numbers):
        table.complain(f"has beams that are not numbers from 1 to {len(case.beams)}.")
        return []
    return [int(number) - 1 for number in numbers]


def read_angles(table: Table) -> list[tuple[float, float | None]]:
    table.require("gantry")
    gantries, couches = table.numbers("gantry") or [], table.numbers("couch")
    if couches and len(couches) not in (1, len(gantries)):
        table.complain("needs one couch angle, or one for each gantry angle.")
        return []
    return [(g, couches[k % len(couches)] if couches else None) for k, g in enumerate(gantries)]


def _by_angle(table: Table, case: Case) -> list[int]:
    """An angle stands for its beams at every isocentre."""
    beams = []
    for gantry, couch in read_angles(table):
        matching = [k for k, beam in enumerate(case.beams) if beam.has_angles(gantry, couch)]
        if not matching:
            asked = f"gantry {gantry:g}" + (f" with couch {couch:g}" if couch is not None else "")
            known = "; ".join(dict.fromkeys(str(b).removeprefix("gantry ") for b in case.beams))
            holder = "the input" if case.influence else "[beams]"
            table.complain(f"names {asked}, which {holder} lacks. It has gantry {known}.")
        elif len({round(case.beams[k].couch, 2) for k in matching}) > 1:
            table.complain(f"names gantry {gantry:g}, which has several couch angles. Give couch.")
        beams += matching
    return beams


def _beams(table: Table, case: Case) -> tuple[int, ...]:
    beams = _by_number(table, case) if "beams" in table else _by_angle(table, case)
    if len(set(beams)) < len(beams):
        table.complain("names a beam twice.")
    return tuple(beams)


def _shares(top: Table, stated: list[int | None], fractions: int, is_free: bool) -> list[int]:
    """Plans without a count share what the others leave."""
    taken, open_places = sum(filter(None, stated)), stated.count(None)
    if is_free and taken:
        top.complain("gives plans their fractions, which schedule and max_plans are to choose.")
    elif taken > fractions or (not open_places and taken < fractions):
        top.complain(f"gives its plans {taken} fractions in all, but the course has {fractions}.")
    elif fractions - taken < open_places and not is_free:
        top.complain(f"has {len(stated)} plans, too many for {fractions} fraction(s).")
    shares = iter(even_shares(max(0, fractions - taken), open_places))
    return [count or next(shares) for count in stated]


def _check_stored(top: Table, case: Case, groups: list[tuple[int, ...]]) -> None:
    """One vector may be split among the plans; several must be a plan each, in order."""
    stored = case.stored_weights
    if len(stored) == 1:
        fitted = [(stored[0], tuple(beam for group in groups for beam in group))]
    elif len(stored) == len(groups):
        fitted = list(zip(stored, groups, strict=True))
    else:
        top.complain(f"has {len(groups)} plans, but the input has weights for {len(stored)}.")
        return
    for weights, beams in fitted:
        for beam in np.setdiff1d(case.spots.beam[weights.weights > 0], beams)[:1]:
            top.complain(
                f"leaves out the beam at {case.beams[beam]}, which has weight in {weights.source}."
            )


def read_plans(
    top: Table,
    case: Case,
    fractions: int | None,
    choices: Choices,
    converting: bool,
    notices: list[str],
) -> list[PlanSpec]:
    """Where shares or beams are to be chosen, these plans are only where the choice starts."""
    tables, is_free = top.tables("plan", PLAN_KEYS), choices.frees_shares
    if tables and choices.beam_choice == "optimise":
        top.complain('has [[plan]] tables, which beam_choice = "optimise" is to choose. Keep one.')
        tables = []
    if converting and is_free:  # the choice has been made, and is in the stored weights
        tables, is_free = [], False
    groups = [_beams(table, case) for table in tables]
    stated = [table.count("fractions", 1, MAX_FRACTIONS) for table in tables]
    stored = case.stored_weights
    if converting and not tables:
        groups, stated = [w.beams for w in stored], [None] * len(stored)
    elif converting:
        _check_stored(top, case, groups)
    elif not tables:
        groups = _dealt(case, choices, fractions)
        stated = [None] * len(groups)
    if (
        not any(stated)
        and len(stored) == len(groups)
        and sum(w.fractions or 0 for w in stored) == fractions
    ):
        stated = [weights.fractions for weights in stored]
    unused = [str(beam) for k, beam in enumerate(case.beams) if not any(k in g for g in groups)]
    if unused and not converting:
        many = f"{len(unused)} of the {len(case.beams)} beams"
        notices.append(f"No plan uses {many if len(unused) > 2 else ' or '.join(unused)}.")
    if fractions is None:
        return []
    counts = _shares(top, stated, fractions, is_free)
    return [PlanSpec(beams, count) for beams, count in zip(groups, counts, strict=True)]
