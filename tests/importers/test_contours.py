"""Contours to masks, and masks to contours."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib.path import Path

from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.polygons import fill
from exporters.outlines import outlines
from importers.anatomy import AnatomyChoice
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
        (structure,) = Inputs.read(tmp_path).anatomy(AnatomyChoice()).structures
        return structure.mask(Grid(AXIS, AXIS, SLICES)).sum(axis=(1, 2)).tolist()

    return rasterise


@pytest.mark.parametrize("times", [2, 25])
def test_a_repeated_contour_counts_once(voxels_per_slice, times):
    jitter = np.random.default_rng(0).normal(0, 0.02, (times, 4, 2))
    assert voxels_per_slice([(3, square(4.5) + noise) for noise in jitter]) == [0, 81, 0, 0]


@pytest.mark.parametrize("thickness", [0.06, 0.2, 0.3])
@pytest.mark.parametrize("times", [1, 2])
def test_a_thin_wall_stays_a_wall(voxels_per_slice, thickness, times):
    contours = [(3, square(4 + side * thickness / 2)) for side in (1, -1)]
    assert voxels_per_slice(contours * times)[1] == 81 - 49


def test_repeats_that_drift_are_no_wall(voxels_per_slice):
    assert voxels_per_slice([(3, square(half)) for half in np.linspace(4.4, 4.6, 9)])[1] == 81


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


PLANES = np.arange(-20, 20.1, 2.5)
BODY = [(z, square(46)) for z in np.arange(-45, 45.1, 2.5)]


@pytest.fixture
def read(tmp_path):
    """The first structure, and the notices."""

    def first(structures, ct_slices=None):
        if ct_slices is not None:
            axis = np.array([-50.0, 50])
            dicom.write_ct(tmp_path, np.zeros((len(ct_slices), 2, 2)), axis, axis, ct_slices)
        dicom.write_structures(tmp_path / "rs.dcm", structures)
        inputs = Inputs.read(tmp_path)
        return inputs.anatomy(AnatomyChoice()).structures[0], inputs.export.notices

    return first


def stretches(structure):
    """Where the line x = y = 0 enters and leaves it."""
    z = np.arange(-60, 60, 0.05) + 0.025
    inside = structure.mask(Grid(np.zeros(1), np.zeros(1), z)).ravel()
    return pytest.approx((z[np.flatnonzero(np.diff(inside))] + 0.025).tolist(), abs=0.051)


def column(planes):
    return [(z, square(21.25)) for z in planes]


@pytest.mark.parametrize(
    "others",
    [PLANES + 0.1, PLANES + 0.8, PLANES + 1.25, PLANES - 2, [0.7], np.arange(-20, 20, 0.5)],
)
def test_another_structures_planes_do_not_thin_a_structure(read, others):
    ctv, _ = read({"CTV": column(PLANES), "Marker": [(z, square(6, x=35)) for z in others]})
    assert stretches(ctv) == [-21.25, 21.25]


@pytest.mark.parametrize("with_ct", [False, True])
@pytest.mark.parametrize(
    "drawn",
    [
        *(range(0, 17, step) for step in (2, 3, 4, 5, 8)),
        (0, 2, 5, 7, 10, 12, 16),
        (0, 1, 2, 4, 6, 8, 9, 10),
        (0, 1, 3, 4, 6, 7, 9, 10),
        (3, 5),
    ],
    ids=str,
)
def test_a_structure_drawn_on_some_slices_is_solid(read, drawn, with_ct):
    planes = PLANES[list(drawn)]
    ctv, notices = read({"CTV": column(planes), "Body": BODY}, PLANES if with_ct else None)
    assert stretches(ctv) == [planes[0] - 1.25, planes[-1] + 1.25]
    assert not any("gap" in notice for notice in notices)


@pytest.mark.parametrize("beside", ["nothing", "body", "ct"])
@pytest.mark.parametrize(
    ("lower", "upper"), [((0, 1, 2), (4, 5, 6)), ((0, 1), (5, 6)), ((0, 1, 2), (12,))]
)
def test_a_gap_between_two_parts_stays_a_gap(read, lower, upper, beside):
    structures = {"CTV": column(PLANES[[*lower, *upper]])}
    ctv, notices = read(
        structures | ({"Body": BODY} if beside == "body" else {}),
        PLANES if beside == "ct" else None,
    )
    ends = PLANES[[lower[0], lower[-1], upper[0], upper[-1]]] + [-1.25, 1.25, -1.25, 1.25]
    assert stretches(ctv) == ends.tolist()
    assert any("narrow gaps" in notice for notice in notices) == (upper[0] - lower[-1] <= 4)


def test_two_parts_on_alternate_slices_are_each_solid(read):
    ctv, _ = read({"CTV": column(PLANES[[0, 2, 4, 10, 12, 14]]), "Body": BODY})
    assert stretches(ctv) == [-21.25, -8.75, 3.75, 16.25]


def test_markers_that_lie_apart_are_not_joined(read):
    seeds, _ = read({"Seeds": [(0, square(2)), (5, square(2, x=9)), (10, square(2))], "Body": BODY})
    assert stretches(seeds) == [-1.25, 1.25, 8.75, 11.25]


def test_a_structure_from_a_thicker_series_keeps_its_own_thickness(read):
    ctv, _ = read({"CTV": column([-9.3, -3.3, 2.7, 8.7])}, PLANES)
    assert stretches(ctv) == [-12.3, 11.7]


def test_skipped_slices_of_a_cone_are_interpolated(read):
    turns = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    circle = np.c_[np.cos(turns), np.sin(turns)]
    cone, _ = read({"Cone": [(z, circle * (22 - z)) for z in PLANES[::4]], "Body": BODY})
    axis = np.arange(-45, 45, 0.5)
    areas = cone.mask(Grid(axis, axis, PLANES)).sum(axis=(1, 2)) * 0.25
    assert np.sqrt(areas / np.pi) == pytest.approx(22 - PLANES, abs=0.15)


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
    mask_of_thirds = mask.repeat(3, 0).repeat(3, 1)  # whose outer points lie near the corners
    points = np.argwhere(np.ones_like(mask_of_thirds))[:, ::-1]
    points, united = points // 3 + 0.45 * (points % 3 - 1), np.zeros(len(points), bool)
    for polygon in outlines(mask):
        united |= Path(polygon).contains_points(points)
    assert np.array_equal(united.reshape(mask_of_thirds.shape), mask_of_thirds)


@pytest.mark.parametrize("folder", ["head_phantom", "breast", "prostate_rtstruct"])
def test_masks_agree_with_plastimatchs(data, tmp_path, folder):
    source = data / "dicom" / folder
    anatomy = Inputs.read(source).anatomy(AnatomyChoice())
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
