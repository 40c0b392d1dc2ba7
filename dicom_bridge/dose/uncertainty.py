"""The scenarios of a case, and where the dose in each is to be found."""

import threading
from functools import cached_property
from typing import Literal

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.dose.depth import BeamDepths
from dicom_bridge.dose.peaks import BeamPeaks, fit_peaks
from dicom_bridge.dose.scenarios import NOMINAL, Scenario, standard_errors
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid, resample_linear
from dicom_bridge.plan.case import Case, Influence
from dicom_bridge.plan.protocol import Robustness

# matRad's and pyRadPlan's default table of HU and stopping power relative to water
_STOPPING_POWERS = (
    *((-999, 0.001), (-90, 0.95), (-45, 0.99), (0, 1.0)),
    *((100, 1.095), (350, 1.199), (3000, 2.505)),
)


class Uncertainty:
    """A scenario has matrices of its own in the export, or it reads each beam's nominal dose at
    other points. With no `asked`, the errors are the default ones, if they can be had at all."""

    def __init__(self, case: Case, asked: Robustness | None) -> None:
        self.case, wanted = case, asked or Robustness()
        errors = standard_errors(wanted.setup_mm, wanted.range_percent)
        self._exported = {own.scenario: own for own in case.scenarios}
        if wanted.source == "estimate" or (not asked and set(self._exported) != set(errors)):
            self._exported = {}
        self.source: Literal["export", "estimate"] = "export" if self._exported else "estimate"
        self.scenarios = (NOMINAL, *(self._exported or (errors if case.anatomy.ct else ())))
        self._depths: dict[int, BeamDepths] = {}
        self._peaks: dict[int, BeamPeaks | None] = {}
        self._lock = threading.Lock()

    def is_estimated(self, scenario: Scenario) -> bool:
        return scenario != NOMINAL and scenario not in self._exported

    def influence(self, scenario: Scenario, of_let: bool) -> Influence:
        own = self._exported.get(scenario) or self.case
        found = own.let_influence if of_let else own.influence
        if found is None:
            raise InputError(
                f"dij.mLETDose has no matrix for the scenario {scenario}, which a variable RBE "
                'needs. Compute LET in all scenarios, or set source = "estimate" in [robustness].'
            )
        return found

    @cached_property
    def _stopping_power(self) -> tuple[Grid, Floats]:
        """As dose engines do, this leaves out what lies outside all contours, such as the couch."""
        ct, structures = self.case.anatomy.ct, self.case.anatomy.structures
        assert ct is not None
        grid = self.case.sampling("patient").grid
        table = np.transpose(ct.stopping_powers or _STOPPING_POWERS)
        power = np.interp(resample_linear(ct.hu, ct.grid, grid, -1000), *table).astype(np.float32)
        if any(structure.role == "body" for structure in structures):
            contoured = np.zeros(grid.shape, bool)
            for structure in structures:
                contoured |= structure.mask(grid)
            power *= contoured
        x, y, z = (
            np.r_[axis[0] - step, axis, axis[-1] + step]
            for axis, step in zip(grid.axes[::-1], grid.spacing_mm, strict=True)
        )
        return Grid(x, y, z), np.pad(power, 1)

    def _depths_of(self, beam: int) -> BeamDepths:
        if beam not in self._depths:
            with self._lock:
                medium = self._stopping_power
            spots = self.case.spots
            spots_mm = np.column_stack([spots.x_mm, spots.y_mm])[spots.beam == beam]
            self._depths[beam] = BeamDepths(self.case.beams[beam], spots_mm, *medium)
        return self._depths[beam]

    def stand_ins(self, beam: int, scenario: Scenario, points_mm: Floats) -> Floats:
        """Where the beam's nominal dose is that which the points get in an estimated scenario."""
        return self._depths_of(beam).stand_ins(points_mm, scenario)

    def peaks(self, beam: int, influence: Influence) -> BeamPeaks | None:
        """What sharpens a matrix at the stand-ins, if the dose grid blurs it. LET has none."""
        if influence is not self.case.influence:
            return None
        if beam not in self._peaks:
            self._peaks[beam] = fit_peaks(self.case, beam, self._depths_of(beam))
        return self._peaks[beam]
