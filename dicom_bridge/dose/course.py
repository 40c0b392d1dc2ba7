"""The one interface to a course's dose, whether it is computed or was stored."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from dicom_bridge.anatomy.points import Points, Where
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

    def prefetch(self, points: Points, scenarios: Sequence[Scenario]) -> None:  # noqa: B027
        """A hint that the dose at these points will be asked for in all these scenarios."""

    def physical_in(
        self, where: Where, scenarios: Sequence[Scenario], of_let: bool = False
    ) -> Iterable[Floats]:
        """As `physical`, for each scenario in turn."""
        if isinstance(where, Points):
            self.prefetch(where, scenarios)
        return (self.physical(where, scenario, of_let) for scenario in scenarios)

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
        return np.array([np.dot(biology.rbe * self.counts, physical), np.dot(self.counts, bed)])
