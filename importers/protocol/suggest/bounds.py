"""What each of matRad's objectives and constraints bounds."""

from dataclasses import dataclass
from typing import Literal

from dicom_bridge.anatomy.structures import MatradObjective, Structure

_NO_BOUND_GY = 1000  # users write Inf, or any large number, for none


@dataclass(frozen=True)
class Bound:
    """On the mean dose or, with a `volume`, on the dose that this percentage receives: 0 is the
    hottest point and 100 the coldest. Doses are for the whole course."""

    side: Literal["lower", "upper"]
    dose: float
    volume: float | None = None

    @property
    def is_void(self) -> bool:
        if self.side == "lower":
            return self.dose <= 0 or self.volume == 0
        return self.dose >= _NO_BOUND_GY or self.volume == 100

    @property
    def is_valid(self) -> bool:
        return self.dose >= 0 and 0 <= (self.volume or 0) <= 100


def is_constraint(objective: MatradObjective) -> bool:
    """matRad holds a constraint, and trades the others against each other."""
    return objective.kind.startswith("MinMax")


def robust_objective(mark: MatradObjective) -> MatradObjective | None:
    """The importer follows a robust objective with a mark: the objective, if this is one."""
    _, is_mark, kind = mark.kind.partition(" robustness of ")
    return MatradObjective(kind, mark.parameters) if is_mark else None


def is_robust(objective: MatradObjective, structure: Structure) -> bool:
    return objective in map(robust_objective, structure.objectives)


def bounds_of(objective: MatradObjective) -> list[Bound] | None:
    """None if no goal of ours can say it."""
    match objective.kind, objective.parameters:
        case "SquaredDeviation", (dose, *_):
            return [Bound("lower", dose, 100), Bound("upper", dose, 0)]
        case "SquaredUnderdosing", (dose, *_):
            return [Bound("lower", dose, 100)]
        case "SquaredOverdosing", (dose, *_):
            return [Bound("upper", dose, 0)]
        case "MinDVH", (dose, volume, *_):
            return [Bound("lower", dose, volume)]
        case "MaxDVH", (dose, volume, *_):
            return [Bound("upper", dose, volume)]
        case ("MeanDose", (dose, *_)) | ("EUD", (dose, 1, *_)):
            return [Bound("upper", dose)]
        case "MeanDose", ():
            return [Bound("upper", 0)]
        case "MinMaxDose", (least, most, *_):
            return [Bound("lower", least, 100), Bound("upper", most, 0)]
        case ("MinMaxMeanDose", (least, most, *_)) | ("MinMaxEUD", (1, least, most, *_)):
            return [Bound("lower", least), Bound("upper", most)]
        case "MinMaxDVH", (dose, least, most, *_):
            return [Bound("lower", dose, least), Bound("upper", dose, most)]
    return None
