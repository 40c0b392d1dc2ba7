"""The linear-quadratic model.

With d the physical dose of one fraction, BED is the sum over fractions of x + y^2 / alpha_beta,
where x = RBEmax d and y = RBEmin d. With a constant RBE those factors are `rbe` and
`rbe_quadratic`, and a fraction of weighted dose D = rbe * d adds D + q * D^2. In variable models
they are linear in the dose-averaged LET, so x and y are linear in d and in d times LET.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dicom_bridge.arrays import Floats, Mask

RbeModel = Literal["constant", "mcnamara", "wedenberg"]


@dataclass(frozen=True)
class Biology:
    alpha_beta: float = 2.0
    rbe: float = 1.0
    rbe_quadratic: float = 1.0
    structure_alpha_beta: Mapping[str, float] = field(default_factory=dict)
    rbe_model: RbeModel = "constant"

    def __post_init__(self) -> None:
        values = (self.alpha_beta, self.rbe, self.rbe_quadratic)
        if not all(value > 0 for value in (*values, *self.structure_alpha_beta.values())):
            raise ValueError("alpha/beta and RBE must be positive")

    @property
    def needs_let(self) -> bool:
        return self.rbe_model != "constant"

    def coefficients(self, alpha_beta: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """For x and for y: the factor on dose, and the one on dose times LET in keV/um."""
        if self.rbe_model == "mcnamara":  # McNamara et al., Phys Med Biol 60 (2015), as in matRad
            return (0.999064, 0.35605 / alpha_beta), (1.1012, -0.0038703 * alpha_beta**0.5)
        if self.rbe_model == "wedenberg":  # Wedenberg et al., Acta Oncol 52 (2013)
            return (1.0, 0.434 / alpha_beta), (1.0, 0.0)
        return (self.rbe, 0.0), (self.rbe_quadratic, 0.0)

    def fraction_bed(self, physical_dose: Floats, let_dose: Any, alpha_beta: Any) -> Floats:
        x, y = (
            a * physical_dose + b * let_dose if self.needs_let else a * physical_dose
            for a, b in self.coefficients(alpha_beta)
        )
        return x + y * y / alpha_beta

    def alpha_beta_of(self, structure: str) -> float:
        return self.structure_alpha_beta.get(structure, self.alpha_beta)

    def quadratic(self, alpha_beta: Any) -> Any:
        """The q of D + q * D^2, per Gy."""
        return (self.rbe_quadratic / self.rbe) ** 2 / alpha_beta

    def bed_of_course(self, rbe_dose: float, fractions: int, structure: str) -> float:
        """The BED of a course dose that is given in equal fractions."""
        return rbe_dose * (1 + self.quadratic(self.alpha_beta_of(structure)) * rbe_dose / fractions)

    def alpha_beta_map(self, masks: Mapping[str, Mask], shape: tuple[int, ...]) -> Floats:
        return painted(masks, self.structure_alpha_beta, self.alpha_beta, shape)

    def describe_alpha_beta(self) -> str:
        values = {self.alpha_beta, *self.structure_alpha_beta.values()}
        if len(values) == 1:
            return f"alpha/beta {self.alpha_beta:g} Gy"
        return f"alpha/beta {min(values):g}-{max(values):g} Gy by structure"


def painted(
    masks: Mapping[str, Mask], values: Mapping[str, float], usual: float, shape: tuple[int, ...]
) -> Floats:
    """Alpha/beta or recovery in every voxel, from the structures in `masks`.

    Where two overlap, one that lies inside the other wins (a cord in the body); otherwise the
    lower value does, since it gives the higher BED.
    """

    def hosts(name: str) -> int:
        inner = masks[name]
        size = np.count_nonzero(inner)
        larger = (outer for outer in masks.values() if np.count_nonzero(outer) > size)
        return sum(1 for outer in larger if np.count_nonzero(outer & inner) >= 0.95 * size)

    result = np.full(shape, usual, np.float32)
    if values:
        for name in sorted(masks, key=lambda name: (hosts(name), -values.get(name, usual))):
            result[masks[name]] = values.get(name, usual)
    return result


def course_sum(of_fractions: Sequence[Floats] | Floats, counts: Sequence[int] | Any) -> Floats:
    """From what each plan gives in one fraction, and its number of fractions."""
    parts = (float(count) * values for values, count in zip(of_fractions, counts, strict=True))
    total = next(parts)
    for part in parts:
        total += part
    return total


def course_bed(fraction_dose: Floats, fractions: int, quadratic: Any) -> Floats:
    """Of equal fractions, from the RBE-weighted dose of one."""
    return float(fractions) * fraction_dose * (1 + quadratic * fraction_dose)


def dose_for_bed(bed_of_fraction: Any, quadratic: Any) -> Any:
    """The root of d + q d^2 = BED, in the form that is exact for small q too."""
    return 2 * bed_of_fraction / (1 + np.sqrt(np.maximum(1 + 4 * quadratic * bed_of_fraction, 0)))


def eqd2(bed: Floats, alpha_beta: Any) -> Floats:
    """The photon dose in 2 Gy fractions that has the same BED."""
    return bed / (1 + 2 / alpha_beta)


def equivalent_uniform(values: Floats, exponent: float) -> Floats:
    """The generalised equivalent uniform dose, (mean of v^a)^(1/a), along the last axis."""
    highest = values.max(axis=-1, initial=1e-12)  # dividing by it keeps the powers finite
    powers = (np.maximum(values, 0) / highest[..., None]) ** exponent
    return highest * powers.mean(axis=-1) ** (1 / exponent)
