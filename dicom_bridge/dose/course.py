"""The one interface to a course's dose, whether it is computed or was stored."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from dicom_bridge.anatomy.points import Where
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.model import ScenarioSource
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.geometry.grid import Grid


class Course(ABC):
    """What some plans give to any point of the patient, in any of the `scenarios`.

    Results have a row for each plan and are for one fraction, unless they say otherwise. `counts`
    has each plan's number of fractions.
    """

    def __init__(
        self,
        case: Case,
        biology: Biology,
        counts: Sequence[int],
        scenarios: tuple[Scenario, ...],
        source: ScenarioSource,
    ) -> None:
        self.case, self.biology, self.counts = case, biology, np.array(counts)
        self.scenarios, self.source = scenarios, source

    @property
    @abstractmethod
    def has_let(self) -> bool: ...

    @abstractmethod
    def physical(self, where: Where, scenario: Scenario = NOMINAL, of_let: bool = False) -> Floats:
        """Physical dose, or that times LET."""

    @abstractmethod
    def volumes(self, grid: Grid, of_let: bool = False) -> Floats:
        """As `physical`, nominally and in every voxel of a grid."""

    def doses(self, where: Where, scenario: Scenario = NOMINAL) -> Floats:
        """Weighted by the constant RBE, as prescriptions are."""
        return self.biology.rbe * self.physical(where, scenario)

    def dose_and_bed(
        self, where: Where, alpha_beta: Floats | float, scenario: Scenario = NOMINAL
    ) -> Floats:
        """Two rows, for the whole course."""
        biology, physical = self.biology, self.physical(where, scenario)
        let_dose = self.physical(where, scenario, True) if biology.needs_let else 0.0
        bed = biology.fraction_bed(physical, let_dose, alpha_beta)
        return np.array([biology.rbe * self.counts @ physical, self.counts @ bed])
