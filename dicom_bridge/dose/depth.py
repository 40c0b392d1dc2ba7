"""Points as a beam sees them: on which ray, and at what water-equivalent depth.

Those two settle a pencil beam's dose. A shift of the patient changes the first, and a range error
the second.

matRad and pyRadPlan trace depths to the CT's voxel centres, and interpolate them linearly to the
dose grid. Beside a matrix we do the same. Otherwise the blur of that interpolation would be part
of the residual, and be carried to the CT's centres, where the engine itself has none.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.compiled import inlined, kernel
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.frames import beam_frame
from dicom_bridge.dose.medium import Medium
from dicom_bridge.dose.scenarios import NOMINAL, Scenario
from dicom_bridge.geometry.grid import Grid

# Rays lie close together over the spots and `_NEAR_MM` round them, and wider apart beyond.
_RAYS, _CLOSE_MM = 12_000, (1.0, 2.5)  # about how many, and the range of their spacing
_NEAR_MM, _WIDE_MM, _WIDE_RAYS = 15.0, 6.0, 9
_ALONG_MM = 2.0
_SKIN_MM = 0.5  # deeper than this, a ray has left the air
_MOST_FOR_AIR = 0.1  # as a stopping power: a long way through noisy air is no skin
_ON_CENTRE = 1e-3  # of a voxel

# Where the first of four rays begins, the strides to its neighbours, and the shares of the way
_Ray = tuple[np.uint64, np.uint64, np.uint64, float, float]


class _Rays(NamedTuple):
    depth: Floats  # by Y, X and distance past the isocentre
    low: Floats  # X and Y of the first close ray, and the first distance
    high: Floats  # X and Y of the last close ray
    close_mm: float
    source_mm: float
    frame: Floats  # its rows are X, Y and the beam's direction
    isocentre: Floats


class View(NamedTuple):
    """Those of some points that lie in the beam's field."""

    numbers: Indices  # among the points
    x_mm: Floats  # this and the next are of a point's ray, at the isocentre
    y_mm: Floats
    depth_mm: Floats
    fluence: Floats  # against that at the isocentre's distance: the inverse square law


class Shifts(NamedTuple):
    """Shifts of the patient, as a beam sees them. Each part has an entry for each."""

    x_mm: Floats
    y_mm: Floats
    away: Floats  # along the beam, as a share of the source's distance


@inlined
def _mean(a: float, b: float, share: float) -> float:
    return a + share * (b - a)


@inlined
def _crossing(start: float, stride: float, length: int) -> tuple[float, float, float]:
    """Along one axis, in strides: when a ray enters the volume, when it leaves that, and what it
    takes to cross a voxel, with the sign of its direction."""
    stride = stride if abs(stride) > 1e-12 else 1e-12
    faces = -start / stride, (length - start) / stride
    return min(faces), max(faces), 1 / stride


@inlined
def _first_voxel(start: float, crossing: float, length: int, now: float) -> tuple[int, float]:
    """Along one axis: the voxel in which a ray is `now`, and when it leaves that."""
    voxel = min(max(int(start + now / crossing), 0), length - 1)
    return voxel, (voxel + (crossing > 0) - start) * crossing


@kernel
def _trace(stopping_power: Floats, starts: Floats, strides: Floats, depth: Floats) -> None:
    """Sum the voxels along rays, each by the length that lies in it (Siddon's method). Starts and
    strides are in voxels from the volume's corner, and `depth` has a column for each stride."""
    (nz, ny, nx), steps = stopping_power.shape, depth.shape[1]
    for ray in range(len(starts)):
        z_in, z_out, z_crossing = _crossing(starts[ray, 0], strides[ray, 0], nz)
        y_in, y_out, y_crossing = _crossing(starts[ray, 1], strides[ray, 1], ny)
        x_in, x_out, x_crossing = _crossing(starts[ray, 2], strides[ray, 2], nx)
        now, end = max(0.0, z_in, y_in, x_in), min(steps - 1.0, z_out, y_out, x_out)
        k, z_leaves = _first_voxel(starts[ray, 0], z_crossing, nz, now)
        j, y_leaves = _first_voxel(starts[ray, 1], y_crossing, ny, now)
        i, x_leaves = _first_voxel(starts[ray, 2], x_crossing, nx, now)
        total, step = 0.0, 0
        while now < end and 0 <= k < nz and 0 <= j < ny and 0 <= i < nx:
            power = stopping_power[np.uint64(k), np.uint64(j), np.uint64(i)]
            until = min(z_leaves, y_leaves, x_leaves, end)
            while step <= until:
                depth[ray, np.uint64(step)] = total + power * max(step - now, 0.0)
                step += 1
            total, now = total + power * (until - now), until
            if z_leaves <= min(y_leaves, x_leaves):
                k, z_leaves = k + (1 if z_crossing > 0 else -1), z_leaves + abs(z_crossing)
            elif y_leaves <= x_leaves:
                j, y_leaves = j + (1 if y_crossing > 0 else -1), y_leaves + abs(y_crossing)
            else:
                i, x_leaves = i + (1 if x_crossing > 0 else -1), x_leaves + abs(x_crossing)
        depth[ray, step:] = total


