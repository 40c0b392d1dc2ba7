"""A beam's dose under an error, estimated from its nominal dose.

A pencil beam's dose at a point depends on where the point lies across the beam, and on its
water-equivalent depth. A shift of the patient changes the first, and a range error the second. So
the dose that a point gets under an error is the nominal dose at another point: the one on the ray
that it has moved into, at the depth that it now has. That leaves out any change in scatter.
"""

from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.compiled import inlined, kernel
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.geometry.frames import beam_frame
from dicom_bridge.geometry.grid import Grid

_RAYS, _ACROSS_MM = 8000, (1.25, 2.5)  # to be traced, and the range of their spacing
_ALONG_MM = 2.0
_BEYOND_SPOTS_MM = 40.0  # farther out there is next to no dose


class _Rays(NamedTuple):
    depth: Floats  # by X, Y and distance past the isocentre ...
    corner: Floats  # ... from these
    apart_mm: float
    source_mm: float
    frame: Floats  # its rows are X, Y and the beam's direction
    isocentre: Floats


@inlined
def _between(cube: Floats, a: float, b: float, step: int) -> float:
    """Bilinear in the first two axes."""
    i, j = int(a), int(b)
    s, t = a - i, b - j
    low = cube[i, j, step] * (1 - t) + cube[i, j + 1, step] * t
    high = cube[i + 1, j, step] * (1 - t) + cube[i + 1, j + 1, step] * t
    return low * (1 - s) + high * s


@kernel
def _trace(stopping_power: Floats, starts: Floats, strides: Floats, depth: Floats) -> None:
    """Sum the volume along rays, whose starts and strides are in its own indices."""
    nz, ny, nx = stopping_power.shape
    for ray in range(len(starts)):
        total = 0.0
        for step in range(depth.shape[1]):
            z = starts[ray, 0] + (step - 0.5) * strides[ray, 0]
            y = starts[ray, 1] + (step - 0.5) * strides[ray, 1]
            x = starts[ray, 2] + (step - 0.5) * strides[ray, 2]
            if 0 <= z < nz - 1 and 0 <= y < ny - 1 and 0 <= x < nx - 1:
                i = int(x)
                near, far = _between(stopping_power, z, y, i), _between(stopping_power, z, y, i + 1)
                total += near + (x - i) * (far - near)
            depth[ray, step] = total


@inlined
def _in_frame(frame: Floats, isocentre: Floats, point: Floats) -> tuple[float, float, float]:
    p, q, r = point[0] - isocentre[0], point[1] - isocentre[1], point[2] - isocentre[2]
    return (
        frame[0, 0] * p + frame[0, 1] * q + frame[0, 2] * r,
        frame[1, 0] * p + frame[1, 1] * q + frame[1, 2] * r,
        frame[2, 0] * p + frame[2, 1] * q + frame[2, 2] * r,
    )


@kernel
def _view(rays: _Rays, points: Floats) -> Floats:
    depth, corner, apart, source, frame, isocentre = rays
    (wide, high, steps), found = depth.shape, np.full(points.shape, np.nan)
    for n in range(len(points)):
        x, y, past = _in_frame(frame, isocentre, points[n])
        x, y = x * source / (source + past), y * source / (source + past)
        a, b = (x - corner[0]) / apart, (y - corner[1]) / apart
        if past > -source and 0 <= a < wide - 1 and 0 <= b < high - 1:
            along = min(max((past - corner[2]) / _ALONG_MM, 0.0), steps - 1.001)
            step = int(along)
            before, after = _between(depth, a, b, step), _between(depth, a, b, step + 1)
            found[n, 0], found[n, 1], found[n, 2] = x, y, before + (along - step) * (after - before)
    return found


