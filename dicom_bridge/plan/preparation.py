"""From a case as it was read to one that is ready for a protocol: the medium, beams and spots."""

from dataclasses import replace

import numpy as np

from dicom_bridge.anatomy.points import Points
from dicom_bridge.delivery.fit import machine_faults, machine_notices
from dicom_bridge.delivery.meterset import loosened_bounds
from dicom_bridge.delivery.settings import BeamSettings
from dicom_bridge.dose.case import Case, check_grid_fits
from dicom_bridge.dose.settings import Robustness
from dicom_bridge.errors import problems_of
from dicom_bridge.placement.placing import Placement, Request, place_beams, sample_targets
from dicom_bridge.plan.protocol import Protocol
from dicom_bridge.plan.reach import field_faults, placement_faults


def apply_protocol(case: Case, protocol: Protocol, notices: list[str]) -> Case:
    """The case with the protocol's derived structures, dose settings and count of earlier dose."""
    case = case.with_structures(protocol.derived).with_dose(protocol.dose)
    if case.earlier and protocol.earlier:
        return replace(case, earlier_dose=protocol.earlier.counted(case.earlier, notices))
    return case


def _target_points(case: Case, protocol: Protocol) -> dict[str, Points]:
    return {t.structure: case.points(t.structure, protocol.judge_on) for t in protocol.levels}


def _placement(case: Case, protocol: Protocol, settings: BeamSettings) -> Placement:
    assert case.base_data is not None
    errors = protocol.robustness
    request = Request(
        medium=case.media()[0],
        position=case.anatomy.position,
        base_data=case.base_data,
        machine=protocol.machine,
        settings=settings,
        errors=errors if errors and errors.optimise else Robustness(0, 0),
        avoided=tuple(case.anatomy.find(name)[0] for name in settings.avoid),
        usable_beams=protocol.usable_beams,
    )
    targets = _target_points(case, protocol)
    return case.remembered("placement", (request, targets), lambda: place_beams(request, targets))


def _with_new_spots(
    case: Case, protocol: Protocol, settings: BeamSettings, notices: list[str]
) -> Case:
    placement = _placement(case, protocol, settings)
    beams = tuple(placed.beam for placed in placement.beams)
    faults = [
        *field_faults(protocol, beams, placement.target_points_mm, notices),
        *placement_faults(protocol, placement),
    ]
    if faults or not len(placement.spots):
        raise problems_of(protocol.source, faults or ["it leaves no spot in the targets."])
    return replace(case, beams=beams, spots=placement.spots)


def _within_field(case: Case, protocol: Protocol, notices: list[str]) -> Case:
    """A matrix's spots cannot be moved, so those outside the machine's field get no weight."""
    spots = case.spots
    is_inside = protocol.machine.is_in_field(np.c_[spots.x_mm, spots.y_mm])
    if is_inside.all():
        return case
    if case.stored_weights:
        is_used = np.any([stored.weights > 0 for stored in case.stored_weights], axis=0)
        if count := np.count_nonzero(is_used & ~is_inside):
            notices.append(f"{count} spots with weight lie outside the machine's max_field_mm.")
        return case
    points_mm, _ = sample_targets(_target_points(case, protocol))
    if faults := list(field_faults(protocol, case.beams, points_mm, notices)):
        raise problems_of(protocol.source, faults)
    notices.append(f"{np.sum(~is_inside)} spots lie outside max_field_mm, and get no weight.")
    return replace(
        case, spots=replace(spots, max_protons=np.where(is_inside, spots.max_protons, 0))
    )


def prepare(case: Case, protocol: Protocol, notices: list[str]) -> Case:
    """The case that the protocol is planned or judged on.

    Spots are placed unless a matrix or stored weights bring their own. Raises an `InputError` if
    the machine cannot deliver what the protocol asks for.
    """
    case = apply_protocol(case, protocol, notices)
    if case.influence is None:
        grid = case.dose_grid
        check_grid_fits(grid.size, grid.spacing_mm[0], protocol.max_plans or len(protocol.plans))
    if protocol.beams and not case.stored_weights:
        case = _with_new_spots(case, protocol, protocol.beams, notices)
    else:
        case = _within_field(case, protocol, notices)
    if faults := list(machine_faults(case.spots, protocol.machine, protocol.delivery)):
        raise problems_of(protocol.source, faults)
    notices += loosened_bounds(case.spots, protocol.delivery, protocol.machine)
    notices += machine_notices(case.beams, case.spots, protocol.machine)
    return case