@kernel
def _steps_to_skin(depth: Floats, rows: Indices, columns: Indices) -> Indices:
    """For some rays, the first step that lies in matter, or -1."""
    steps = np.full(len(rows), -1)
    for n in range(len(rows)):
        along, before = depth[rows[n], columns[n]], np.float32(0)
        for step, depth_mm in enumerate(along):
            if depth_mm > _SKIN_MM and depth_mm - before > _MOST_FOR_AIR * _ALONG_MM:
                steps[n] = step
                break
            before = depth_mm
    return steps


@inlined
def _in_frame(frame: Floats, isocentre: Floats, points: Floats, n: int) -> tuple[float, ...]:
    p, q, r = points[n, 0] - isocentre[0], points[n, 1] - isocentre[1], points[n, 2] - isocentre[2]
    return (
        frame[0, 0] * p + frame[0, 1] * q + frame[0, 2] * r,
        frame[1, 0] * p + frame[1, 1] * q + frame[1, 2] * r,
        frame[2, 0] * p + frame[2, 1] * q + frame[2, 2] * r,
    )


@inlined
def _ray_number(mm: float, low: float, high: float, close_mm: float) -> float:
    close = min(max(mm, low), high)
    return _WIDE_RAYS + (close - low) * (1 / close_mm) + (mm - close) * (1 / _WIDE_MM)


@inlined
def _past_centre(mm: float, first_mm: float, step_mm: float) -> float:
    """How far a point is beyond the last voxel centre, in voxels."""
    place = (mm - first_mm) * (1 / step_mm)
    part = place - np.floor(place + _ON_CENTRE)
    return part * (part > _ON_CENTRE)


@kernel
def _in_field(rays: _Rays, points: Floats) -> tuple[Indices, Floats, Floats, Floats]:
    """Their numbers, and where they lie along the rows of the frame."""
    _, low, high, _, source, frame, isocentre = rays
    index, (x, y, past) = np.empty(len(points), np.int32), np.empty((3, len(points)), np.float32)
    wide_mm, count = _WIDE_RAYS * _WIDE_MM, 0
    left, right, down, up = low[0] - wide_mm, high[0] + wide_mm, low[1] - wide_mm, high[1] + wide_mm
    for n in range(len(points)):
        a, b, c = _in_frame(frame, isocentre, points, n)
        spread = 1 + c * (1 / source)
        index[count], x[count], y[count], past[count] = n, a, b, c
        count += (
            (left * spread <= a) & (a < right * spread) & (down * spread <= b) & (b < up * spread)
        )
    return index[:count], x[:count], y[:count], past[:count]


@kernel
def _depths_at(rays: _Rays, x: Floats, y: Floats, past: Floats) -> Floats:
    """Beside the field, those of its outermost rays. The first loop vectorises, and the second is
    short enough for its waits on memory to overlap."""
    depth, (left, down, first), (right, up), close, source, _, _ = rays
    (tall, wide, steps), cells = depth.shape, np.empty(len(x), np.uint32)
    s, t, u = np.empty_like(x), np.empty_like(x), np.empty_like(x)
    for n in range(len(x)):
        scale = source / (source + past[n])
        a = min(max(_ray_number(x[n] * scale, left, right, close), 0.0), wide - 1.001)
        b = min(max(_ray_number(y[n] * scale, down, up, close), 0.0), tall - 1.001)
        c = min(max((past[n] - first) * (1 / _ALONG_MM), 0.0), steps - 1.001)
        i, j, k = np.floor(a), np.floor(b), np.floor(c)
        cells[n], s[n], t[n], u[n] = (j * wide + i) * steps + k, a - i, b - j, c - k
    flat, depths_mm = depth.ravel(), np.empty_like(x)
    by_i, by_j, by_k = np.uint64(steps), np.uint64(wide * steps), np.uint64(1)
    for n in range(len(x)):
        p, q = np.uint64(cells[n]), np.uint64(cells[n]) + by_j
        a0, a1 = (
            _mean(flat[p], flat[p + by_k], u[n]),
            _mean(flat[p + by_i], flat[p + by_i + by_k], u[n]),
        )
        b0, b1 = (
            _mean(flat[q], flat[q + by_k], u[n]),
            _mean(flat[q + by_i], flat[q + by_i + by_k], u[n]),
        )
        depths_mm[n] = _mean(_mean(a0, a1, s[n]), _mean(b0, b1, s[n]), t[n])
    return depths_mm


