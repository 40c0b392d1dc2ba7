"""What the protons pass through, and what had to be assumed to know it."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dicom_bridge.anatomy.body import Body
from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.overrides import Overrides
from dicom_bridge.geometry.grid import Grid


@dataclass(frozen=True)
class Assumption:
    """Something that decides the dose, and is not in the CT's numbers."""

    topic: Literal["hu_table", "body", "outside_body", "overrides"]
    statement: str


@dataclass(frozen=True, eq=False)
class Medium:
    """Stopping power relative to water, on an even grid whose faces are zero."""

    grid: Grid
    stopping_power: Floats
    left_out: Floats | None = None  # the stopping power of what the CT shows, and does not count
    body: Body = field(default_factory=Body)
    overrides: Overrides = field(default_factory=Overrides)
    boli: tuple[Structure, ...] = ()
    assumptions: tuple[Assumption, ...] = ()

    def at(self, points_mm: Floats) -> Floats:
        return self.stopping_power.ravel()[self.grid.nearest(points_mm)]

    def left_out_at(self, points_mm: Floats) -> Floats:
        if self.left_out is None:
            return np.zeros(len(points_mm))
        return self.left_out.ravel()[self.grid.nearest(points_mm)]
