"""A course whose dose is computed from its spot weights."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cached_property, partial
from itertools import chain, product
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from dicom_bridge.anatomy.points import Points, Where
from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.correction import Correction
from dicom_bridge.dose.course import Course
from dicom_bridge.dose.model import BeamDose, DoseModel, Kinds
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.geometry.grid import Grid, resample_nearest
from dicom_bridge.geometry.masks import grown
from dicom_bridge.parallel import blas_on_one_thread, thread_map

Returned = TypeVar("Returned")

_POINTS_AT_ONCE = 50_000  # their arrays stay in the processor's cache
_FEWEST_AT_ONCE = 10_000  # with fewer, the calls for each scenario would cost more than the work
_THREADS_PAY_FROM = 20_000  # points, times beams
_KEPT_POINTS = 150_000  # of more, the dose is kept for only one error at a time
_HIGHEST_LET = 100.0  # keV/um, which protons do not exceed


class ComputedCourse(Course):
    """`weights` has a vector for each plan, with an entry for every spot of the case."""

    def __init__(
        self,
        model: DoseModel,
        biology: Biology,
        weights: Sequence[Floats],
        counts: Sequence[int],
        with_residual: bool = True,
        expects_let: bool = True,
    ) -> None:
        """Without the residual, the dose at points is the pencil beam's alone. A caller that will
        not ask for LET saves time by saying so."""
        super().__init__(model.case, biology, counts, model.scenarios, model.source)
        self._has_matrix = with_residual and model.case.influence is not None
        self._expects_let = expects_let and model.case.has_let
        self.model, self.weights = model, weights
        self._used = used = [
            (plan, beam)
            for plan, plan_weights in enumerate(weights)
            for beam in self.case.by_angle(set(self.case.spots.beam[plan_weights > 0].tolist()))
        ]
        self._plan_of = [plan for plan, _ in used]
        with blas_on_one_thread():
            self._beams = thread_map(
                lambda plan_and_beam: BeamDose(model, plan_and_beam[1], weights[plan_and_beam[0]]),
                used,
            )
        self._volumes: dict[tuple[Scenario, bool], Floats] = {}
        self._known: WeakKeyDictionary[Points, dict[tuple[Scenario, bool], Floats]]
        self._known = WeakKeyDictionary()
        self.corrections: Sequence[Correction] = ()

    @property
    def has_let(self) -> bool:
        return self.case.has_let

    def corrected(self, corrections: Sequence[Correction]) -> "ComputedCourse":
        """With one correction for each plan, or with none. It holds in every scenario, and leaves
        the LET as it is."""
        course = copy(self)  # it shares what is known of the uncorrected dose
        course.corrections = corrections
        return course

    def _with_corrections(self, where: Where, dose: Floats, let_dose: Floats | None) -> Floats:
        """The corrected `dose`, or the corrected `let_dose` if there is one."""
        corrected = np.empty_like(dose)
        for start in range(0, len(where), 4 * _POINTS_AT_ONCE):
            part = slice(start, start + 4 * _POINTS_AT_ONCE)
            mm = where.positions_mm(part) if isinstance(where, Points) else where[part]
            for plan, correction in enumerate(self.corrections):
                corrected[plan, part] = correction.applied(dose[plan, part], mm)
        if let_dose is not None:
            corrected *= np.minimum(let_dose / np.maximum(dose, 1e-12), _HIGHEST_LET)
        return corrected

    def _each_beam(self, function: Callable[[BeamDose], Returned], size: int) -> list[Returned]:
        if size * len(self._beams) < _THREADS_PAY_FROM:
            return list(map(function, self._beams))
        return thread_map(function, self._beams)

    def _at(self, points_mm: Floats, scenarios: Sequence[Scenario], kinds: Kinds) -> Floats:
        """By scenario, kind, plan and point."""
        shape = len(scenarios), len(kinds), len(self.weights), len(points_mm)
        total = np.zeros(shape, np.float32)
        at_once = max(_POINTS_AT_ONCE // len(scenarios), _FEWEST_AT_ONCE)
        read = partial(
            BeamDose.at, scenarios=scenarios, kinds=kinds, with_residual=self._has_matrix
        )
        for start in range(0, len(points_mm), at_once):
            part = slice(start, start + at_once)
            part_mm = points_mm[part]
            doses = self._each_beam(partial(read, points_mm=part_mm), len(part_mm) * len(scenarios))
            for plan, dose in zip(self._plan_of, doses, strict=True):
                total[:, :, plan, part] += dose
        return np.maximum(total, 0, out=total)

    def _compute(self, points: Points, scenarios: Sequence[Scenario], kinds: Kinds) -> None:
        at_once = 20 * _POINTS_AT_ONCE
        parts = (slice(start, start + at_once) for start in range(0, len(points) + 1, at_once))
        doses = np.concatenate(
            [self._at(points.positions_mm(part), scenarios, kinds) for part in parts], 3
        )
        by_scenario_and_kind = zip(
            product(scenarios, kinds), chain.from_iterable(doses), strict=True
        )
        self._known.setdefault(points, {}).update(by_scenario_and_kind)

    def prefetch(self, points: Points, scenarios: Sequence[Scenario]) -> None:
        """The points are then traced only once."""
        known = self._known.get(points, {})
        unknown = [
            scenario
            for scenario in scenarios
            if (scenario, False) not in known and not self._is_in_matrix(points, scenario)
        ]
        if len(unknown) > 1:
            self._compute(points, unknown, (False, True)[: 1 + self.biology.needs_let])

    def physical_in(
        self, where: Where, scenarios: Sequence[Scenario], of_let: bool = False
    ) -> Iterable[Floats]:
        if isinstance(where, Points) or self.corrections:
            return super().physical_in(where, scenarios, of_let)
        return self._at(where, scenarios, (of_let,))[:, 0].astype(float)

    def on_days(
        self, points_mm: Floats, plans: Indices, errors: Sequence[Scenario], kinds: Kinds
    ) -> Floats:
        """By day, kind and point, where each day has one of the plans and an error of its own."""

        def read(number: int) -> Floats:
            met = [errors[day] for day in days_of_beam[number]]
            return self._beams[number].at(points_mm, met, kinds, self._has_matrix)

        days_of_beam = [np.flatnonzero(plans == plan).tolist() for plan in self._plan_of]
        doses = np.zeros((len(plans), len(kinds), len(points_mm)), np.float32)
        by_beam = thread_map(read, range(len(self._beams)))
        for day, dose in zip(chain(*days_of_beam), chain(*by_beam), strict=True):
            doses[day] += dose
        np.maximum(doses, 0, out=doses)
        for dose, plan in zip(doses, plans, strict=True) if self.corrections else ():
            dose *= self.corrections[plan].applied(dose[0], points_mm) / np.maximum(dose[0], 1e-12)
        return doses

    def _at_voxels(self, points: Points, scenario: Scenario, of_let: bool) -> Floats:
        """Tracing the points is most of the work. So where LET will be asked for too, it is
        computed along with the dose."""
        known = self._known.setdefault(points, {})
        if (scenario, of_let) not in known:
            for stale in [key for key in known if key[0] not in (NOMINAL, scenario)]:
                if len(points) > _KEPT_POINTS:
                    del known[stale]
            is_cheap = not self._has_matrix and self._expects_let and scenario == NOMINAL
            kinds = (False, True) if is_cheap or self.biology.needs_let else (of_let,)
            self._compute(points, [scenario], kinds)
        return known[scenario, of_let]

    def _volume(self, points: Points, of_let: bool) -> Floats:
        volumes = np.zeros((len(self.weights), points.grid.size), np.float32)
        volumes[:, points.voxels] = self._at_voxels(points, NOMINAL, of_let)
        return volumes.reshape(-1, *points.grid.shape)

    @cached_property
    def _in_patient(self) -> Points:
        return self.case.patient_points(self.case.dose_grid)

    def _on_dose_grid(self, scenario: Scenario, of_let: bool) -> Floats:
        if (scenario, of_let) not in self._volumes:
            if self.case.influence is None:
                volumes = self._volume(self._in_patient, of_let)
            else:
                volumes = np.zeros((len(self.weights), *self.case.dose_grid.shape), np.float32)
                doses = thread_map(lambda beam: beam.matrix_dose(scenario, of_let), self._beams)
                for plan, (box, dose) in zip(self._plan_of, doses, strict=True):
                    volumes[plan][box.box] += dose
            volumes.flags.writeable = False
            self._volumes[scenario, of_let] = volumes
        return self._volumes[scenario, of_let]

    def volumes(self, grid: Grid, of_let: bool = False) -> Floats:
        """The nominal physical dose, or that times LET. It is zero outside the patient, unless
        the matrix has dose there."""
        volumes = self._uncorrected_volumes(grid, of_let)
        if not self.corrections:
            return volumes
        dose = self._uncorrected_volumes(grid, False) if of_let else volumes
        points, corrected_volumes = self.case.patient_points(grid), np.zeros_like(volumes)
        dose, let_dose = (
            stack.reshape(len(stack), -1)[:, points.voxels] for stack in (dose, volumes)
        )
        corrected = self._with_corrections(points, dose, let_dose if of_let else None)
        corrected_volumes.reshape(len(corrected_volumes), -1)[:, points.voxels] = corrected
        return corrected_volumes

    def _uncorrected_volumes(self, grid: Grid, of_let: bool) -> Floats:
        dose_grid, coarse = self.case.dose_grid, self._on_dose_grid(NOMINAL, of_let)
        if grid.matches(dose_grid):
            return coarse
        reached = np.asarray(coarse.any(axis=0))
        near = resample_nearest(grown(reached, 2), dose_grid, grid, reach=1)
        near &= self.case.patient_points(grid).mask() | (
            self.case.influence is not None and resample_nearest(reached, dose_grid, grid)
        )
        return self._volume(Points(grid, np.flatnonzero(near)), of_let)

    def physical(self, where: Where, scenario: Scenario = NOMINAL, of_let: bool = False) -> Floats:
        values = self._uncorrected(where, scenario, of_let)
        if not self.corrections:
            return values
        if of_let:
            return self._with_corrections(where, self._uncorrected(where, scenario, False), values)
        return self._with_corrections(where, values, None)

    def _is_in_matrix(self, points: Points, scenario: Scenario) -> bool:
        has_matrix = self._has_matrix and not self.model.is_estimated(scenario)
        return has_matrix and points.seed is None and points.grid.matches(self.case.dose_grid)

    def _uncorrected(self, where: Where, scenario: Scenario, of_let: bool) -> Floats:
        if not isinstance(where, Points):
            return self._at(where, [scenario], (of_let,))[0, 0].astype(float)
        if self._is_in_matrix(where, scenario):
            volumes = self._on_dose_grid(scenario, of_let)
            return volumes.reshape(len(volumes), -1)[:, where.voxels].astype(float)
        return self._at_voxels(where, scenario, of_let).astype(float)

    def by_beam(self, plan: int, point_mm: Floats) -> Floats:
        """The nominal physical dose that each beam of the case gives to one point in a plan."""
        doses = np.zeros(len(self.case.beams))
        for (its_plan, number), beam in zip(self._used, self._beams, strict=True):
            if its_plan == plan:
                doses[number] = max(
                    beam.at(point_mm[None], [NOMINAL], (False,), self._has_matrix).item(), 0
                )
        if self.corrections and doses.any():
            doses *= self.physical(point_mm[None])[plan, 0] / doses.sum()
        return doses
