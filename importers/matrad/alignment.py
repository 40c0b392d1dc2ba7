"""Where the dose lies against the spots' lines, which settles what no field of an export states."""

from dataclasses import dataclass, replace

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.delivery.frames import beams_eye_view
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from importers.matrad.influence import Block
from importers.matrad.layout import Layout, possible_layouts

SAME_RUN = "Save stf and dij from the same dose calculation."
_SAMPLED_SPOTS = 12
# The mean distance of a spot's dose from its line. Broad spots behind a range shifter reach 20.
_WIDEST_SPOT_MM = 30.0


@dataclass(frozen=True, eq=False)
class _Fit:
    """For each beam, how far from a spot's line its dose typically lies, in mm."""

    miss: Floats  # the dose's centre
    spread: Floats  # the dose, on average


def _fit(block: Block, beams: tuple[Beam, ...], spots: Spots) -> _Fit:
    fits = np.zeros((len(beams), 2))
    has_dose = np.diff(block.matrix.starts) > 0
    for number, beam in enumerate(beams):
        columns = np.flatnonzero((spots.beam == number) & has_dose)
        sample = columns[
            np.linspace(0, len(columns) - 1, min(len(columns), _SAMPLED_SPOTS), dtype=int)
        ]
        distances = []
        for column in sample:
            dose = block.read(np.array([column]), np.float64)
            if dose.data.any():
                seen = beams_eye_view(beam, block.grid.points_mm(dose.indices))
                seen -= spots.x_mm[column], spots.y_mm[column]
                share = dose.data / dose.data.sum()
                distances.append((np.hypot(*share @ seen), share @ np.hypot(*seen.T)))
        if distances:
            fits[number] = np.median(distances, axis=0)
    return _Fit(*fits.T)


def _from_corner(beams: tuple[Beam, ...], ct_grid: Grid) -> tuple[Beam, ...]:
    shift = np.array([axis[0] for axis in ct_grid.axes[::-1]]) - ct_grid.spacing_mm
    return tuple(
        replace(beam, isocentre_mm=tuple((beam.isocentre_mm + shift).tolist())) for beam in beams
    )


def align(
    block: Block,
    beams: tuple[Beam, ...],
    spots: Spots,
    ct_grid: Grid,
    from_corner: bool,
    is_pyradplan: bool,
    notices: list[str],
) -> tuple[Layout, tuple[Beam, ...]]:
    """Settle the rows' layout and the isocentres, and check that the dose lies where `stf` points.

    matRad 2 measures the isocentre from one voxel before the first; matRad 3 uses patient
    coordinates. The dose decides, and `from_corner` where it cannot.
    """
    placings = beams, _from_corner(beams, ct_grid)
    layouts = possible_layouts(block.grid)
    fits = {
        layout: [_fit(replace(block, layout=layout), placed, spots) for placed in placings]
        for layout in layouts
    }
    layout = min(layouts, key=lambda layout: min(fit.spread.mean() for fit in fits[layout]))
    voxel = max(block.grid.spacing_mm)
    as_given, shifted = (fit.miss.mean() for fit in fits[layout])
    if abs(as_given - shifted) > voxel / 2:
        from_corner = bool(shifted < as_given)
    fit = fits[layout][from_corner]

    # Where the layout is in doubt, a near miss may be a scrambled dose.
    is_in_doubt = len(layouts) > 1 and (is_pyradplan or layout is not Layout.MATRAD)
    allowed = max(6, 1.5 * voxel) if is_in_doubt else max(25, 4 * voxel)
    is_scattered = fit.spread.max() > max(_WIDEST_SPOT_MM, 4 * voxel)
    distance = fit.spread if is_scattered else fit.miss
    finding = (
        f"the dose of the beam at {beams[distance.argmax()]} lies {distance.max():.0f} mm from "
        "where stf aims its spots"
    )
    if is_scattered or fit.miss.max() > allowed:
        if len(layouts) > 1:
            finding += ", with the matrix's rows in matRad's layout or in pyRadPlan 0.5's"
        twice = (
            " Call dij.to_matrad() only once: each call reorders the rows." if is_pyradplan else ""
        )
        raise InputError(f"dij does not fit its stf: {finding}. {SAME_RUN}{twice}")
    if fit.miss.max() > max(3, voxel):
        notices.append(f"Check that stf and dij belong together: {finding}.")
    if from_corner:
        notices.append("Isocentres are converted from matRad 2's cube coordinates.")
    return layout, placings[from_corner]
