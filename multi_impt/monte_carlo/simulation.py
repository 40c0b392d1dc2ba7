"""Simulating a course's plans, until each has the noise that was asked."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.anatomy.structures import union_mask
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT, Spots
from dicom_bridge.delivery.meterset import protons_per_mu
from dicom_bridge.dose.computed import ComputedCourse
from dicom_bridge.dose.model import DoseModel
from dicom_bridge.errors import InputError
from dicom_bridge.plan.protocol import MonteCarlo, PlanSpec, Protocol
from dicom_bridge.simulation.figures import WaterCheck
from dicom_bridge.simulation.source import BeamModel, spot_maps
from dicom_bridge.simulation.tally import GROUPS, Scoring, Tally, cropped
from multi_impt.monte_carlo.batches import Batch, Setup, prepared, run_batches
from multi_impt.monte_carlo.commissioning import commission
from multi_impt.monte_carlo.program import Program
from multi_impt.run import Run

_FIRST_BATCH, _LARGEST_BATCH = 5_000, 250_000  # primaries
_SURPLUS = 1.04  # on the primaries that the noise so far calls for, to spare a further round
_MOST_PRIMARIES = 2e9  # for one plan


class Purpose(IntEnum):
    """Each has random numbers of its own. The passes of a correction count on from theirs."""

    VERDICT = 0
    VERIFICATION = 1
    CORRECTION = 2


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds > 100 else f"{5 * math.ceil(seconds / 5)} s"


class _Round:
    """Some batches, the group that each adds to, and the time that they will take."""

    def __init__(
        self,
        run: Run,
        stage: str,
        batches: Sequence[Batch],
        groups: Sequence[tuple[Tally, int]],
        per_second: float,
    ) -> None:
        self._run, self._stage, self._batches, self._groups = run, stage, batches, groups
        self._total = sum(batch.primaries for batch in batches)
        self.per_second, self._done = per_second, 0
        self._began = self._latest = self._said = time.monotonic()

    def take(self, number: int, dose: Floats) -> None:
        (tally, group), primaries = self._groups[number], self._batches[number].primaries
        tally.add(group, primaries, dose)
        self._done, self._latest = self._done + primaries, time.monotonic()
        if self._done >= self._total / 4:
            self.per_second = self._done / (self._latest - self._began)

    def tell(self) -> None:
        if self.per_second and (now := time.monotonic()) - self._said > 1:
            left = max((self._total - self._done) / self.per_second - (now - self._latest), 1)
            share, self._said = (now - self._began) / (now - self._began + left), now
            self._run.say(f"{self._stage}: {share:.0%}, about {_duration(left)} left")


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulator:
    """MCsquare, commissioned for the spots of some plans."""

    program: Program
    settings: MonteCarlo
    beam_model: BeamModel
    water: WaterCheck

    @staticmethod
    def commissioned(
        run: Run, program: Program, model: DoseModel, protocol: Protocol, plans: Sequence[PlanSpec]
    ) -> "Simulator":
        case, settings = model.case, protocol.monte_carlo or MonteCarlo()
        assert case.base_data is not None
        columns = case.spots.of_beams(tuple(beam for plan in plans for beam in plan.beams))
        spots = Spots(**{name: values[columns] for name, values in vars(case.spots).items()})
        per_mu = protons_per_mu(case.spots, protocol.machine)
        library = Path(settings.beam_model) if settings.beam_model else None
        with run.phase("monte_carlo", "Checking MCsquare's beam model in water"):
            beam_model, water = commission(
                program, case.base_data, spots, None if per_mu is None else per_mu[columns], library
            )
        return Simulator(program=program, settings=settings, beam_model=beam_model, water=water)

    def _wanted(self, tally: Tally) -> int:
        """How many more primaries each group needs. Noise falls with their root."""
        if not tally.primaries:
            return _FIRST_BATCH
        excess = (tally.noise_percent / self.settings.noise_percent) ** 2
        if excess * tally.primaries > _MOST_PRIMARIES:
            raise InputError(
                f"A noise of {self.settings.noise_percent:g}% would take more than "
                f"{_MOST_PRIMARIES:.0e} protons for one plan. Allow more noise, and check that the "
                "beams reach the targets."
            )
        more = math.ceil((_SURPLUS * excess - 1) * tally.primaries / GROUPS)
        return max(more, _FIRST_BATCH // 5) if excess > 1 else 0

    def _fill(
        self, run: Run, stage: str, purpose: int, plans: Sequence[tuple[Setup, Tally]]
    ) -> None:
        per_second = 0.0
        while any(wanted := [self._wanted(tally) for _, tally in plans]):
            batches, groups = [], []
            for plan, ((setup, tally), more) in enumerate(zip(plans, wanted, strict=True)):
                parts = math.ceil(more / _LARGEST_BATCH)
                for number in range(parts * GROUPS):
                    stream = self.settings.seed, purpose, plan, tally.primaries, number
                    batches.append(Batch(setup, math.ceil(more / parts), stream))
                    groups.append((tally, number % GROUPS))
            current = _Round(run, stage, batches, groups, per_second)
            run_batches(self.program, batches, current.take, current.tell)
            per_second = current.per_second

    def simulate(
        self, run: Run, stage: str, course: ComputedCourse, protocol: Protocol, purpose: int
    ) -> list[Tally]:
        """A tally for each plan of a course that has no correction."""
        case, medium = course.case, cropped(course.model.calibration.medium)
        with run.phase("monte_carlo", stage), ExitStack() as stack:
            scoring, plans = Scoring(medium), []
            targets = [case.anatomy.find(target.structure)[0] for target in protocol.targets]
            watched = union_mask(targets, scoring.grid) if targets else None
            doses = course.physical(Points(scoring.grid, np.arange(scoring.grid.size)))
            for weights, dose in zip(course.weights, doses, strict=True):
                maps = spot_maps(case.beams, case.spots, weights * PROTONS_PER_WEIGHT)
                setup = stack.enter_context(prepared(self.program, self.beam_model, maps, medium))
                plans.append((setup, Tally(scoring, dose.reshape(scoring.grid.shape), watched)))
            self._fill(run, stage, purpose, plans)
        return [tally for _, tally in plans]
