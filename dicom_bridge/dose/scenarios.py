"""Errors of set-up and range. Each lasts for the whole course."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product


@dataclass(frozen=True)
class Scenario:
    """The patient is moved by `shift_mm` along the patient's x, y and z. Water-equivalent depth
    becomes (1 + `range_percent` / 100) times itself, plus `range_mm`."""

    shift_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    range_percent: float = 0.0
    range_mm: float = 0.0

    @property
    def reach_mm(self) -> float:
        """About how far it can move a dose: a range error goes farther in lung."""
        return math.hypot(*self.shift_mm) + 4 * (abs(self.range_percent) + abs(self.range_mm))

    def __str__(self) -> str:
        shifts = zip("xyz", self.shift_mm, strict=True)
        parts = [f"{axis} {mm:+.3g} mm" for axis, mm in shifts if mm]
        parts += [f"stopping power {self.range_percent:+.3g}%"] if self.range_percent else []
        parts += [f"depth {self.range_mm:+.3g} mm"] if self.range_mm else []
        return ", ".join(parts) or "nominal"


NOMINAL = Scenario()


ScenarioGroup = tuple[Scenario, ...]  # of which each point has its worst

_AXES = [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)]
_DIAGONALS = list(product((1, -1), repeat=3))


def _shift_mm(direction: tuple[int, ...], length_mm: float) -> tuple[float, float, float]:
    x, y, z = (length_mm * part / math.hypot(*direction) + 0.0 for part in direction)
    return x, y, z


def _distinct_errors(scenarios: Iterable[Scenario]) -> tuple[Scenario, ...]:
    return tuple(scenario for scenario in dict.fromkeys(scenarios) if scenario != NOMINAL)


def by_range_error(scenarios: Iterable[Scenario]) -> dict[Scenario, list[int]]:
    """For each range error with no shift, the places of the scenarios that have it."""
    places: dict[tuple[float, float], list[int]] = {}
    for place, scenario in enumerate(scenarios):
        places.setdefault((scenario.range_percent, scenario.range_mm), []).append(place)
    return {Scenario(NOMINAL.shift_mm, *error): alike for error, alike in places.items()}


def separate_errors(setup_mm: float, range_percent: float) -> tuple[Scenario, ...]:
    """Six shifts and two range errors, one at a time; fewer if a size is zero."""
    shifts = [Scenario(_shift_mm(direction, setup_mm)) for direction in _AXES]
    ranges = [Scenario(range_percent=sign * range_percent) for sign in (1, -1)]
    return _distinct_errors(shifts + ranges)


def combined_errors(setup_mm: float, range_percent: float) -> tuple[Scenario, ...]:
    """Six axial and eight diagonal shifts of one length, each with both range errors; fewer if a
    size is zero."""
    return _distinct_errors(
        Scenario(_shift_mm(direction, setup_mm), sign * range_percent + 0.0)
        for direction, sign in product(_AXES + _DIAGONALS, (1, -1))
    )
