"""How thick a structure's contours are, and which gaps between them are part of it.

A structure is solid between its own planes, whatever planes the others lie on. The slices that it
was drawn on only say how far it reaches past its last contour, and whether any were skipped.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dicom_bridge.anatomy.structures import ContourPlane
from dicom_bridge.arrays import Floats, Mask

SAME_PLANE_MM = 0.05
THICKEST_SLICE_MM = 10.0
_WIDEST_STEP_MM = 20.0  # of a structure that is drawn at one step throughout
_ON_SLICE_MM = 0.2
_ALIKE = 1.51  # two gaps within this factor are the same step

Planes = Sequence[ContourPlane]  # ascending


def _heights(planes: Planes) -> Floats:
    return np.array([plane.z for plane in planes])


def _box(planes: Planes) -> Floats:
    corners = np.concatenate([polygon for plane in planes for polygon in plane.polygons])
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _size(planes: Planes) -> float:
    return float(np.ptp(_box(planes), axis=0).prod() * (planes[-1].z - planes[0].z))


def _lies_on(z: Floats, slices: Floats) -> bool:
    """Whether the planes within the slices' range are, nearly all, on one of them."""
    within = z[(z >= slices[0] - _ON_SLICE_MM) & (z <= slices[-1] + _ON_SLICE_MM)]
    is_on = np.abs(within[:, None] - slices).min(axis=1) <= _ON_SLICE_MM
    return bool(within.size and is_on.mean() >= 0.9)


def _as_slices(z: Floats, fallback: Floats | None) -> Floats:
    """Planes that have contours, with slices put into the stretches that have none.

    Thick slices come in runs, so a gap much wider than its neighbours is an empty stretch.
    """
    z = np.unique(z)
    z = z[np.diff(z, prepend=-np.inf) > _ON_SLICE_MM]
    gaps = np.diff(z)
    if fallback is not None and (not gaps.size or gaps.min() > THICKEST_SLICE_MM):
        return fallback
    if not gaps.size:
        return z
    usual = min(float(np.quantile(gaps, 0.5, method="lower")), THICKEST_SLICE_MM)
    beside = np.maximum(np.r_[usual, gaps[:-1]], np.r_[gaps[1:], usual])
    is_empty = (gaps > _ALIKE * beside) | (gaps > THICKEST_SLICE_MM + SAME_PLANE_MM)
    steps = np.where(is_empty, np.ceil(gaps / usual - 0.05), 1).astype(int)
    parts = (np.linspace(z[k], z[k + 1], n + 1)[1:] for k, n in enumerate(steps))
    return np.concatenate([z[:1], *parts])


def _drawn_on(
    z: Floats, others: list[Floats], ct: Floats | None, fallback: Floats | None
) -> Floats:
    """The CT's slices if the planes lie on them, or else those of the largest structure whose
    planes they share. `others` is every structure's z, the largest first."""
    if ct is not None and len(ct) > 1 and (len(z) == 1 or _lies_on(z, ct)):
        return ct
    if fallback is None or ct is not None:
        fallback = ct if ct is not None else _as_slices(others[0], None)
    host = next((other for other in others if len(other) > 1 and _lies_on(z, other)), z)
    return _as_slices(np.r_[host, z], fallback)


def _continued(slices: Floats, z: Floats) -> Floats:
    """The slices, continued at their outer spacing to beyond `z`."""
    first, last = np.diff(slices)[[0, -1]] if len(slices) > 1 else (1.0, 1.0)
    below = np.arange(np.ceil(max(slices[0] - z[0], 0) / first) + 1, 0, -1)
    above = np.arange(1, np.ceil(max(z[-1] - slices[-1], 0) / last) + 2)
    return np.r_[slices[0] - first * below, slices, slices[-1] + last * above]


def _overlap(a: ContourPlane, b: ContourPlane) -> bool:
    (low, high), (other_low, other_high) = _box([a]), _box([b])
    return bool((low <= other_high).all() and (other_low <= high).all())


def _is_step(gaps: Floats, skips: Mask) -> Mask:
    """Which gaps are the step at which the structure was drawn: a step recurs, a hole does not."""
    alike = (gaps[:, None] <= _ALIKE * gaps) & (gaps <= _ALIKE * gaps[:, None])
    if alike.all():
        return gaps <= (_WIDEST_STEP_MM if len(gaps) > 1 else THICKEST_SLICE_MM) + SAME_PLANE_MM
    is_narrow = gaps <= THICKEST_SLICE_MM + SAME_PLANE_MM
    in_run = np.r_[False, alike.diagonal(1)] | np.r_[alike.diagonal(1), False]
    recurs = (alike & skips).sum(axis=1) >= max(3, len(gaps) / 4)
    is_usual = alike.mean(axis=1) > 0.5
    return (is_narrow & (in_run | recurs)) | (is_usual & (gaps <= _WIDEST_STEP_MM + SAME_PLANE_MM))


def _slabs(planes: Planes, slices: Floats) -> list[ContourPlane]:
    z = _heights(planes)
    slices, gaps = _continued(slices, z), np.diff(z)
    places = np.interp(z, slices, np.arange(len(slices)))
    low, high = (np.interp(places + half, np.arange(len(slices)), slices) for half in (-0.5, 0.5))
    skips = np.diff(places) > 1.5
    is_filled = skips & _is_step(gaps, skips)
    for k in np.flatnonzero(is_filled).tolist():
        is_filled[k] = _overlap(planes[k], planes[k + 1])
    joined = np.flatnonzero(~skips | is_filled)
    high[joined] = low[joined + 1] = z[joined] + gaps[joined] / 2
    return [
        replace(plane, low=float(a), high=float(b), blends_into_next=bool(blends))
        for plane, a, b, blends in zip(planes, low, high, np.r_[is_filled, False], strict=True)
    ]


def _onto_end_slices(planes: list[ContourPlane], ct: Floats) -> list[ContourPlane]:
    """A contour just past the CT's end is the end slice's, unless another covers that."""
    for z, step in ((ct[0], ct[1] - ct[0]), (ct[-1], ct[-2] - ct[-1])):
        half = abs(step) / 2
        if not any(plane.low <= z + 1e-6 < plane.high for plane in planes):
            planes = [
                replace(plane, low=z - half, high=z + half)
                if 0 < (z - plane.z) * np.sign(step) <= half + SAME_PLANE_MM
                else plane
                for plane in planes
            ]
    return planes


def with_thickness(
    structures: Sequence[Planes], ct: Floats | None, fallback: Floats | None
) -> list[tuple[ContourPlane, ...]]:
    """Each structure's planes as slabs. `ct` is the z of the CT's slices; `fallback` gives a
    thickness to contours that have no neighbour to take it from."""
    others = [
        _heights(planes) for planes in sorted(filter(None, structures), key=_size, reverse=True)
    ]
    thickened = []
    for planes in structures:
        slabs = _slabs(planes, _drawn_on(_heights(planes), others, ct, fallback)) if planes else []
        thickened.append(
            tuple(_onto_end_slices(slabs, ct) if ct is not None and len(ct) > 1 else slabs)
        )
    return thickened


def narrow_gap(planes: Planes) -> float | None:
    """The z of a gap so narrow that it may be a forgotten contour."""
    for a, b in pairwise(planes):
        if b.low - a.high > SAME_PLANE_MM and b.z - a.z <= THICKEST_SLICE_MM and _overlap(a, b):
            return (a.z + b.z) / 2
    return None
