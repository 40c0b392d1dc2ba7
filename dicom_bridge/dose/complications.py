"""Models of normal tissue complication probability (NTCP).

LKB        Phi((gEUD - TD50) / (m TD50)),  with gEUD = (mean of D^(1/n))^n
logistic   1 / (1 + exp(-S)),  with S linear in mean doses and clinical factors
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import equivalent_uniform

# From a structure and an alpha/beta, to its dose at points that fill it evenly, and its volume in
# cc. With no alpha/beta that is the course's dose, and with one it is EQD2.
Doses = Callable[[str, float | None], tuple[Floats, float]]


@dataclass(frozen=True)
class Risk:
    name: str
    percent: float
    basis: str  # the model, and the doses that went into it


@dataclass(frozen=True, kw_only=True)
class RiskModel(ABC):
    name: str
    source: str = ""
    alpha_beta: float | None = None  # with one, it takes EQD2
    table: Mapping[str, Any] = field(default_factory=dict, compare=False)  # its [[ntcp]]

    @property
    @abstractmethod
    def structures(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _probability(self, doses: Doses) -> tuple[float, str]:
        """With the doses that it rests on, in words."""

    @property
    def _quantity(self) -> str:
        return f"EQD2 (alpha/beta {self.alpha_beta:g})" if self.alpha_beta else "dose"

    def risk(self, doses: Doses) -> Risk:
        probability, inputs = self._probability(doses)
        return Risk(self.name, 100 * probability, "; ".join(filter(None, [inputs, self.source])))


@dataclass(frozen=True, kw_only=True)
class Lkb(RiskModel):
    """Lyman, Kutcher and Burman's."""

    structure: str
    td50: float
    m: float
    n: float

    @property
    def structures(self) -> tuple[str, ...]:
        return (self.structure,)

    def _probability(self, doses: Doses) -> tuple[float, str]:
        values = doses(self.structure, self.alpha_beta)[0].astype(float)
        eud = float(equivalent_uniform(values, 1 / self.n))
        inputs = f"gEUD of {self._quantity} in {self.structure} is {eud:.1f} Gy"
        return float(ndtr((eud - self.td50) / (self.m * self.td50))), inputs


@dataclass(frozen=True)
class MeanDoseTerm:
    """It adds `factor` times a power of the mean dose in some structures together."""

    structures: tuple[str, ...]
    factor: float
    power: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Logistic(RiskModel):
    """`constants` are the further terms of S, such as those of clinical factors, by name."""

    intercept: float
    terms: tuple[MeanDoseTerm, ...]
    constants: tuple[tuple[str, float], ...] = ()

    @property
    def structures(self) -> tuple[str, ...]:
        return tuple(name for term in self.terms for name in term.structures)

    def _probability(self, doses: Doses) -> tuple[float, str]:
        score, inputs = self.intercept + sum(value for _, value in self.constants), []
        for term in self.terms:
            values, volumes_cc = zip(
                *(doses(s, self.alpha_beta) for s in term.structures), strict=True
            )
            mean = float(np.average([part.mean() for part in values], weights=volumes_cc))
            score += term.factor * mean**term.power
            inputs.append(f"{mean:.1f} Gy in {' and '.join(term.structures)}")
        factors = [name for name, value in self.constants if value]
        return float(expit(score)), f"mean {self._quantity} is " + ", ".join(inputs + factors)
