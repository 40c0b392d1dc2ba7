"""A beam's dose table, read under many shifts of the patient at once.

A shift moves a point across the table, and leaves its depth as it is. So the table is interpolated
to that depth only once, in a patch that holds all the point's places. The spline across the patch
is then taken for a run of shifts at a time. That gives the values of one look-up for each shift, in
a fraction of their time.
"""

from typing import Any

import numpy as np

from dicom_bridge.arrays import Floats
from dicom_bridge.compiled import inlined, kernel
from dicom_bridge.dose import runs
from dicom_bridge.dose.depth import Shifts, View
from dicom_bridge.dose.runs import RUN, filled, higher, load, minus, plus_product, store, times
from dicom_bridge.dose.table import TableAxes


@inlined
def _six_splines(places: Any, node: np.int32) -> Any:
    """Six times a node's weight at a run of places. At a distance u that is
    max(2 - |u|, 0)^3 - 4 max(1 - |u|, 0)^3."""
    rising, falling = minus(places, filled(node - 2)), minus(filled(node + 2), places)
    outer = higher(runs.lower(rising, falling), filled(0.0))
    inner = higher(minus(outer, filled(1.0)), filled(0.0))
    cubed = times(times(outer, outer), outer)
    return plus_product(cubed, times(inner, inner), times(inner, filled(-4.0)))


@inlined
def _fill_patch(
    table: Floats, rows: range, columns: range, depth: np.float32, patch: Floats
) -> None:
    """With the table at a place along its depths, divided by the 36 of two `_six_splines`."""
    whole, part = np.uint64(depth), np.float32(1 / 6**3)
    t = depth - np.float32(whole)
    s = np.float32(1) - t
    first, last = part * s * s * s, part * t * t * t
    second = np.float32(4) * part + np.float32(3) * (last - np.float32(2) * part * t * t)
    third = np.float32(6) * part - first - second - last
    for j in rows:
        for i in columns:
            ray = table[j, i]
            patch[j, i] = (first * ray[whole - np.uint64(1)] + second * ray[whole]) + (
                third * ray[whole + np.uint64(1)] + last * ray[whole + np.uint64(2)]
            )


@inlined
def _neighbours(low: float, high: float, last: float) -> range:
    """The nodes that places between these two read, as far as those lie in the table."""
    first_place, last_place = min(max(low, 1.0), last), min(max(high, 1.0), last)
    return range(np.uint64(first_place) - np.uint64(1), np.uint64(last_place) + np.uint64(3))


@kernel
def _read(
    table: Floats, axes: TableAxes, offset: int, view: View, shifts: Floats, values: Floats
) -> None:
    """`shifts` is by the three parts of `Shifts`, and by run."""
    (index, x_mm, y_mm, depth_mm, fluence), (first, per_mm, last) = view, axes
    (tall, wide, _), run_count, one = table.shape, shifts.shape[1], filled(1.0)
    patch, along_x = np.empty((tall, wide), np.float32), np.empty((wide, RUN), np.float32)
    ys, xs, doses = np.empty((3, run_count, RUN), np.float32)
    for n in range(len(index)):
        depth = (np.float32(depth_mm[n]) - first[2]) * per_mm[2]
        if not 1 <= depth < last[2]:
            continue
        scale = filled(np.sqrt(fluence[n]))
        low_y = low_x = filled(np.inf)
        high_y = high_x = filled(-np.inf)
        for run in range(run_count):
            factor = runs.divided(one, plus_product(one, load(shifts, (2, run)), scale))
            x = plus_product(filled(x_mm[n]), load(shifts, (0, run)), scale)
            y = plus_product(filled(y_mm[n]), load(shifts, (1, run)), scale)
            y = times(plus_product(filled(-first[0]), y, factor), filled(per_mm[0]))
            x = times(plus_product(filled(-first[1]), x, factor), filled(per_mm[1]))
            store(ys, (run,), y)
            store(xs, (run,), x)
            store(doses, (run,), times(times(factor, factor), filled(fluence[n])))
            low_y, high_y = runs.lower(low_y, y), higher(high_y, y)
            low_x, high_x = runs.lower(low_x, x), higher(high_x, x)
        top, bottom = runs.lowest(low_y), runs.highest(high_y)
        left, right = runs.lowest(low_x), runs.highest(high_x)
        rows, columns = _neighbours(top, bottom, last[0]), _neighbours(left, right, last[1])
        _fill_patch(table, rows, columns, depth + np.float32(offset), patch)
        for run in range(run_count):
            y, x, total = load(ys, (run,)), load(xs, (run,)), filled(0.0)
            for i in columns:
                store(along_x, (i,), _six_splines(x, np.int32(i)))
            for j in rows:
                in_row = filled(0.0)
                for i in columns:
                    in_row = plus_product(in_row, filled(patch[j, i]), load(along_x, (i,)))
                total = plus_product(total, in_row, _six_splines(y, np.int32(j)))
            store(doses, (run,), times(total, load(doses, (run,))))
        is_inside = min(top, left) >= 1 and bottom < last[0] and right < last[1]
        point = np.uint32(index[n])
        for shift in range(np.uint64(len(values))):
            place = shift // np.uint64(RUN), shift % np.uint64(RUN)
            if is_inside or (1 <= ys[place] < last[0] and 1 <= xs[place] < last[1]):
                values[shift, point] = doses[place]


def read_shifted(
    table: Floats, axes: TableAxes, offset: int, view: View, shifts: Shifts, count: int
) -> Floats:
    """By shift and point. `offset` is the first of the table's depths that is read."""
    values = np.zeros((len(shifts.x_mm), count), np.float32)
    whole_runs = np.arange(len(values) + -len(values) % RUN).reshape(-1, RUN)
    in_runs = np.array(shifts, np.float32).take(whole_runs, axis=1, mode="wrap")
    _read(table, axes, offset, view, in_runs, values)
    return values
