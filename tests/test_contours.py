"""Contours to masks, and masks to contours."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib.path import Path

from dicom_bridge.grid import Grid
from dicom_bridge.polygons import fill
from exporters.outlines import outlines
from importers.anatomy import Choice
from importers.inputs import Inputs
from tests.support import dicom
from tests.support.dicom import square
from tests.support.outside import load_nifti, run

AXIS = np.arange(-10.0, 11)
SLICES = np.array([0.0, 3, 6, 9])


@pytest.fixture
def voxels_per_slice(tmp_path):
    def rasterise(contours, with_ct=True, **options):
        if with_ct:
            dicom.write_ct(tmp_path, np.zeros((4, 21, 21)), AXIS, AXIS, SLICES)
        dicom.write_structures(tmp_path / "rs.dcm", {"S": contours}, **options)
        (structure,) = Inputs.read(tmp_path).anatomy(Choice()).structures
        return structure.mask(Grid(AXIS, AXIS, SLICES)).sum(axis=(1, 2)).tolist()

    return rasterise


@pytest.mark.parametrize("times", [2, 25])
def test_a_repeated_contour_counts_once(voxels_per_slice, times):
    jitter = np.random.default_rng(0).normal(0, 0.02, (times, 4, 2))
    assert voxels_per_slice([(3, square(4.5) + noise) for noise in jitter]) == [0, 81, 0, 0]


def test_a_keyhole_opens_its_hole(voxels_per_slice):
    outer, inner = square(4.5), square(1.5)[[0, 3, 2, 1]]
    assert voxels_per_slice([(3, np.vstack([outer, outer[:1], inner, inner[:1]]))])[1] == 81 - 9


def test_nested_contours_are_holes_and_islands_even_when_repeated(voxels_per_slice):
    contours = [(3, square(half)) for half in (0.5, 6.5, 3.5, 3.52, 6.5)]
    assert voxels_per_slice(contours)[1] == 169 - 49 + 1


def test_overlapping_contours_unite(voxels_per_slice):
    assert voxels_per_slice([(3, square(2.5)), (3, square(2.5, x=3))])[1] == 40


def test_xor_contours_cancel_where_they_overlap(voxels_per_slice):
    assert (
        voxels_per_slice([(3, square(2.5)), (3, square(2.5, x=3))], kind="CLOSEDPLANAR_XOR")[1]
        == 30
    )


def test_contours_of_one_or_two_points_enclose_nothing(voxels_per_slice):
    assert voxels_per_slice([(0, [(1, 1)]), (3, [(-3, -3), (3, 3)]), (3, square(1.5))]) == [
        0,
        9,
        0,
        0,
    ]


def test_contours_half_a_slice_past_the_end_fall_on_the_end_slices(voxels_per_slice):
    assert voxels_per_slice([(-1.5, square(1.5)), (10.5, square(2.5))]) == [9, 0, 0, 25]


def test_a_contour_past_the_end_yields_to_the_slices_own(voxels_per_slice):
    assert voxels_per_slice([(9, square(1.5)), (10.5, square(2.5))]) == [0, 0, 0, 9]


def test_without_a_ct_a_gap_in_a_structure_stays_empty(voxels_per_slice):
    contours = [(z, square(1.5)) for z in (-6, -3, 0, 9)]
    assert voxels_per_slice(contours, with_ct=False) == [9, 0, 0, 9]


@given(st.integers(0, 2**32 - 1))
def test_filling_equals_matplotlibs(seed):
    random = np.random.default_rng(seed)
    turns = np.sort(random.uniform(0, 2 * np.pi, 12))
    polygon = np.c_[np.cos(turns), np.sin(turns)] * random.uniform(1, 13, (12, 1))
    points = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
    assert np.array_equal(fill(polygon, AXIS, AXIS).ravel(), Path(polygon).contains_points(points))


@given(
    st.one_of(
        arrays(bool, (7, 8)),
        st.integers(0, 999).map(lambda s: np.random.default_rng(s).random((7, 8)) < 0.75),
    )
)
def test_outlines_hold_exactly_the_mask_even_for_a_reader_that_unites_them(mask):
    points = np.argwhere(np.ones_like(mask))[:, ::-1]
    united = np.zeros(mask.size, bool)
    for polygon in outlines(mask):
        united |= Path(polygon).contains_points(points)
    assert np.array_equal(united.reshape(mask.shape), mask)


@pytest.mark.parametrize("folder", ["head_phantom", "breast", "prostate_rtstruct"])
def test_masks_agree_with_plastimatchs(data, tmp_path, folder):
    source = data / "dicom" / folder
    anatomy = Inputs.read(source).anatomy(Choice())
    if anatomy.ct:
        grid = anatomy.ct.grid
    else:
        grid = Inputs.read(data / "matrad" / "prostate" / "patient.mat").export.ct.grid
    geometry = {
        "origin": [a[0] for a in grid.axes[::-1]],
        "spacing": grid.spacing_mm,
        "dim": grid.shape[::-1],
    }
    options = [
        word
        for name, values in geometry.items()
        for word in (f"--{name}", " ".join(map(str, values)))
    ]
    run(
        *(
            "plastimatch",
            "convert",
            "--input",
            anatomy.structure_set.path,
            *options,
            "--xor-contours",
        ),
        *("--output-prefix", tmp_path, "--prefix-format", "nii.gz"),
    )
    theirs = {re.sub(r"\W|_", "", path.name[:-7]): path for path in tmp_path.glob("*.nii.gz")}
    dice = {}
    for structure in anatomy.structures:
        if (ours := structure.mask(grid)).sum() * grid.voxel_cc > 10:
            other = load_nifti(theirs[re.sub(r"\W|_", "", structure.name)])[0] > 0
            dice[structure.name] = round(2 * (ours & other).sum() / (ours.sum() + other.sum()), 4)
    print(dice)
    assert len(dice) >= 3
    assert min(dice.values()) >= 0.98, dice
