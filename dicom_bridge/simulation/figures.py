"""What a simulation says about itself and about the targets."""

from dataclasses import dataclass

RANGE_TOLERANCE_MM, DOSE_TOLERANCE_PERCENT = 0.5, 2.0


@dataclass(frozen=True)
class WaterCheck:
    """The largest differences of a beam model from its machine, in water."""

    range_error_mm: float
    box_dose_error_percent: float

    @property
    def agrees(self) -> bool:
        return (
            abs(self.range_error_mm) <= RANGE_TOLERANCE_MM
            and abs(self.box_dose_error_percent) <= DOSE_TOLERANCE_PERCENT
        )

    def __str__(self) -> str:
        return (
            f"In water, the beam model's ranges differ from the machine's by up to "
            f"{self.range_error_mm:+.2f} mm (tolerance {RANGE_TOLERANCE_MM:g}), and a box's dose "
            f"by {self.box_dose_error_percent:+.1f}% ({DOSE_TOLERANCE_PERCENT:g})."
        )


@dataclass(frozen=True)
class Estimate:
    """A figure without the bias of noise, and its standard uncertainty."""

    value: float
    uncertainty: float


@dataclass(frozen=True, kw_only=True)
class TargetDoses:
    """One plan's dose to a target as contoured, in percent of the prescription."""

    structure: str
    plan: int
    d95: Estimate
    d50: Estimate
    d2: Estimate


@dataclass(frozen=True, kw_only=True)
class SimulationFigures:
    """`primaries` and `noise_percent` have an entry for each plan."""

    seed: int
    primaries: tuple[int, ...]
    noise_percent: tuple[float, ...]
    beam_model: str | None  # the user's file; None if it was derived from the machine
    water: WaterCheck
    targets: tuple[TargetDoses, ...]

    def __str__(self) -> str:
        return (
            f"MCsquare simulated {sum(self.primaries) / 1e6:.3g} million protons, to a noise of "
            f"{max(self.noise_percent):.2f}% (seed {self.seed}). {self.water}"
        )