@kernel
def _mean_of_centres(
    rays: _Rays, centres: Floats, points: Floats, index: Indices, x: Floats, y: Floats, past: Floats
) -> Floats:
    """The trilinear mean of the depths at the voxel centres round each point. `centres` has rows
    of the first centre and of the spacing."""
    edges, count = rays.frame * centres[1], len(index)  # a column for each axis of the grid
    parts, depths_mm = np.empty((3, count), np.float32), np.zeros(count, np.float32)
    for axis in range(3):
        first_mm, step_mm = centres[0, axis], centres[1, axis]
        for k in range(count):
            parts[axis, k] = _past_centre(points[index[k], axis], first_mm, step_mm)
    is_between = [parts[axis].any() for axis in range(3)]
    (a, b, c), shares = np.empty((3, count), np.float32), np.empty(count, np.float32)
    for i, j, k in np.ndindex(1 + is_between[0], 1 + is_between[1], 1 + is_between[2]):
        for n in range(count):
            u, v, w = i - parts[0, n], j - parts[1, n], k - parts[2, n]
            shares[n] = (1 - abs(u)) * (1 - abs(v)) * (1 - abs(w))
            a[n] = x[n] + u * edges[0, 0] + v * edges[0, 1] + w * edges[0, 2]
            b[n] = y[n] + u * edges[1, 0] + v * edges[1, 1] + w * edges[1, 2]
            c[n] = past[n] + u * edges[2, 0] + v * edges[2, 1] + w * edges[2, 2]
        depths_mm += shares * _depths_at(rays, a, b, c)
    return depths_mm


@kernel
def _shifted(view: View, shift: Floats, source: float) -> View:
    """`shift` is along the rows of the frame. A point keeps its depth, since it moves with the
    tissue in front of it."""
    (index, x, y, depth, fluence), (by_x, by_y, away) = view, shift
    moved, part = np.empty((3, len(index)), np.float32), np.float32(away / source)
    for n in range(len(index)):
        scale = np.sqrt(fluence[n])
        factor = np.float32(1) / (np.float32(1) + part * scale)
        moved[0, n], moved[1, n] = (x[n] + by_x * scale) * factor, (y[n] + by_y * scale) * factor
        moved[2, n] = fluence[n] * factor * factor
    return View(index, moved[0], moved[1], depth, moved[2])


@inlined
def _between_rays(flat: Floats, ray: _Ray, step: int) -> float:
    first, by_i, by_j, s, t = ray
    p = first + np.uint64(step)
    q = p + by_j
    return _mean(_mean(flat[p], flat[p + by_i], s), _mean(flat[q], flat[q + by_i], s), t)


@inlined
def _level_with_depth(flat: Floats, ray: _Ray, steps: int, level: float, wanted: float) -> float:
    """In steps along a ray: the place nearest to `level` that has the `wanted` depth."""
    step = first_step = int(min(max(level, 0.0), steps - 1.001))
    before, after = _between_rays(flat, ray, step), _between_rays(flat, ray, step + 1)
    while wanted < before - 1e-4 and step > 0:
        step -= 1
        before, after = _between_rays(flat, ray, step), before
    while wanted > after + 1e-4 and step < steps - 2:
        step += 1
        before, after = after, _between_rays(flat, ray, step + 1)
    if step == steps - 2 and wanted > after:  # the ray is not so deep: back to its last matter
        wanted = after
        while wanted <= before + 1e-4 and step > first_step:
            step -= 1
            before, after = _between_rays(flat, ray, step), before
    if after - before < 1e-2:  # in air
        return level if step == first_step else step + 0.5
    return step + (wanted - before) / (after - before)


