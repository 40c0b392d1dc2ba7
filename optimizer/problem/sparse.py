"""The loops over a compressed-column matrix of float32 that SciPy lacks, or does too slowly."""

import numpy as np
from scipy.sparse import csc_array

from dicom_bridge.arrays import Floats, Indices, Mask
from dicom_bridge.compiled import kernel

Parts = tuple[Floats, Indices, Indices]


def _parts(matrix: csc_array) -> Parts:
    rows = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return matrix.data, rows, matrix.indptr.astype(np.uint64)


@kernel
def _keep_rows(matrix: Parts, place: Indices) -> Parts:
    values, rows, starts = matrix
    kept, places = np.empty(len(values) + 1, np.float32), np.empty(len(values) + 1, np.int32)
    new_starts, count = np.zeros(len(starts), np.int32), np.uint64(0)
    for column in range(len(starts) - 1):
        for k in range(starts[column], starts[column + 1]):
            kept[count], places[count] = values[k], place[rows[k]]
            count += np.uint64(place[rows[k]] >= 0)
        new_starts[column + 1] = count
    return kept[:count].copy(), places[:count].copy(), new_starts


def keep_rows(matrix: csc_array, place: Indices, count: int) -> csc_array:
    """Row r moves to `place[r]`, or is dropped where that is negative."""
    return csc_array(_keep_rows(_parts(matrix), place), shape=(count, matrix.shape[1]))


@kernel
def _product(matrix: Parts, vector: Floats, result: Floats) -> None:
    values, rows, starts = matrix
    for column in range(len(vector)):
        factor = vector[column]
        if factor != 0:
            for k in range(starts[column], starts[column + 1]):
                result[rows[k]] += factor * values[k]


def product(matrix: csc_array, vector: Floats) -> Floats:
    result = np.zeros(matrix.shape[0], np.float32)
    _product(_parts(matrix), vector, result)
    return result


@kernel
def _transposed_product(matrix: Parts, vector: Floats) -> Floats:
    values, rows, starts = matrix
    result = np.empty(len(starts) - 1, np.float32)
    for column in range(len(result)):
        total = np.float32(0)
        for k in range(starts[column], starts[column + 1]):
            total += values[k] * vector[rows[k]]
        result[column] = total
    return result


def transposed_product(matrix: csc_array, vector: Floats) -> Floats:
    return _transposed_product(_parts(matrix), vector)


@kernel
def _column_sums(matrix: Parts, factors: Floats, reached: Mask) -> Floats:
    values, rows, starts = matrix
    sums = np.empty((len(starts) - 1, 5))
    for column in range(len(sums)):
        a = b = c = d = squares = np.float32(0)
        for k in range(starts[column], starts[column + 1]):
            value, row = values[k], rows[k]
            a, b = a + value * factors[row, 0], b + value * factors[row, 1]
            c, d = c + value * factors[row, 2], d + value * factors[row, 3]
            squares += value * value
            reached[row] |= value > 0
        sums[column] = a, b, c, d, squares
    return sums


def column_sums(matrix: csc_array, factors: Floats, reached: Mask) -> Floats:
    """For each column: its products with the four columns of `factors`, and with itself.
    It also sets the rows that are `reached`."""
    return _column_sums(_parts(matrix), factors, reached)


@kernel
def _matrix_product(left: Parts, right: Parts, height: int) -> Parts:
    values, rows, starts = right
    weights, targets, begins = left
    column_sum = np.zeros(height, np.float32)
    found, places = np.empty(1 << 16, np.float32), np.empty(1 << 16, np.int32)
    new_starts, count = np.zeros(len(starts), np.int32), 0
    for column in range(len(starts) - 1):
        for k in range(starts[column], starts[column + 1]):
            value, row = values[k], np.uint64(rows[k])
            for tap in range(begins[row], begins[row + np.uint64(1)]):
                column_sum[targets[tap]] += value * weights[tap]
        if count + height >= len(found):
            found = np.concatenate((found, np.empty(len(found) + height, np.float32)))
            places = np.concatenate((places, np.empty(len(places) + height, np.int32)))
        for place in range(height):
            found[count], places[count] = column_sum[place], place
            count += column_sum[place] != 0
        column_sum[:] = 0
        new_starts[column + 1] = count
    return found[:count].copy(), places[:count].copy(), new_starts


def matrix_product(left: csc_array, right: csc_array) -> csc_array:
    """For a result whose columns are fairly full."""
    parts = _matrix_product(_parts(left), _parts(right), left.shape[0])
    return csc_array(parts, shape=(left.shape[0], right.shape[1]))
