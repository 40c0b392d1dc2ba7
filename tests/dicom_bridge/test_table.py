"""The banded products of a dose table, against the sum that defines it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dicom_bridge.dose.table import Factors, TableProducts
from dicom_bridge.geometry import cubic

seeds = st.integers(0, 2**32 - 1)


def random_beam(random):
    """Its factors, of any size, and each spot's table by itself."""
    (tall, wide), (rows, columns) = random.integers(5, 19, 2), random.integers(2, 11, 2)
    basis, layers, deep, count = *random.integers(1, 5, 2), random.integers(5, 50), 25

    def banded(length, positions):
        apart = np.abs(np.linspace(0, 1, length)[:, None] - np.linspace(0, 1, positions))
        is_near = apart < random.uniform(0.05, 0.6, (basis, 1, 1))
        return is_near * random.random((basis, length, positions), np.float32)

    gy, gx = banded(tall, rows), banded(wide, columns)
    is_in_range = np.arange(deep) < random.integers(0, deep + 1, (layers, 1, 1))
    depth = is_in_range * random.standard_normal((layers, basis, deep), np.float32)
    y, x, layer = (random.integers(size, size=count) for size in (rows, columns, layers))
    order = np.argsort(layer)
    spots = np.column_stack([order, y[order], x[order]]).astype(np.uint32)
    factors = Factors(gy, gx, depth, spots, np.searchsorted(layer[order], np.arange(layers + 1)))
    return factors, np.einsum("kYs,kXs,skd->sYXd", gy[..., y], gx[..., x], depth[layer])


@given(seed=seeds)
def test_the_table_is_the_sum_of_its_spots(seed):
    random = np.random.default_rng(seed)
    factors, by_spot = random_beam(random)
    weights = random.random(len(by_spot), np.float32) * (random.random(len(by_spot)) < 0.7)
    table = TableProducts(factors).table(weights)
    padding = [(0, whole - part) for whole, part in zip(table.shape, by_spot[0].shape, strict=True)]
    assert np.abs(table - np.pad(np.tensordot(weights, by_spot, 1), padding)).max() < 1e-4


@given(seed=seeds)
def test_a_table_for_some_places_and_spots_is_right_there_in_both_directions(seed):
    random = np.random.default_rng(seed)
    factors, by_spot = random_beam(random)
    places = random.uniform(1, np.subtract(by_spot[0].shape, 2.01), (3, 3)).astype(np.float32)
    is_open = random.random(len(by_spot)) < 0.7
    matrix = np.column_stack([cubic.gather(np.ascontiguousarray(t), places, True) for t in by_spot])
    products = TableProducts(factors.of_spots(is_open), places)
    weights, values = random.random(len(by_spot), np.float32), random.random(3, np.float32)
    read = cubic.gather(products.table(weights), places, True)
    assert read == pytest.approx(matrix @ (weights * is_open), abs=1e-4)
    table = np.zeros(products.shape, np.float32)
    cubic.spread(table, places, values, True)
    slopes = products.transposed(table, len(by_spot))
    assert slopes == pytest.approx(values @ matrix * is_open, abs=1e-4)
