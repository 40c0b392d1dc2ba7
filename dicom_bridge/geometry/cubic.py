"""Catmull-Rom interpolation: the one linear map from a dose volume to the dose between its voxels.

It passes through the voxels' values and is exact for quadratics, so it shows the peaks and the
shoulders that linear interpolation flattens. A *place* is a row of fractional [z, y, x] indices.
The loops need a padded volume, in which every place has its 4 x 4 x 4 neighbours. A negative place
is nowhere, and has the value zero.
"""

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.compiled import inlined, kernel

PAD = 2
_ONE, _HALF = np.float32(1), np.float32(0.5)
# A place this near a voxel centre, in voxels, is on it: that spares 63 of its 64 neighbours.
_SNAP = 1e-3


@kernel
def locate(points_mm: Floats, first_mm: Floats, step_mm: Floats, last: Floats) -> Floats:
    """The places of rows of x, y, z, once the volume is padded. The other arguments give the
    volume's first voxel, spacing and last index, as [z, y, x].

    The outermost values reach one voxel further, since matRad's dose grid may end that far short
    of the CT. Beyond that a point is nowhere, as is NaN.
    """
    places = np.empty((len(points_mm), 3), np.float32)
    for n in range(len(points_mm)):
        for axis in range(3):
            place = (points_mm[n, 2 - axis] - first_mm[axis]) / step_mm[axis]
            if not -1 - _SNAP <= place <= last[axis] + 1 + _SNAP:
                places[n, 0] = places[n, 1] = places[n, 2] = -1
                break
            whole = np.floor(place + 0.5)
            place = whole if abs(place - whole) < _SNAP else place
            places[n, axis] = min(max(place, 0.0), last[axis]) + PAD
    return places


@inlined
def _taps(place: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four neighbours along an axis, and their weights."""
    whole = int(place)
    t = np.float32(place - np.float32(whole))
    s = _ONE - t
    first, last = -_HALF * t * s * s, -_HALF * t * t * s
    return whole - 1, (first, s - first - first + last, t - last - last + first, last)  # type: ignore[return-value]


@kernel
def gather(volume: Floats, places: Floats, values: Floats) -> None:
    """Add the volume's value at each place to `values`."""
    flat, (_, ny, nx) = volume.ravel(), volume.shape
    for n in range(len(places)):
        if places[n, 0] < 0:
            continue
        k, wz = _taps(places[n, 0])
        j, wy = _taps(places[n, 1])
        i, wx = _taps(places[n, 2])
        s0 = s1 = s2 = s3 = np.float32(0)
        for a in range(4):
            for b in range(4):
                at, w = np.uint64(((k + a) * ny + j + b) * nx + i), wz[a] * wy[b]
                s0 += w * flat[at]
                s1 += w * flat[at + np.uint64(1)]
                s2 += w * flat[at + np.uint64(2)]
                s3 += w * flat[at + np.uint64(3)]
        values[n] += wx[0] * s0 + wx[1] * s1 + wx[2] * s2 + wx[3] * s3


@kernel
def spread(volume: Floats, places: Floats, values: Floats) -> None:
    """The transpose of `gather`: share each value out among its place's neighbours."""
    flat, (_, ny, nx) = volume.ravel(), volume.shape
    for n in range(len(places)):
        if places[n, 0] < 0:
            continue
        k, wz = _taps(places[n, 0])
        j, wy = _taps(places[n, 1])
        i, wx = _taps(places[n, 2])
        value = values[n]
        s0, s1, s2, s3 = wx[0] * value, wx[1] * value, wx[2] * value, wx[3] * value
        for a in range(4):
            for b in range(4):
                at, w = np.uint64(((k + a) * ny + j + b) * nx + i), wz[a] * wy[b]
                flat[at] += w * s0
                flat[at + np.uint64(1)] += w * s1
                flat[at + np.uint64(2)] += w * s2
                flat[at + np.uint64(3)] += w * s3


@kernel
def stencils(shape: tuple[int, int, int], places: Floats) -> tuple[Indices, Floats]:
    """`gather` as a matrix: each place's 64 voxel numbers, and their weights."""
    voxels = np.zeros((len(places), 64), np.int32)
    weights = np.zeros((len(places), 64), np.float32)
    for n in range(len(places)):
        if places[n, 0] < 0:
            continue
        k, wz = _taps(places[n, 0])
        j, wy = _taps(places[n, 1])
        i, wx = _taps(places[n, 2])
        for a in range(4):
            for b in range(4):
                for c in range(4):
                    tap = 16 * a + 4 * b + c
                    voxels[n, tap] = ((k + a) * shape[1] + j + b) * shape[2] + i + c
                    weights[n, tap] = wz[a] * wy[b] * wx[c]
    return voxels, weights


@kernel
def mark(needed: Mask, places: Floats) -> None:
    """Set the voxels that have a part in the places' values."""
    for n in range(len(places)):
        if places[n, 0] < 0:
            continue
        k, wz = _taps(places[n, 0])
        j, wy = _taps(places[n, 1])
        i, wx = _taps(places[n, 2])
        for a in range(4):
            for b in range(4):
                for c in range(4):
                    needed[k + a, j + b, i + c] |= wz[a] * wy[b] * wx[c] != 0
