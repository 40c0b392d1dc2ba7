"""Why a protocol or result of format 3 or earlier gives another dose than its release gave."""

from collections.abc import Iterator

import numpy as np

from dicom_bridge.anatomy.structures import union_mask
from dicom_bridge.dose.case import Case
from dicom_bridge.errors import quoted
from dicom_bridge.plan.protocol import Protocol

_FIRST_FORMAT = 4  # that has today's medium and range shifters
_NEGLIGIBLE_CC = 1.0


def _of_medium(case: Case) -> Iterator[str]:
    medium = case.media()[0]
    if unused := medium.overrides.unused:
        yield (
            f"the densities stated for {len(unused)} structure(s) are no longer used "
            '(overrides = "all" uses them)'
        )
    converted = [
        override.structure.name
        for override in medium.overrides.used
        if (density := override.structure.density)
        and override.origin != "the protocol"
        and abs(override.stopping_power - density.value) > 0.01
    ]
    if converted:
        yield f"the density of {quoted(converted)} is converted to a stopping power"
    masks = [union_mask([override.structure], medium.grid) for override in medium.overrides.used]
    if case.dose_settings.stopping_power and masks[1:] and np.sum(masks, axis=0).max() > 1:
        yield "where overrides overlap, the inner structure wins in any order"
    if medium.body.has_holes or medium.body.added_slices:
        yield "holes in the body, and slices that lack its contour, count as the CT shows them"
    if medium.left_out is not None:
        in_contours = union_mask(case.anatomy.drawn, medium.grid) & (medium.stopping_power == 0)
        if medium.left_out[in_contours].sum() * medium.grid.voxel_cc > _NEGLIGIBLE_CC:
            yield "matter outside the body no longer counts because some contour covers it"


def _of_new_spots(case: Case) -> Iterator[str]:
    if case.spots.shifter_thickness_mm.any():
        yield "the beams share one range shifter, which sits at the snout"
    if np.isfinite(case.spots.protons_per_mu).all():
        yield "spots keep the bounds in the machine's MUdata"


def reasons_for_another_dose(case: Case, protocol: Protocol) -> Iterator[str]:
    """A notice, if a reason holds for this prepared case. A matrix fixes its own dose."""
    if protocol.format_version >= _FIRST_FORMAT or case.influence:
        return
    reasons = [*_of_medium(case), *(() if case.stored_weights else _of_new_spots(case))]
    if reasons:
        yield (
            f"The protocol has format {protocol.format_version}, and its dose may differ from "
            f"that of release 0.3 and before: {'; '.join(reasons)}."
        )
