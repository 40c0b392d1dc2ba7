"""From spot weights to a beam's dose table, and back. Most of a solve's arithmetic is here.

The table is over Y, X and water-equivalent depth. Spots lie on a lattice, and every Gaussian is a
mix of a few fixed ones, k. So

    T[Y, X, d] = sum over k, y, x, l of  Gy[k, Y, y] Gx[k, X, x] W[y, x, l] A[l, k, d]

for the weights W of the spots at (x, y) in layer l. W is sparse, so the sum over l is taken spot by
spot. Gx and Gy are banded. The products are taken for one k and one run of depths at a time, so
that their arrays stay in the processor's cache. They leave out what no spot reaches, and what no
point reads.
"""

from typing import NamedTuple

import numpy as np

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.compiled import inlined, kernel
from dicom_bridge.dose.runs import RUN, filled, load, plus_product, store, summed

_TILE = 4  # rows of a banded matrix that are multiplied together
_BEYOND = 1 << 30  # any table's size


class TableAxes(NamedTuple):
    """Along Y, X and depth. Each has three float32."""

    first_mm: tuple[float, ...]
    per_mm: tuple[float, ...]
    last: tuple[float, ...]  # the highest place that has its neighbours


class Factors(NamedTuple):
    """Gy, Gx and A in float32, and the spots' places in W."""

    y: Floats
    x: Floats
    depth: Floats
    spots: Indices  # a row for each, sorted by layer: its number, its y and its x
    layer_starts: Indices  # where those of each layer begin, and where the last end

    def of_spots(self, is_wanted: Mask) -> "Factors":
        """As if the other spots gave no dose."""
        kept = np.flatnonzero(is_wanted[self.spots[:, 0]])
        starts = np.searchsorted(kept, self.layer_starts)
        return self._replace(spots=self.spots.take(kept, axis=0), layer_starts=starts)


def _whole(count: int, size: int) -> int:
    """Rounded up to a multiple of the size."""
    return count + -count % size


@inlined
def _room(a: int, b: int, c: int) -> Floats:
    """An empty array of runs, none of which straddles two of the processor's cache lines."""
    room = np.empty((a * b * c + 1) * RUN, np.float32)
    first = RUN - np.int64(room.ctypes.data) // room.itemsize % RUN
    return room[first : first + a * b * c * RUN].reshape(a, b, c, RUN)


def _banded(matrices: Floats) -> tuple[Floats, Indices]:
    """For a matrix for each k. Returns their rows in tiles, by k, tile, column and row; and for
    each k and tile, the range of the columns that are not zero."""
    count, rows, columns = matrices.shape
    padded = np.zeros((count, _whole(rows, _TILE), columns), np.float32)
    padded[:, :rows] = matrices
    tiles = padded.reshape(count, -1, _TILE, columns)
    is_used = np.asarray(tiles.any(axis=2))
    ends = (columns - is_used[..., ::-1].argmax(axis=2)) * is_used.any(axis=2)
    return tiles.swapaxes(2, 3).copy(), np.stack([is_used.argmax(axis=2), ends], axis=2)


@kernel
def _multiply(
    tiles: Floats, spans: Indices, source: Floats, target: Floats, lines: Indices, adds: bool
) -> None:
    """target[n] = matrix @ source[n], or += if it `adds`. The entries of `source` and `target` are
    runs. Each tile has a range of n in `lines`, outside which its product counts as zero."""
    for tile in range(len(tiles)):
        first, end, row = np.uint64(spans[tile, 0]), np.uint64(spans[tile, 1]), _TILE * tile
        for n in range(len(target)):
            is_wanted = lines[tile, 0] <= n < lines[tile, 1]
            if adds and not is_wanted:
                continue
            a = b = c = d = filled(0.0)
            if adds:
                a, b = load(target, (n, row)), load(target, (n, row + 1))
                c, d = load(target, (n, row + 2)), load(target, (n, row + 3))
            for column in range(first, end if is_wanted else first):
                run = load(source, (n, column))
                a = plus_product(a, filled(tiles[tile, column, 0]), run)
                b = plus_product(b, filled(tiles[tile, column, 1]), run)
                c = plus_product(c, filled(tiles[tile, column, 2]), run)
                d = plus_product(d, filled(tiles[tile, column, 3]), run)
            store(target, (n, row), a)
            store(target, (n, row + 1), b)
            store(target, (n, row + 2), c)
            store(target, (n, row + 3), d)


