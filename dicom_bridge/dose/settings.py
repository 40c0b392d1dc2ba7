"""What a protocol says of how dose is computed, and under which errors."""

from dataclasses import dataclass
from typing import Literal

from dicom_bridge.delivery.base_data import Lateral
from dicom_bridge.dose.hu_table import HuTable
from dicom_bridge.dose.scenarios import Scenario, combined_errors, separate_errors

OverrideChoice = Literal["auto", "all", "none"]


@dataclass(frozen=True)
class DoseSettings:
    """What is None, or empty, is left to the input."""

    grid_mm: float | None = None  # of the volumes, where there is no matrix
    lateral: Lateral | None = None
    hu_table: HuTable = ()
    overrides: OverrideChoice = "auto"  # which of the structure set's densities are used
    outside_body: Literal["air", "ct"] = "air"
    stopping_power: tuple[tuple[str, float], ...] = ()  # by structure


@dataclass(frozen=True)
class Robustness:
    setup_mm: float = 3.0
    range_percent: float = 3.5
    source: Literal["auto", "export", "estimate"] = "auto"
    optimise: bool = True
    scenarios: Literal["separate", "combined"] = "separate"
    # How many whole courses are simulated, and one standard deviation of each of their errors
    courses: int = 0
    systematic_mm: float = 1.5
    random_mm: float = 1.5
    range_sd_percent: float = 1.5

    @property
    def errors(self) -> tuple[Scenario, ...]:
        errors_of = combined_errors if self.scenarios == "combined" else separate_errors
        return errors_of(self.setup_mm, self.range_percent)
