"""Whether each plan's beams can reach the targets. Each fault is a sentence for the user."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.frames import beams_eye_view
from dicom_bridge.errors import quoted, some
from dicom_bridge.placement.placing import PlacedBeam, Placement
from dicom_bridge.plan.protocol import Protocol, Target

_NEGLIGIBLE_SHARE = 0.005  # of a target


def _groups(protocol: Protocol, beams: int) -> dict[str, Sequence[int]]:
    """The beams that must cover the targets together, by what to call them."""
    if protocol.usable_beams is None:
        return {"all the beams": range(beams)}
    plans = {f"plan {number}": plan.beams for number, plan in enumerate(protocol.plans, 1)}
    return {"all the beams": sorted(protocol.usable_beams), **plans}


def _field_text(protocol: Protocol) -> str:
    width_mm, length_mm = protocol.machine.max_field_mm
    return f"the field of {width_mm:g} x {length_mm:g} mm (max_field_mm)"


def field_faults(
    protocol: Protocol, beams: Sequence[Beam], points_mm: Floats, notices: list[str]
) -> Iterator[str]:
    """Each of the targets' points must lie in the field of some beam of every plan."""
    views = [beams_eye_view(beam, points_mm) for beam in beams]
    is_inside = np.array([protocol.machine.is_in_field(view) for view in views])
    groups = _groups(protocol, len(beams))
    for group in groups.values():
        if is_inside[list(group)].any(axis=0).all():
            continue
        beam = next(k for k in group if not is_inside[k].all())
        size_mm, reach_mm = np.ptp(views[beam], axis=0), np.abs(views[beam]).max(axis=0)
        advice = "Plan distant targets one at a time, each with its own isocentre"
        if (size_mm < protocol.machine.max_field_mm).all():
            middle_mm = ((points_mm.min(axis=0) + points_mm.max(axis=0)) / 2).round(1)
            advice = f"Move the isocentre towards their middle, {middle_mm.tolist()}"
        yield (
            f"the targets do not fit in {_field_text(protocol)}. From {beams[beam]}, they reach "
            f"{reach_mm[0]:.0f} mm from the isocentre in X and {reach_mm[1]:.0f} mm in Y. "
            f"{advice}, or raise max_field_mm under [machine] if the machine can do more."
        )
        return
    if clipped := [str(beams[k]) for k in groups["all the beams"] if not is_inside[k].all()]:
        notices.append(
            f"The targets are wider than {_field_text(protocol)}, so these beams treat only a part "
            f"of them: {some(clipped)}."
        )


def _target_fault(
    protocol: Protocol, target: Target, who: str, beams: Sequence[PlacedBeam], rows: slice
) -> str | None:
    depths = np.array([beam.depths_mm[rows] for beam in beams])
    low, high = np.array([beam.reach_mm for beam in beams]).T[..., None]
    beyond = np.maximum(low - depths, depths - high)
    allowed = max(1 - target.coverage / 100, _NEGLIGIBLE_SHARE)
    if (share := float(np.mean(beyond.min(axis=0) > 0))) > allowed:
        point = beyond.min(axis=0).argmax()
        best = beyond[:, point].argmin()
        is_deep = depths[best, point] > high[best, 0]
        shifter = "range_shifter_mm"
        if protocol.machine.range_shifters is not None:
            shifter = "slab in range_shifters"
        advice = "angles with a shorter path, or a thinner" if is_deep else "a thicker"
        return (
            f"the protocol asks for a depth that the machine cannot reach: with {who}, "
            f'{share:.0%} of "{target.structure}" is out of range. From {beams[best].beam}, it '
            f"lies as {'deep' if is_deep else 'shallow'} as {depths[best, point]:.0f} mm of water, "
            f"and the machine reaches from {low[best, 0]:.0f} to {high[best, 0]:.0f} mm. Choose "
            f"{advice} {shifter}."
        )
    is_blocked = (beyond > 0) | np.array([beam.is_shadowed[rows] for beam in beams])
    if protocol.beams and (share := float(np.mean(is_blocked.all(axis=0)))) > allowed:
        return (
            f'with {who}, {share:.0%} of "{target.structure}" lies in or behind what [beams] is to '
            f"avoid, {quoted(protocol.beams.avoid)}. Add a beam from another side."
        )
    return None


def placement_faults(protocol: Protocol, placement: Placement) -> Iterator[str]:
    """The first fault of each target, and of the beams' range shifters."""
    groups: Mapping[str, Sequence[int]] = _groups(protocol, len(placement.beams))
    for target in protocol.targets:
        rows = placement.rows_of_target[target.structure]
        faults = (
            _target_fault(protocol, target, who, [placement.beams[k] for k in group], rows)
            for who, group in groups.items()
        )
        if fault := next(filter(None, faults), None):
            yield fault
    used = (placement.beams[k] for k in groups["all the beams"])
    nearest = min(used, key=lambda beam: beam.air_gap_mm or 0)
    if nearest.air_gap_mm is not None and nearest.air_gap_mm < -1:
        yield (
            f"[machine] has a snout_position_mm that puts the range shifter of {nearest.beam} "
            f"{-nearest.air_gap_mm:.0f} mm inside the patient. Raise it, or give air_gap_mm under "
            "[beams]."
        )