class _Sizes(NamedTuple):
    """In whole tiles: of the table along Y and X, and of the spots' lattice along y and x."""

    tall: int
    wide: int
    rows: int
    columns: int


class _Stages(NamedTuple):
    """What the kernel of one direction reads. `_banded` gives the first four."""

    y_tiles: Floats
    y_spans: Indices
    x_tiles: Floats
    x_spans: Indices
    y_lines: Indices  # by run of depths, k and tile: the range of X that matters
    x_lines: Indices  # likewise, the range of y
    along: Floats  # A, by run of depths, layer and k
    reaches: Mask  # by run of depths and layer: whether there is any dose
    spots: Indices
    layer_starts: Indices


@kernel
def _with_weight(
    spots: Indices, layer_starts: Indices, weights: Floats
) -> tuple[Floats, Indices, Indices]:
    """Of the spots that have weight: that weight, their y and x, and where each layer's begin."""
    kept, rays = np.empty(len(spots), weights.dtype), np.empty((len(spots), 2), spots.dtype)
    kept_starts, count = np.zeros_like(layer_starts), np.uint64(0)
    for layer in range(len(layer_starts) - 1):
        for n in range(np.uint64(layer_starts[layer]), np.uint64(layer_starts[layer + 1])):
            kept[count] = weight = weights[spots[n, 0]]
            rays[count, 0], rays[count, 1] = spots[n, 1], spots[n, 2]
            count += np.uint64(weight != 0)
        kept_starts[layer + 1] = count
    return kept, rays, kept_starts


@kernel
def _forward(stages: _Stages, sizes: _Sizes, weights: Floats) -> Floats:
    """The table, by Y, X and run."""
    y_tiles, y_spans, x_tiles, x_spans, y_lines, x_lines, along, reaches, spots, starts = stages
    rays, by_y = _room(1, sizes.rows, sizes.columns)[0], _room(1, sizes.rows, sizes.wide)[0]
    table = _room(sizes.tall, sizes.wide, len(along))
    by_x, by_run = by_y.transpose(1, 0, 2), table.transpose(2, 1, 0, 3)
    in_order, ray_of_spot, starts = _with_weight(spots, starts, weights)
    for run in range(len(along)):
        for k in range(along.shape[2]):
            for y in range(rays.shape[0]):
                for x in range(rays.shape[1]):
                    store(rays, (y, x), filled(0.0))
            for layer in range(along.shape[1]):
                if reaches[run, layer]:
                    curve = load(along, (run, layer, k))
                    for n in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
                        ray, weight = (ray_of_spot[n, 0], ray_of_spot[n, 1]), filled(in_order[n])
                        store(rays, ray, plus_product(load(rays, ray), weight, curve))
            _multiply(x_tiles[k], x_spans[k], rays, by_y, x_lines[run, k], False)
            _multiply(y_tiles[k], y_spans[k], by_x, by_run[run], y_lines[run, k], k > 0)
    return table


@kernel
def _backward(stages: _Stages, sizes: _Sizes, table: Floats, slopes: Floats) -> None:
    """The transpose of `_forward`. It adds to the slopes."""
    y_tiles, y_spans, x_tiles, x_spans, y_lines, x_lines, along, reaches, spots, starts = stages
    rays = _room(sizes.rows, sizes.columns, len(y_tiles))
    by_y, plane = _room(1, sizes.rows, sizes.wide)[0], _room(1, sizes.wide, sizes.tall)[0]
    by_x, by_k = by_y.transpose(1, 0, 2), rays.transpose(2, 0, 1, 3)
    for run in range(len(along)):
        for j in range(sizes.tall):  # each k reads this plane, which lies scattered in the table
            for i in range(sizes.wide):
                store(plane, (i, j), load(table, (j, i, run)))
        for k in range(len(by_k)):
            _multiply(y_tiles[k], y_spans[k], plane, by_x, y_lines[run, k], False)
            _multiply(x_tiles[k], x_spans[k], by_y, by_k[k], x_lines[run, k], False)
        for layer in range(along.shape[1]):
            if reaches[run, layer]:
                for n in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
                    total, y, x = filled(0.0), spots[n, 1], spots[n, 2]
                    for k in range(len(by_k)):
                        curve = load(along, (run, layer, k))
                        total = plus_product(total, curve, load(rays, (y, x, k)))
                    slopes[spots[n, 0]] += summed(total)


