"""Our quicker forms of NumPy's functions, against those."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dicom_bridge.arrays import distinct_rows, nth_highest

seeds = st.integers(0, 2**32 - 1)


@given(seed=seeds, count=st.integers(1, 3000), zeros=st.sampled_from([0, 0.5, 0.99, 1]))
def test_the_nth_highest_is_that_of_a_sort(seed, count, zeros):
    random = np.random.default_rng(seed)
    row = random.standard_normal(count).round(random.integers(0, 5))
    row[random.random(count) < zeros] = 0
    for rank in 1, count, *np.geomspace(1, count, 6).astype(int):
        assert nth_highest(row, rank) == np.sort(row)[-rank]


@given(seed=seeds, count=st.integers(0, 60), columns=st.integers(1, 4))
def test_distinct_rows_are_numpys(seed, count, columns):
    table = np.random.default_rng(seed).integers(-1, 2, (count, columns)) / 2
    expected, expected_places = np.unique(table, axis=0, return_inverse=True)
    distinct, places = distinct_rows(table)
    assert np.array_equal(distinct, expected)
    assert np.array_equal(places, expected_places.ravel())
