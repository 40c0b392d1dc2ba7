"""What a set of plans gives to any point of the patient, in any scenario."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dicom_bridge.anatomy.sampling import Field
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.peaks import BeamPeaks
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.dose.uncertainty import Uncertainty
from dicom_bridge.geometry import cubic
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.case import Influence

_THREADS_PAY_FROM = 5000  # points


class _BeamField:
    """One beam's nominal dose, to be read at stand-ins. Its peaks are fitted at the first."""

    def __init__(self, field: Field, weights: Floats, fit: Callable[[], BeamPeaks | None]) -> None:
        self._field, self._columns, self._fit = field, np.flatnonzero(weights), fit
        self._weights = weights[self._columns]
        self._parts: tuple[Field, tuple[BeamPeaks, Floats] | None] | None = None

    def _split(self) -> tuple[Field, tuple[BeamPeaks, Floats] | None]:
        """What the peaks leave over; and they, with their volume."""
        grid, peaks = self._field.grid, self._fit()
        if peaks is None:
            return self._field, None
        volume, rest = peaks.of(self._columns).volume(self._weights), self._field.on(grid).ravel()
        cubic.gather(-volume, peaks.places(grid.points_mm(np.arange(grid.size))), rest)
        return Field(grid, rest.reshape(grid.shape)), (peaks, volume)

    def at(self, points_mm: Floats) -> Floats:
        rest, model = self._parts = self._parts or self._split()
        values = rest.unclipped_at(points_mm)
        if model:
            peaks, volume = model
            cubic.gather(volume, peaks.places(points_mm), values)
        return values


class _PlanFields:
    """One plan's dose, or dose times LET, from one matrix: in all, and beam by beam."""

    def __init__(self, uncertainty: Uncertainty, influence: Influence, weights: Floats) -> None:
        grid, beam_of = uncertainty.case.dose_grid, uncertainty.case.spots.beam
        self.beams: dict[int, _BeamField] = {}
        total = np.zeros(grid.shape)
        for beam in np.unique(beam_of[weights > 0]).tolist():
            own = weights * (beam_of == beam)
            total += (volume := influence.dose(own))
            peaks = partial(uncertainty.peaks, beam, influence)
            self.beams[beam] = _BeamField(Field(grid, volume), own, peaks)
        self.total = Field(grid, total)


class Course:
    """`weights` has a vector for each plan, with an entry for every spot of the case. Results have
    a row for each plan, and are for one fraction, unless they are BED."""

    def __init__(
        self,
        uncertainty: Uncertainty,
        biology: Biology,
        weights: Sequence[Floats],
        counts: Sequence[int],
    ) -> None:
        self.uncertainty, self.biology = uncertainty, biology
        self.weights, self.counts = weights, np.array(counts)
        self._fields: dict[Influence, list[_PlanFields]] = {}

    def _plans(self, scenario: Scenario, of_let: bool) -> list[_PlanFields]:
        influence = self.uncertainty.influence(scenario, of_let)
        if influence not in self._fields:
            self._fields[influence] = thread_map(
                lambda weights: _PlanFields(self.uncertainty, influence, weights), self.weights
            )
        return self._fields[influence]

    def fields(self, of_let: bool = False) -> list[Field]:
        """The nominal physical dose, or that times LET."""
        return [plan.total for plan in self._plans(NOMINAL, of_let)]

    def physical(self, points_mm: Floats, scenario: Scenario, of_let: bool = False) -> Floats:
        """Physical dose, or that times LET."""

        def of_plan(plan: _PlanFields) -> Floats:
            if not self.uncertainty.is_estimated(scenario):
                return plan.total.at(points_mm)
            total = np.zeros(len(points_mm), np.float32)
            for beam, field in plan.beams.items():
                total += field.at(self.uncertainty.stand_ins(beam, scenario, points_mm))
            return np.maximum(total, 0)

        each = thread_map if len(points_mm) >= _THREADS_PAY_FROM else map
        return np.array(list(each(of_plan, self._plans(scenario, of_let))), float)

    def doses(self, points_mm: Floats, scenario: Scenario = NOMINAL) -> Floats:
        """Weighted by the constant RBE, as prescriptions are."""
        return self.biology.rbe * self.physical(points_mm, scenario)

    def dose_and_bed(
        self,
        points_mm: Floats,
        alpha_beta: Floats | float,
        scenario: Scenario = NOMINAL,
        biology: Biology | None = None,
    ) -> tuple[Floats, Floats]:
        """The whole course's, by the protocol's biology or by another."""
        biology, physical = biology or self.biology, self.physical(points_mm, scenario)
        let_dose = self.physical(points_mm, scenario, True) if biology.needs_let else 0.0
        bed = biology.fraction_bed(physical, let_dose, alpha_beta)
        return biology.rbe * self.counts @ physical, self.counts @ bed
