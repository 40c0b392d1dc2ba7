"""The linear-quadratic model.

With d the physical dose of one fraction, BED is the sum over fractions of
rbe * d + (rbe_quadratic * d)^2 / alpha_beta. The program works in RBE-weighted dose D = rbe * d,
where each fraction adds D + q * D^2.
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

    def alpha_beta_of(self, structure: str) -> float:
        return self.structure_alpha_beta.get(structure, self.alpha_beta)

    def quadratic(self, alpha_beta: Any) -> Any:
        """The q of D + q * D^2, per Gy."""
        return (self.rbe_quadratic / self.rbe) ** 2 / alpha_beta

    def bed_of_course(self, rbe_dose: float, fractions: int, structure: str) -> float:
        """The BED of a course dose that is given in equal fractions."""
        return rbe_dose * (1 + self.quadratic(self.alpha_beta_of(structure)) * rbe_dose / fractions)

    def alpha_beta_map(self, masks: Mapping[str, Mask], shape: tuple[int, ...]) -> Floats:
        """Alpha/beta of every voxel, from the structures in `masks`.

        Where two overlap, one that lies inside the other wins (a cord in the body); otherwise the
        lower alpha/beta does, since it gives the higher BED.
        """

        def hosts(name: str) -> int:
            inner = masks[name]
            size = np.count_nonzero(inner)
            larger = (outer for outer in masks.values() if np.count_nonzero(outer) > size)
            return sum(1 for outer in larger if np.count_nonzero(outer & inner) >= 0.95 * size)

        result = np.full(shape, self.alpha_beta, np.float32)
        if self.structure_alpha_beta:
            for name in sorted(masks, key=lambda name: (hosts(name), -self.alpha_beta_of(name))):
                result[masks[name]] = self.alpha_beta_of(name)
        return result

    def describe_alpha_beta(self) -> str:
        values = {self.alpha_beta, *self.structure_alpha_beta.values()}
        if len(values) == 1:
            return f"alpha/beta {self.alpha_beta:g} Gy"
        return f"alpha/beta {min(values):g}-{max(values):g} Gy by structure"


def cumulative_bed(
    fraction_doses: Sequence[Floats] | Floats, counts: Sequence[int] | Any, quadratic: Any
) -> Floats:
    """BED from each plan's RBE-weighted dose in one fraction, and its number of fractions."""
    total = np.zeros_like(fraction_doses[0])
    for dose, count in zip(fraction_doses, counts, strict=True):
        total += float(count) * dose * (1 + quadratic * dose)
    return total


def eqd2(bed: Floats, alpha_beta: Any) -> Floats:
    """The photon dose in 2 Gy fractions that has the same BED."""
    return bed / (1 + 2 / alpha_beta)