@kernel
def _map(rays: _Rays, view: View, points: Floats, mapped_mm: Floats) -> None:
    """The search along a ray starts level with the point itself. In short loops, the waits on
    memory overlap."""
    depth, (left, down, first), (right, up), close, source, frame, (x0, y0, z0) = rays
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = frame[0], frame[1], frame[2]
    (tall, wide, steps), (index, ray_x, ray_y, wanted_mm, _) = depth.shape, view
    a, b, levels = np.empty_like(ray_x), np.empty_like(ray_x), np.empty_like(ray_x)
    for k in range(len(index)):
        a[k] = _ray_number(ray_x[k], left, right, close)
        b[k] = _ray_number(ray_y[k], down, up, close)
    for k in range(len(index)):
        n = np.uint32(index[k])
        past = (points[n, 0] - x0) * zx + (points[n, 1] - y0) * zy + (points[n, 2] - z0) * zz
        levels[k] = (past - first) * (1 / _ALONG_MM)
    flat, by_i, by_j = depth.ravel(), np.uint64(steps), np.uint64(wide * steps)
    for k in range(len(index)):
        if not (0 <= a[k] < wide - 1 and 0 <= b[k] < tall - 1):
            levels[k] = np.nan
            continue
        i, j = np.uint64(a[k]), np.uint64(b[k])
        ray = j * by_j + i * by_i, by_i, by_j, a[k] - np.float32(i), b[k] - np.float32(j)
        levels[k] = _level_with_depth(flat, ray, steps, levels[k], wanted_mm[k])
    for k in range(len(index)):
        past, n = first + levels[k] * _ALONG_MM, np.uint32(index[k])
        x, y = ray_x[k] * (1 + past * (1 / source)), ray_y[k] * (1 + past * (1 / source))
        mapped_mm[n, 0] = x0 + x * xx + y * yx + past * zx
        mapped_mm[n, 1] = y0 + x * xy + y * yy + past * zy
        mapped_mm[n, 2] = z0 + x * xz + y * yz + past * zz


