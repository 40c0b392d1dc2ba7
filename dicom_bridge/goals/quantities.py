"""What a goal can bound: one fraction's dose, the course's dose, or its BED.

A quantity is a function of *components*, each of which is linear in a plan's spot weights. They
are indexed [component, plan, point], and are for one fraction. Values have a row for each plan, or
one row for the whole course. `shares` are the plans' shares of the fractions.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, ClassVar, Literal

import numpy as np

from dicom_bridge.anatomy.points import Where
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import Biology, course_bed, dose_for_bed
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.earlier import Earlier
from dicom_bridge.dose.scenarios import Scenario

Mix = tuple[float, float]  # a component's factors on physical dose, and on that times LET
QuantityName = Literal["fraction", "dose", "bed", "total_bed"]  # as a histogram calls it


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantity(ABC):
    biology: Biology
    fractions: int
    is_per_plan: ClassVar[bool] = False
    unit: ClassVar[str] = "Gy(RBE)"

    @property
    @abstractmethod
    def name(self) -> QuantityName: ...

    @property
    def mixes(self) -> tuple[Mix, ...]:
        """By default the one component is the dose at the constant RBE."""
        return ((self.biology.rbe, 0.0),)

    @abstractmethod
    def value(self, components: Floats, shares: Floats) -> Floats:
        """What the new course gives."""

    @abstractmethod
    def gradient(self, components: Floats, shares: Floats) -> Floats:
        """Of `value` at each point, with respect to each component of each plan there."""

    @abstractmethod
    def of_even_course(self, fraction_dose: Any) -> Any:
        """The value if every fraction gives that dose."""

    @abstractmethod
    def equivalent_dose(self, value: Any) -> Any:
        """The inverse of `of_even_course`."""

    @abstractmethod
    def slope_of_even_course(self, fraction_dose: Any) -> Any:
        """The derivative of `of_even_course`."""

    def earlier(self, where: Where) -> Floats | None:
        """What earlier courses add at each point, if they count."""
        return None

    def in_scenarios(
        self, course: Course, where: Where, scenarios: Sequence[Scenario]
    ) -> Iterator[Floats]:
        """Its values in each, with the part of any earlier courses."""
        doses, earlier = course.physical_in(where, scenarios), self.earlier(where)
        on_dose, on_let = np.transpose(self.mixes)[..., None, None]
        let_doses: Iterable[Floats | None] = repeat(None)
        if on_let.any():
            let_doses = course.physical_in(where, scenarios, True)
        shares = course.counts / course.counts.sum()
        for dose, let_dose in zip(doses, let_doses, strict=False):
            components = on_dose.astype(dose.dtype) * dose
            if let_dose is not None:
                components += on_let * let_dose
            value = self.value(components, shares.astype(dose.dtype))
            yield value if earlier is None else value + earlier


@dataclass(frozen=True, eq=False, kw_only=True)
class FractionDose(Quantity):
    """Each plan's dose in one fraction."""

    is_per_plan = True
    name = "fraction"

    def value(self, components: Floats, shares: Floats) -> Floats:
        return components[0]

    def gradient(self, components: Floats, shares: Floats) -> Floats:
        return np.ones((1, 1, 1))

    def of_even_course(self, fraction_dose: Any) -> Any:
        return fraction_dose

    def equivalent_dose(self, value: Any) -> Any:
        return value

    def slope_of_even_course(self, fraction_dose: Any) -> Any:
        return 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class CourseDose(Quantity):
    """The dose of all fractions, summed."""

    name = "dose"

    def value(self, components: Floats, shares: Floats) -> Floats:
        return np.dot(self.fractions * shares[None], components[0])

    def gradient(self, components: Floats, shares: Floats) -> Floats:
        return self.fractions * shares[None, :, None]

    def of_even_course(self, fraction_dose: Any) -> Any:
        return self.fractions * fraction_dose

    def equivalent_dose(self, value: Any) -> Any:
        return value / self.fractions

    def slope_of_even_course(self, fraction_dose: Any) -> Any:
        return self.fractions


@dataclass(frozen=True, eq=False, kw_only=True)
class Bed(Quantity):
    """The sum over fractions of x + q y^2, in a structure. With a constant RBE, x and y are both
    the weighted dose. With a variable one, they are RBEmax d and RBEmin d."""

    structure: str
    earlier_dose: Earlier | None = None
    unit = "Gy"

    @property
    def name(self) -> QuantityName:
        return "total_bed" if self.earlier_dose else "bed"

    @property
    def mixes(self) -> tuple[Mix, ...]:
        if self.biology.needs_let:
            return self.biology.coefficients(self.biology.alpha_beta_of(self.structure))
        return super().mixes

    @property
    def quadratic(self) -> float:
        """The q, per Gy."""
        alpha_beta = self.biology.alpha_beta_of(self.structure)
        return 1 / alpha_beta if self.biology.needs_let else self.biology.quadratic(alpha_beta)

    def value(self, components: Floats, shares: Floats) -> Floats:
        x, y = components[0], components[-1]
        return np.dot(self.fractions * shares[None], x + self.quadratic * y * y)

    def gradient(self, components: Floats, shares: Floats) -> Floats:
        slopes = np.zeros(components.shape)
        slopes[0] = 1
        slopes[-1] += 2 * self.quadratic * components[-1]
        return self.fractions * shares[:, None] * slopes

    def of_even_course(self, fraction_dose: Any) -> Any:
        return course_bed(fraction_dose, self.fractions, self.quadratic)

    def equivalent_dose(self, value: Any) -> Any:
        return dose_for_bed(value / self.fractions, self.quadratic)

    def slope_of_even_course(self, fraction_dose: Any) -> Any:
        return self.fractions * np.maximum(1 + 2 * self.quadratic * fraction_dose, 1e-3)

    def earlier(self, where: Where) -> Floats | None:
        if self.earlier_dose is None:
            return None
        return self.earlier_dose.bed(where, self.structure, self.biology)


class EvenBed(Bed):
    """The BED that the course's dose would have in equal fractions. Uneven ones have more, which is
    not to count towards a target's least BED."""

    def value(self, components: Floats, shares: Floats) -> Floats:
        return super().value((shares @ components)[:, None], np.ones(1))

    def gradient(self, components: Floats, shares: Floats) -> Floats:
        return shares[:, None] * super().gradient((shares @ components)[:, None], np.ones(1))
