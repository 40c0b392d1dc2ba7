"""Colours, and the order in which structures get them."""

from itertools import cycle

from dicom_bridge.plan.planset import PlanSet

# Each shows on paper and on a CT. The first, for the target, also shows on the wash's red.
_STRUCTURES = (
    *("#e649d8", "#1c7ed6", "#0ca678", "#e8a100", "#56c4e9", "#e8590c", "#8a6cf5"),
    *("#8fb80e", "#b5793f", "#f783ac", "#12909f", "#98a2b3", "#c92a4a", "#5fd6a8"),
)
_PLANS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b6b6b", "#b8a800")
_FEW = 10  # structures


def plan_colour(number: int) -> str:
    """Okabe and Ito's colours, which stay apart with any common colour blindness."""
    return _PLANS[(number - 1) % len(_PLANS)]


def structure_colours(plan_set: PlanSet) -> dict[str, str]:
    """Those that the protocol names, then targets, organs and the body, the hottest first."""
    order, find = ("target", "organ", "body", "other"), plan_set.case.anatomy.find
    figures = sorted(
        plan_set.structures, key=lambda f: (order.index(find(f.structure)[0].role), -f.mean_dose)
    )
    names = dict.fromkeys([*plan_set.protocol.structures, *(f.structure for f in figures)])
    return dict(zip(names, cycle(_STRUCTURES)))


def shown_at_first(plan_set: PlanSet) -> int:
    """How many of those are switched on. Of many, the protocol's are enough if it has limits."""
    named = len(plan_set.protocol.structures)
    is_crowded = len(plan_set.structures) > _FEW and plan_set.protocol.limits
    return named if is_crowded else max(named, _FEW)
