"""Errors of set-up and range. Each lasts for the whole course."""

import math
from dataclasses import dataclass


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


def standard_errors(setup_mm: float, range_percent: float) -> tuple[Scenario, ...]:
    """Six shifts and two range errors; fewer if a size is zero."""
    shifts = [(setup_mm, 0.0, 0.0), (0.0, setup_mm, 0.0), (0.0, 0.0, setup_mm)]
    found = [
        Scenario((sign * x + 0.0, sign * y + 0.0, sign * z + 0.0))
        for x, y, z in shifts
        for sign in (1, -1)
    ]
    found += [Scenario(range_percent=sign * range_percent) for sign in (1, -1)]
    return tuple(scenario for scenario in found if scenario != NOMINAL)
