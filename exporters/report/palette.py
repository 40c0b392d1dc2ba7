"""Colours that readers with any common colour blindness can tell apart (Okabe and Ito's)."""

from dicom_bridge.planset import PlanSet

_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6B6B6B", "#B8A800")
_DASHES = ("-", "--", ":", "-.")
MOST_STRUCTURES = len(_COLOURS)


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def dashes(number: int) -> str:
    return _DASHES[number % len(_DASHES)]


def shown_structures(plan_set: PlanSet) -> list[str]:
    """Those with goals, then other targets, organs and the body: in the order of the colours."""
    case, order = plan_set.case, ("target", "organ", "body", "other")
    present = [s for s in case.anatomy.structures if case.voxels(s).size]
    present.sort(key=lambda s: (order.index(s.role), -len(case.voxels(s))))
    named = plan_set.protocol.structures
    # Markers and slivers would only use up the colours.
    others = (s.name for s in present if len(case.voxels(s)) * case.dose_grid.voxel_cc >= 1)
    return list(dict.fromkeys([*named, *others]))[: max(MOST_STRUCTURES, len(named))]