@kernel
def _widen_to_places(places: Floats, read: Indices) -> None:
    """For each run of depths and tile of Y, the range of X that the places' neighbours have."""
    for n in range(len(places)):
        j, i, d = np.uint32(places[n, 0]), np.uint32(places[n, 1]), np.uint32(places[n, 2])
        for run in (d - 1) // RUN, (d + 2) // RUN:
            for tile in (j - 1) // _TILE, (j + 2) // _TILE:
                read[run, tile, 0] = min(read[run, tile, 0], i - 1)
                read[run, tile, 1] = max(read[run, tile, 1], i + 3)


@kernel
def _widen_to_spots(
    spots: Indices, layer_starts: Indices, reaches: Mask, irradiated: Indices
) -> None:
    """For each run of depths and tile of x, the range of y of the spots that reach that run."""
    for run in range(reaches.shape[0]):
        for layer in range(reaches.shape[1]):
            if reaches[run, layer]:
                for n in range(np.uint64(layer_starts[layer]), np.uint64(layer_starts[layer + 1])):
                    y, tile = spots[n, 1], spots[n, 2] // _TILE
                    irradiated[run, tile, 0] = min(irradiated[run, tile, 0], y)
                    irradiated[run, tile, 1] = max(irradiated[run, tile, 1], y + 1)


def _ranges_that_meet(ranges: Indices, spans: Indices) -> Indices:
    """By run, k and tile of a banded matrix: the range that holds the `ranges` of all its columns.
    Those are given by run and tile of columns."""
    first = _TILE * np.arange(ranges.shape[1])
    meets = (first + _TILE > spans[..., :1]) & (first < spans[..., 1:])
    low = np.where(meets, ranges[:, None, None, :, 0], _BEYOND).min(axis=3)
    return np.stack([low, np.where(meets, ranges[:, None, None, :, 1], 0).max(axis=3)], axis=3)


class TableProducts:
    """The table of any weights, and the transpose of that. With `places`, the table is right only
    where those read it. Its axes are padded with zeros to whole tiles and runs."""

    def __init__(self, factors: Factors, places: Floats | None = None) -> None:
        (basis, tall, rows), (_, wide, columns) = factors.y.shape, factors.x.shape
        layers, _, deep = factors.depth.shape
        self.shape = _whole(tall, _TILE), _whole(wide, _TILE), _whole(deep, RUN)
        self._sizes = _Sizes(*self.shape[:2], _whole(rows, _TILE), _whole(columns, _TILE))
        runs = self.shape[2] // RUN

        depth = np.zeros((layers, basis, self.shape[2]), np.float32)
        depth[..., :deep] = factors.depth
        along = depth.reshape(layers, basis, runs, RUN).transpose(2, 0, 1, 3).copy()
        reaches = np.ascontiguousarray(along.any(axis=(2, 3)))

        first_range = [0, wide] if places is None else [_BEYOND, 0]
        read = np.full((runs, self.shape[0] // _TILE, 2), first_range, np.intp)
        if places is not None:
            _widen_to_places(places, read)
        irradiated = np.full((runs, self._sizes.columns // _TILE, 2), [_BEYOND, 0], np.intp)
        _widen_to_spots(factors.spots, factors.layer_starts, reaches, irradiated)
        (y_tiles, y_spans), (x_tiles, x_spans) = _banded(factors.y), _banded(factors.x)
        self._forward = _Stages(
            y_tiles=y_tiles,
            y_spans=y_spans,
            x_tiles=x_tiles,
            x_spans=x_spans,
            y_lines=np.repeat(read[:, None], basis, axis=1),
            x_lines=np.ascontiguousarray(_ranges_that_meet(irradiated, x_spans)),
            along=along,
            reaches=reaches,
            spots=factors.spots,
            layer_starts=factors.layer_starts,
        )
        y_tiles, y_spans = _banded(factors.y.swapaxes(1, 2))
        x_tiles, x_spans = _banded(factors.x.swapaxes(1, 2))
        self._backward = self._forward._replace(
            y_tiles=y_tiles,
            y_spans=y_spans,
            x_tiles=x_tiles,
            x_spans=x_spans,
            y_lines=np.ascontiguousarray(_ranges_that_meet(read, y_spans)),
            x_lines=np.repeat(irradiated[:, None], basis, axis=1),
        )

    def table(self, weights: Floats) -> Floats:
        return _forward(self._forward, self._sizes, weights).reshape(self.shape)

    def transposed(self, table: Floats, spot_count: int) -> Floats:
        slopes = np.zeros(spot_count, np.float32)
        _backward(self._backward, self._sizes, table.reshape(*self.shape[:2], -1, RUN), slopes)
        return slopes
