"""The voxels round a mask, against SciPy's filters; and the cells that a structure may reach."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from dicom_bridge.anatomy.structures import VoxelStructure
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.masks import continuation, grown

seeds = st.integers(0, 2**32 - 1)


def speckled(random):
    mask = random.random(random.integers(1, 14, 3)) < random.choice([0.003, 0.03, 0.3])
    mask.flat[random.integers(mask.size)] = True
    return mask


@given(seed=seeds, reach=st.tuples(*[st.integers(0, 4)] * 3))
def test_a_grown_mask_is_its_maximum_filter(seed, reach):
    mask = speckled(np.random.default_rng(seed))
    expected = ndimage.maximum_filter(mask, 2 * np.array(reach) + 1)
    before = mask.copy()
    assert np.array_equal(grown(mask, reach), expected)
    assert np.array_equal(mask, before)


@given(seed=seeds, reach=st.integers(1, 3))
def test_a_mask_is_continued_from_the_voxels_that_the_distance_transform_finds(seed, reach):
    mask = speckled(np.random.default_rng(seed))
    is_near = ndimage.maximum_filter(mask, 2 * reach + 1) & ~mask
    nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    outside, inside = continuation(mask, reach)
    assert np.array_equal(outside, np.flatnonzero(is_near))
    assert np.array_equal(inside, np.ravel_multi_index(nearest[:, is_near], mask.shape))


@given(seed=seeds)
def test_a_structure_may_reach_every_cell_that_holds_a_point_of_it(seed):
    random = np.random.default_rng(seed)
    mask = speckled(random)
    z, y, x = (np.cumsum(random.uniform(1, 4, count)) for count in mask.shape)
    organ = VoxelStructure(name="", role="organ", grid=Grid(x, y, z), voxels=np.flatnonzero(mask))
    cells = Grid(*(np.arange(random.uniform(-9, -5), 60, random.uniform(0.7, 9)) for _ in "xyz"))
    points_mm = random.uniform(*organ.bounds_mm(), (3000, 3))
    points_mm = points_mm[organ.contains(points_mm)]
    assert organ.may_reach(cells).ravel()[cells.nearest(points_mm)].all()


def test_one_voxel_reaches_only_the_cells_that_it_overlaps():
    grid, cells = Grid(*[np.arange(9.0)] * 3), Grid(*[np.arange(0.1, 8, 0.5)] * 3)
    voxels = grid.nearest(np.array([[2.0, 4.0, 6.0]]))
    is_reached = VoxelStructure(name="", role="organ", grid=grid, voxels=voxels).may_reach(cells)
    overlaps = (np.abs(cells.all_points_mm() - [2, 4, 6]) < 0.5 + 0.25).all(axis=1)
    assert np.array_equal(is_reached.ravel(), overlaps)
