"""A cohort's runs, and the paired differences between its protocols."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import bdtr

Status = Literal["ok", "goals_missed", "error"]
_COMPARED = "organ_bed", "minutes"  # besides the risks


@dataclass(frozen=True, kw_only=True)
class CohortRow:
    """One patient under one protocol. A run that failed has only its `error`."""

    patient: str
    protocol: str
    status: Status
    organ_bed: float | None = None  # Gy
    minutes: float | None = None  # of a mean fraction
    plans: int | None = None
    layers: int | None = None  # the most in one fraction
    goals_missed: int | None = None
    risks: Mapping[str, float] = field(default_factory=dict)  # percent, by name
    report: str = ""  # its path within the cohort's folder
    error: str = ""

    @property
    def figures(self) -> dict[str, float]:
        """Those that protocols are compared by. Less is better."""
        known = {name: value for name in _COMPARED if (value := getattr(self, name)) is not None}
        return known | {f"risk: {name}": percent for name, percent in self.risks.items()}


@dataclass(frozen=True, kw_only=True)
class PairedDifference:
    """A protocol's figure less the reference's, in the patients for whom both ran."""

    protocol: str
    reference: str
    figure: str
    patients: int
    median: float
    interval: tuple[float, float] | None  # of 95%; it takes six patients
    no_gain: tuple[str, ...]  # the patients whose figure is no lower


@dataclass(frozen=True)
class Cohort:
    """What `cohort` returns.

    Attributes
    ----------
    rows : tuple of CohortRow
        Each run, as in cohort.csv.
    differences : tuple of PairedDifference
        Each further protocol against the first, by organ BED, minutes and each risk.
    """

    rows: tuple[CohortRow, ...]

    @property
    def differences(self) -> tuple[PairedDifference, ...]:
        reference, *others = dict.fromkeys(row.protocol for row in self.rows)
        return tuple(d for other in others for d in _differences(self.rows, other, reference))


def median_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """The sign test's: it holds the true median with at least 95%, whatever the distribution."""
    ordered, count = sorted(values), len(values)
    rank = np.count_nonzero(bdtr(np.arange(count), count, 0.5) <= 0.025)
    return (ordered[rank - 1], ordered[-rank]) if rank else None


def _differences(
    rows: Sequence[CohortRow], protocol: str, reference: str
) -> Iterator[PairedDifference]:
    references = {row.patient: row.figures for row in rows if row.protocol == reference}
    by_figure: dict[str, dict[str, float]] = {}
    for row in (row for row in rows if row.protocol == protocol):
        for figure, value in row.figures.items():
            if (before := references[row.patient].get(figure)) is not None:
                by_figure.setdefault(figure, {})[row.patient] = value - before
    for figure, by_patient in by_figure.items():
        yield PairedDifference(
            protocol=protocol,
            reference=reference,
            figure=figure,
            patients=len(by_patient),
            median=float(np.median(list(by_patient.values()))),
            interval=median_interval(list(by_patient.values())),
            no_gain=tuple(patient for patient, change in by_patient.items() if change >= 0),
        )
