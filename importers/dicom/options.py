"""What the user says about a course that its files do not."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TypeVar

from dicom_bridge.capacity import MAX_FRACTIONS
from dicom_bridge.errors import InputError
from importers.dicom.fractions import DoseIs

Value = TypeVar("Value")


def first_named(values: Mapping[str, Value], names: Iterable[str]) -> Value | None:
    return next((values[name] for name in names if name in values), None)


@dataclass(frozen=True, kw_only=True)
class CourseOptions:
    """The mappings' keys are dose files, plan files or plan labels."""

    fractions: int | None = None  # for doses whose plan gives none
    plan_fractions: Mapping[str, int] = field(default_factory=dict)  # that the dose is divided by
    delivered: Mapping[str, int] = field(default_factory=dict)  # how many of those were given
    plan_rbe: Mapping[str, float] = field(default_factory=dict)
    dose_is: DoseIs | None = None

    def __post_init__(self) -> None:
        planned = [] if self.fractions is None else [self.fractions]
        planned += self.plan_fractions.values()
        for least, counts in (1, planned), (0, self.delivered.values()):
            for count in counts:
                if count not in range(least, MAX_FRACTIONS + 1):
                    raise InputError(
                        f"A number of fractions is whole, from {least} to {MAX_FRACTIONS}, "
                        f"not {count}."
                    )
        for name, rbe in self.plan_rbe.items():
            if not (isinstance(rbe, Real) and 0.5 <= rbe <= 5):
                raise InputError(f"--rbe {name}={rbe}: an RBE is a number from 0.5 to 5.")
        if self.dose_is not in (None, "fraction", "course"):
            raise InputError(f'A dose is "fraction" or "course", not "{self.dose_is}".')

    @property
    def names(self) -> dict[str, str]:
        """Each name, with an option that gives it."""
        options = {"--rbe": self.plan_rbe, "--delivered": self.delivered}
        options["--fractions"] = self.plan_fractions
        return {name: option for option, values in options.items() for name in values}