class BeamDepths:
    """Water-equivalent depth along the rays of one beam."""

    def __init__(
        self, beam: Beam, field_mm: Floats, medium: Medium, ct_grid: Grid | None = None
    ) -> None:
        """`field_mm` has rows of X and Y, which the rays are to cover. With an even `ct_grid`,
        depths between its voxel centres are interpolated."""
        self._centres: Floats | None = None
        if ct_grid:
            self._centres = np.array(
                [[axis_mm[0] for axis_mm in ct_grid.axes[::-1]], ct_grid.spacing_mm]
            )
        frame, grid = beam_frame(beam.gantry, beam.couch) * [[1], [1], [-1]], medium.grid
        low, high = field_mm.min(axis=0) - _NEAR_MM, field_mm.max(axis=0) + _NEAR_MM
        close_mm = float(np.clip(np.sqrt(np.prod(high - low) / _RAYS), *_CLOSE_MM))
        close = [np.arange(*ends, close_mm) for ends in zip(low, high, strict=True)]
        wide = _WIDE_MM * np.arange(1, _WIDE_RAYS + 1)
        self._axes = [
            np.r_[axis_mm[0] - wide[::-1], axis_mm, axis_mm[-1] + wide] for axis_mm in close
        ]
        x, y = np.meshgrid(*self._axes)
        across = np.column_stack([x.ravel(), y.ravel()]) @ frame[:2]
        heading = frame[2] + across / beam.source_distance_mm
        corners = np.stack(np.meshgrid(*grid.bounds_mm.T), axis=-1).reshape(-1, 3)
        past = (corners - beam.isocentre_mm) @ frame[2]
        starts = beam.isocentre_mm + across + past.min() * heading
        first, spacing = grid.bounds_mm[0, ::-1], grid.spacing_mm[::-1]
        depth = np.empty((x.size, int(np.ptp(past) / _ALONG_MM) + 2), np.float32)
        strides = _ALONG_MM * heading[:, ::-1] / spacing
        _trace(medium.stopping_power, (starts[:, ::-1] - first) / spacing, strides, depth)
        depth *= (_ALONG_MM * np.linalg.norm(heading, axis=1, keepdims=True)).astype(np.float32)
        rising = np.flatnonzero(np.diff(depth.sum(axis=0, dtype=float)) > 0)
        start, stop = (rising[0], rising[-1] + 2) if rising.size else (0, 2)
        self._rays = _Rays(
            depth=depth[:, start:stop].reshape(*x.shape, -1).copy(),
            low=np.r_[low, past.min() + start * _ALONG_MM],
            high=np.array([axis_mm[-1] for axis_mm in close]),
            close_mm=close_mm,
            source_mm=float(beam.source_distance_mm),
            frame=frame,
            isocentre=np.array(beam.isocentre_mm, float),
        )

    def view(
        self, points_mm: Floats, scenario: Scenario = NOMINAL, known_mm: Floats | None = None
    ) -> View:
        """It spares most of the work to give the points' nominal depths, if they are `known_mm`."""
        rays, points_mm = self._rays, np.ascontiguousarray(points_mm, float)
        index, x, y, past = _in_field(rays, points_mm)
        if known_mm is not None:
            depth_mm = known_mm[index]
        elif self._centres is None:
            depth_mm = _depths_at(rays, x, y, past)
        else:
            depth_mm = _mean_of_centres(rays, self._centres, points_mm, index, x, y, past)
        scale = rays.source_mm / (rays.source_mm + past)
        return self.under(scenario, View(index, x * scale, y * scale, depth_mm, scale * scale))

    def at(self, points_mm: Floats) -> Floats:
        """The nominal depths, which are zero outside the field."""
        view, depths_mm = self.view(points_mm), np.zeros(len(points_mm), np.float32)
        depths_mm[view.numbers] = view.depth_mm
        return depths_mm

    def shifts(self, shifts_mm: Floats) -> Shifts:
        """From rows of the patient's x, y and z."""
        x_mm, y_mm, away_mm = self._rays.frame @ shifts_mm.T
        return Shifts(x_mm, y_mm, away_mm / self._rays.source_mm)

    def under(self, scenario: Scenario, view: View) -> View:
        """From the nominal view."""
        if any(scenario.shift_mm):
            shift = (self._rays.frame @ scenario.shift_mm).astype(np.float32)
            view = _shifted(view, shift, self._rays.source_mm)
        if scenario.range_percent or scenario.range_mm:
            depth_mm = view.depth_mm * (1 + scenario.range_percent / 100) + scenario.range_mm
            view = view._replace(depth_mm=np.maximum(depth_mm, 0))
        return view

    def mapped(self, points_mm: Floats, view: View) -> Floats:
        """For each point, the one that nominally has the ray and the depth which it has in `view`.
        NaN for a point outside the field."""
        mapped_mm = np.full(points_mm.shape, np.nan)
        _map(self._rays, view, np.ascontiguousarray(points_mm, float), mapped_mm)
        return mapped_mm

    @cached_property
    def _from_source_mm(self) -> Floats:
        rays = self._rays
        return rays.source_mm + rays.low[2] + _ALONG_MM * np.arange(rays.depth.shape[2])

    def _nearest_rays(self, field_mm: Floats) -> tuple[Indices, Indices]:
        i, j = (
            np.interp(mm, axis, np.arange(len(axis))).round().astype(int)
            for mm, axis in zip(field_mm.T, self._axes, strict=True)
        )
        return j, i

    def _along(self, field_mm: Floats) -> Floats:
        """The depths along the rays nearest to these."""
        return self._rays.depth[self._nearest_rays(field_mm)]

    def skin_mm(self, field_mm: Floats) -> Floats:
        """From the source, along each of these rays. One that misses gets the others' median."""
        steps = _steps_to_skin(self._rays.depth, *self._nearest_rays(field_mm))
        skin, hits = self._from_source_mm[steps] - 1, steps >= 0
        return np.where(hits, skin, np.median(skin[hits]) if hits.any() else self._rays.source_mm)

    def points_at(self, field_mm: Floats, depths_mm: Floats) -> Floats:
        """Where each of these rays has its depth, or leaves the last matter if that comes first."""
        rays, along = self._rays, self._along(field_mm)
        wanted_mm = np.clip(depths_mm, 0, along[:, -1])
        step = np.maximum((along >= wanted_mm[:, None]).argmax(axis=1), 1)
        before, after = (along[np.arange(len(along)), k] for k in (step - 1, step))
        short_mm = _ALONG_MM * (after - wanted_mm) / np.maximum(after - before, 1e-6)
        from_source_mm = (self._from_source_mm[step] - np.minimum(short_mm, _ALONG_MM))[:, None]
        across_mm = field_mm @ rays.frame[:2] * from_source_mm / rays.source_mm
        return rays.isocentre + across_mm + (from_source_mm - rays.source_mm) * rays.frame[2]

    def magnification(self, field_mm: Floats, depths_mm: Floats) -> Floats:
        """How much wider than at the isocentre the field is, where these rays have each depth."""
        typical = np.median(self._along(field_mm[:: 1 + len(field_mm) // 200]), axis=0)
        typical, steps = np.unique(typical.round(1), return_index=True)
        steps[0] = max(0, steps[1] - 1) if len(steps) > 1 else 0
        return np.interp(depths_mm, typical, self._from_source_mm[steps]) / self._rays.source_mm