@kernel
def _move(rays: _Rays, shift: Floats, error: tuple[float, float], points: Floats) -> Floats:
    """`shift` is along the rows of the frame."""
    depth, corner, apart, source, frame, isocentre = rays
    (wide, high, steps), found = depth.shape, np.full(points.shape, np.nan)
    for n in range(len(points)):
        x, y, past = _in_frame(frame, isocentre, points[n])
        if min(past, past + shift[2]) <= -source:
            continue
        scale, moved = source / (source + past), source / (source + past + shift[2])
        a, b = (x * scale - corner[0]) / apart, (y * scale - corner[1]) / apart
        ray_x, ray_y = (x + shift[0]) * moved, (y + shift[1]) * moved
        c, d = (ray_x - corner[0]) / apart, (ray_y - corner[1]) / apart
        along = min(max((past - corner[2]) / _ALONG_MM, 0.0), steps - 1.001)
        if not (min(a, b, c, d) >= 0 and max(a, c) < wide - 1 and max(b, d) < high - 1):
            continue
        step = int(along)
        before, after = _between(depth, a, b, step), _between(depth, a, b, step + 1)
        wanted = (before + (along - step) * (after - before)) * error[0] + error[1]
        before, after = _between(depth, c, d, step), _between(depth, c, d, step + 1)
        last = _between(depth, c, d, steps - 1)
        wanted = min(max(wanted, 0.0), last)  # stop at the skin
        while wanted < before and step > 0:
            step -= 1
            before, after = _between(depth, c, d, step), before
        while wanted > after and step < steps - 2:
            step += 1
            before, after = after, _between(depth, c, d, step + 1)
        part = (wanted - before) / (after - before) if after - before > 1e-4 else along % 1
        past = corner[2] + (step + part) * _ALONG_MM
        spread = (source + past) / source
        for axis in range(3):
            across = spread * (ray_x * frame[0, axis] + ray_y * frame[1, axis])
            found[n, axis] = isocentre[axis] + across + past * frame[2, axis]
    return found


class BeamDepths:
    """Water-equivalent depth along the rays of one beam."""

    def __init__(self, beam: Beam, spots_mm: Floats, grid: Grid, stopping_power: Floats) -> None:
        """`spots_mm` has rows of X and Y. The volume must be zero on its faces."""
        self._frame = beam_frame(beam.gantry, beam.couch) * [[1], [1], [-1]]
        corners = np.stack(np.meshgrid(*grid.bounds_mm.T), axis=-1).reshape(-1, 3)
        past = (corners - beam.isocentre_mm) @ self._frame[2]
        low, high = spots_mm.min(axis=0) - _BEYOND_SPOTS_MM, spots_mm.max(axis=0) + _BEYOND_SPOTS_MM
        across_mm = float(np.clip(np.sqrt(np.prod(high - low) / _RAYS), *_ACROSS_MM))
        x, y = np.meshgrid(*map(np.arange, low, high, [across_mm] * 2), indexing="ij")
        across = np.column_stack([x.ravel(), y.ravel()]) @ self._frame[:2]
        heading = self._frame[2] + across / beam.source_distance_mm
        starts = beam.isocentre_mm + across + past.min() * heading
        first, spacing = [axis[0] for axis in grid.axes], grid.spacing_mm[::-1]
        depth = np.empty((x.size, int(np.ptp(past) / _ALONG_MM) + 2), np.float32)
        strides = _ALONG_MM * heading[:, ::-1] / spacing
        _trace(stopping_power, (starts[:, ::-1] - first) / spacing, strides, depth)
        depth *= _ALONG_MM * np.linalg.norm(heading, axis=1, keepdims=True)
        self._rays = _Rays(
            *(depth.reshape(*x.shape, -1), np.r_[low, past.min()], across_mm),
            *(float(beam.source_distance_mm), self._frame, np.array(beam.isocentre_mm, float)),
        )

    def view(self, points_mm: Floats) -> Floats:
        """Each point as the beam sees it: its ray's X and Y at the isocentre, and its depth. NaN
        for a point far beside the spots."""
        return _view(self._rays, np.ascontiguousarray(points_mm, float))

    def stand_ins(self, points_mm: Floats, scenario: Scenario) -> Floats:
        """For each point, the one whose nominal dose it gets in the scenario. NaN for a point so
        far beside the spots that it gets none."""
        error = 1 + scenario.range_percent / 100, float(scenario.range_mm)
        shift = self._frame @ scenario.shift_mm
        return _move(self._rays, shift, error, np.ascontiguousarray(points_mm, float))
