"""Where a solve ended, in terms that another problem on the same patient can begin from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.delivery.beams import spot_table
from dicom_bridge.dose.case import Case
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.matching import match_rows

# Factors on a spot table's columns, with which isocentres up to 5 mm apart match
_LOOSE_ISOCENTRE = np.array([1, 1, 1e-3, 1e-3, 1e-3, 1, 1, 1, 1])

BeamWeights = Mapping[int, Floats]  # by the case's beam, for each of its energies and positions


@dataclass(frozen=True, kw_only=True)
class GoalFinish:
    """How a full solve left a goal. Doses are in the units of `GoalStart.level`."""

    priority: int
    figure: float  # what the weights reached
    aimed_level: float  # if it is violated, a little beyond the least violation
    most_easing: float  # how far its bound can be eased before a violated goal may gain
    causes: tuple[str, ...] | None  # if it is violated, the keys of the goals that cause that


@dataclass(frozen=True, kw_only=True)
class Finish:
    """Of a full solve, whose weights are deliverable."""

    objective: float
    gap: float
    # The sums of the spots' least and of their most weights, the budget of layers or 0, and the
    # tolerance. It is empty if no other solve should take over what this one has settled.
    conditions: tuple[float, ...]
    goals: Mapping[str, GoalFinish]

    @property
    def has_conflict(self) -> bool:
        return any(goal.causes is not None for goal in self.goals.values())


@dataclass(frozen=True, eq=False, kw_only=True)
class GoalStart:
    """A goal's active points, and those that checks have added. A pooled goal has one entry for
    each scenario, whose place and volume are zero."""

    level: float  # its bound, as an equivalent dose in units of the highest prescription
    rho: float
    is_hard: bool
    errors: Floats  # for each point, its scenario's shift in x, y and z and its two range errors
    points_mm: Floats
    point_cc: Floats
    multipliers: Floats  # a row for each plan, or only one


@dataclass(frozen=True, eq=False, kw_only=True)
class Start:
    """`plans` has each plan's weights, and `goals` is keyed by structure and label."""

    plans: tuple[BeamWeights, ...]
    goals: Mapping[str, GoalStart] = field(default_factory=dict)
    finish: Finish | None = None
    fractions: tuple[int, ...] = ()  # of each plan, if it is a finished set's


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredStart:
    """A finished set. `weights` and `in_plan` have a row for each plan, and a column for each row
    of `spots`, which is a `spot_table`."""

    source: str
    spots: Floats
    weights: Floats
    in_plan: Mask
    fractions: tuple[int, ...]
    goals: Mapping[str, GoalStart]
    finish: Finish | None

    def on(self, case: Case) -> Start:
        """Its weights, on those of a prepared case's spots that have the same beam, energy and
        position. Raises an `InputError` if most of its weight finds no spot."""
        ours = spot_table(case.beams, case.spots)
        column = match_rows(self.spots, ours)
        if (column < 0).all():  # a small change to a target moves the isocentre
            column = match_rows(self.spots * _LOOSE_ISOCENTRE, ours * _LOOSE_ISOCENTRE)
        share = self.weights[:, column >= 0].sum(axis=1) / self.weights.sum(axis=1)
        if share.max() < 0.5:
            raise InputError(
                f"{self.source} cannot be the start: only {share.max():.0%} of its protons have a "
                "spot here with their beam, energy and position. Start from a set of this patient "
                "and these beams, or leave out --start."
            )
        plans = []
        for weights, is_in_plan in zip(self.weights, self.in_plan & (column >= 0), strict=True):
            placed = np.bincount(column[is_in_plan], weights[is_in_plan], len(case.spots))
            beams = np.unique(case.spots.beam[column[is_in_plan]]).tolist()
            plans.append({beam: placed[case.spots.beam == beam] for beam in beams})
        has_same_spots = len(column) == len(ours) and (column >= 0).all()
        return Start(
            plans=tuple(plans),
            goals=self.goals,
            finish=self.finish if has_same_spots else None,
            fractions=self.fractions,
        )
