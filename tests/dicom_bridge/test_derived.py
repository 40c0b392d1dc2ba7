"""Derived structures, against geometry, a search of every voxel, and plastimatch."""

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from dicom_bridge.anatomy.derived import Recipe, derive, grown
from dicom_bridge.anatomy.structures import ContourPlane, ContourStructure, VoxelStructure
from dicom_bridge.geometry.grid import Grid
from tests.support.outside import run

GRID = Grid(np.arange(-40, 40, 1.0), np.arange(-36, 36, 1.5), np.arange(-39, 40, 3.0))
POINTS = GRID.points_mm(np.arange(GRID.size))


def ball(radius, centre=(0.3, 0.2, 0.7)):
    inside = np.linalg.norm(POINTS - centre, axis=1) <= radius
    return VoxelStructure(name="", role="organ", grid=GRID, voxels=np.flatnonzero(inside))


def built(grid=GRID, margin_mm=0.0, **lists):
    parts = {f"{key}{k}": part for key, members in lists.items() for k, part in enumerate(members)}
    names = {key: tuple(name for name in parts if name.startswith(key)) for key in lists}
    return derive("New", Recipe(**names, margin_mm=margin_mm), parts, grid)


@pytest.mark.parametrize("margin", [-10, -5, -2, 2, 3, 5, 10, 15])
def test_a_margin_is_true_mm_along_every_axis(margin):
    grown = built(union=[ball(20)], margin_mm=margin)
    radius = (3 / (4 * np.pi) * 1000 * len(grown.voxels) * GRID.voxel_cc) ** (1 / 3)
    assert radius == pytest.approx(20 + margin, abs=0.6)
    widths = np.diff(grown.bounds_mm(), axis=0)[0]
    assert (np.abs(widths / 2 - (20 + margin)) <= GRID.spacing_mm).all()


@given(
    st.integers(0, 1000),
    st.tuples(*[st.floats(0.5, 5)] * 3),
    st.floats(0.1, 9),
    st.tuples(*[st.integers(1, 8)] * 3),
)
def test_growing_equals_a_search_of_every_voxel(seed, spacing, margin, shape):
    mask = np.random.default_rng(seed).random(shape) < (0.03, 0.5)[seed % 2]
    centres = np.argwhere(np.ones(shape)) * spacing
    halves = np.concatenate([np.diag(spacing), -np.diag(spacing)]) / 2
    faces = (centres[mask.ravel(), None] + halves).reshape(-1, 3)
    near = cdist(centres, faces).min(axis=1, initial=np.inf) <= margin + 1e-6
    assert np.array_equal(grown(mask, margin, np.array(spacing)), mask | near.reshape(shape))


@pytest.mark.parametrize("margin", [-4, 3, 7])
def test_margins_agree_with_plastimatch_within_half_a_voxel(tmp_path, margin):
    shape = built(union=[ball(16), ball(9, (18, 5, 6))], subtract=[ball(8, (-12, 0, 0))])
    source = shape.mask(GRID) if margin > 0 else ~shape.mask(GRID)
    image = nibabel.Nifti1Image(source.T.astype(np.uint8), np.diag([*GRID.spacing_mm, 1]))
    nibabel.save(image, tmp_path / "mask.nii")
    files = "--input", tmp_path / "mask.nii", "--output", tmp_path / "map.nii"
    run("plastimatch", "dmap", "--algorithm", "maurer", *files)
    distance = np.asarray(nibabel.load(tmp_path / "map.nii").dataobj).T
    near = built(union=[shape], margin_mm=margin).mask(GRID) == (margin > 0)
    # plastimatch measures to the surface voxels' centres, which lie half a voxel deeper.
    assert near[distance <= abs(margin)].all()
    assert distance[near].max() <= abs(margin) + max(GRID.spacing_mm) / 2


def test_the_steps_come_in_order_and_the_margin_last():
    a, b, c, d = ball(12, (-9, 0, 0)), ball(12, (9, 0, 0)), ball(15, (0, 6, 0)), ball(5)
    expected = (a.mask(GRID) | b.mask(GRID)) & c.mask(GRID) & ~d.mask(GRID)
    lists = {"union": [a, b], "intersect": [c], "subtract": [d]}
    assert np.array_equal(built(**lists).mask(GRID), expected)
    for margin in (-2, 30):  # the wider one leaves the grid
        whole = grown(expected, margin, np.array(GRID.spacing_mm[::-1]))
        assert np.array_equal(built(**lists, margin_mm=margin).mask(GRID), whole)
    assert np.array_equal(built(intersect=[a, b]).mask(GRID), a.mask(GRID) & b.mask(GRID))


def test_a_body_does_not_shrink_where_the_ct_ends():
    inside = np.flatnonzero(np.hypot(*POINTS.T[:2]) < 25)
    body = VoxelStructure(name="", role="body", grid=GRID, voxels=inside)
    areas = built(union=[body], margin_mm=-5).mask(GRID).sum(axis=(1, 2)) * 1.5
    assert areas == pytest.approx(np.pi * 20**2, rel=0.05)


def test_a_contour_between_the_voxel_centres_can_be_grown_on_uneven_slices():
    square = np.array([[0.2, 0.2], [0.8, 0.2], [0.8, 0.8], [0.2, 0.8]])
    lens = ContourStructure(name="", role="organ", planes=(ContourPlane(0, -1, 1, (square,)),))
    uneven = Grid(GRID.x, GRID.y, np.r_[-30:-12:6.0, -12:13:2.0, 18:31:6.0])
    grown = built(uneven, union=[lens], margin_mm=8)
    assert grown.grid.is_even
    assert np.abs(grown.bounds_mm() - [[-8], [9]]).max() <= 2
