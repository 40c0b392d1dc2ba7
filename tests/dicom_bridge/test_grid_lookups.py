"""Between points and voxel numbers, on grids whose slices may be unevenly spaced."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dicom_bridge.geometry.grid import Grid


@given(seed=st.integers(0, 2**32 - 1))
def test_the_nearest_voxel_is_that_of_least_distance(seed):
    random = np.random.default_rng(seed)
    x, y, z = (np.cumsum(random.uniform(0.5, 6, count)) for count in random.integers(1, 9, 3))
    grid, points_mm = Grid(x, y, z, (1.0, 1.0, 1.0)), random.uniform(-10, 50, (40, 3))
    centres_mm = grid.all_points_mm()
    nearest = np.linalg.norm(points_mm[:, None] - centres_mm, axis=2).argmin(axis=1)
    assert grid.nearest(points_mm).tolist() == nearest.tolist()
    assert np.array_equal(grid.points_mm(nearest), centres_mm[nearest])


@pytest.mark.parametrize("voxel", [-1, 8])
def test_a_voxel_number_beyond_the_grid_is_refused(voxel):
    with pytest.raises(IndexError):
        Grid(*[np.arange(2.0)] * 3).points_mm(np.array([voxel]))
