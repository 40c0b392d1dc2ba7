"""A table that is read under many shifts at once, against SciPy's spline at each shifted point."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from dicom_bridge.dose.depth import Shifts, View
from dicom_bridge.dose.shifted import read_shifted
from dicom_bridge.dose.table import TableAxes

SOURCE_MM, DEPTHS = 400, 12


@given(seed=st.integers(0, 2**32 - 1), count=st.integers(1, 40), stretch=st.sampled_from([0, 1]))
def test_each_shift_reads_the_spline_where_the_source_projects_the_point(seed, count, stretch):
    """Some points lie beside the table, or leave it under a shift. They get no dose."""
    random = np.random.default_rng(seed)
    table = random.random((11, 14, 2 * DEPTHS), np.float32)
    first_mm, step_mm = np.array([-12, -15, -2]), np.array([2.5, 2.5, 1.0])
    last = np.array([11, 14, DEPTHS]) - 2.01
    axes = TableAxes(*map(tuple, np.array([first_mm, 1 / step_mm, last], np.float32)))
    x_mm, y_mm, away_mm = random.uniform(-20, 20, (3, 50))
    depth_mm, index = random.uniform(-3, 10, 50), np.sort(random.choice(60, 50, replace=False))
    shifts_mm = random.normal(0, 4, (3, count))

    scale = SOURCE_MM / (SOURCE_MM + away_mm)
    seen = np.array([x_mm * scale, y_mm * scale, depth_mm, scale**2], np.float32)
    shifts = Shifts(*shifts_mm[:2], shifts_mm[2] / SOURCE_MM)
    values = read_shifted(table, axes, stretch * DEPTHS, View(index, *seen), shifts, 60)

    for row, (by_x, by_y, by_away) in zip(values, shifts_mm.T, strict=True):
        scale = SOURCE_MM / (SOURCE_MM + away_mm + by_away)
        in_field_mm = np.column_stack([(y_mm + by_y) * scale, (x_mm + by_x) * scale, depth_mm])
        places = (in_field_mm - first_mm) / step_mm
        inside_by = np.minimum(places - 1, last - places).min(axis=1)
        places[:, 2] += stretch * DEPTHS
        expected = scale**2 * ndimage.map_coordinates(table, places.T, prefilter=False)
        is_clear = np.abs(inside_by) > 1e-3
        assert row[index][is_clear] == pytest.approx(
            np.where(inside_by > 0, expected, 0)[is_clear], abs=1e-4
        )
    assert not np.delete(values, index, axis=1).any()
