"""Grids, ranks and the BED formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from dicom_bridge.anatomy.regions import rank_of
from dicom_bridge.dose.biology import Biology, course_bed, eqd2
from dicom_bridge.geometry.grid import Grid, resample_linear, resample_nearest
from dicom_bridge.plan.planset import Goal
from dicom_bridge.plan.ranks import coverage_value
from tests.support.outside import run


@pytest.mark.parametrize(
    ("physical", "fractions", "bound"), [(25, 25, 40), (54, 60, 83.7), (18, 30, 25.2)]
)
def test_the_papers_bounds_follow_from_its_doses(physical, fractions, bound):
    assert Biology(2, 1.1, 1).bed_of_course(1.1 * physical, fractions, "") == pytest.approx(bound)


def test_two_gray_fractions_are_their_own_eqd2():
    assert eqd2(course_bed(np.array([2.0]), 30, 1 / 3), 3) == pytest.approx(60)


def test_ranks():
    values = np.arange(100.0, 0, -1)
    assert coverage_value(values, 95) == 6
    assert coverage_value(values, 7) == 94  # 0.07 * 100 is above 7 in floating point
    assert rank_of(0.29, 0.01, 100) == 30  # and 0.29 / 0.01 below 29
    assert (rank_of(0, 0.01, 100), rank_of(5, 0.01, 100)) == (1, 100)


@pytest.mark.parametrize(
    ("relation", "reached", "met"),
    [
        ("<=", 100.4, True),
        ("<=", 100.6, False),
        (">=", 99.6, True),
        (">=", 99.4, False),
        ("<=", np.nan, False),
    ],
)
def test_a_goal_is_met_within_half_a_percent(relation, reached, met):
    assert Goal("", "", "", "", relation, 100, reached).met is met


def test_alpha_beta_where_structures_overlap():
    place = np.arange(10)
    masks = {
        "Body": place < 9,
        "Tumour": (place > 1) & (place < 6),
        "Cord": (place > 4) & (place < 8),
    }
    biology = Biology(2, structure_alpha_beta={"Body": 3, "Tumour": 10, "Cord": 4})
    assert biology.alpha_beta_map(masks, (10,)).tolist() == [3, 3, 10, 10, 10, 4, 4, 4, 3, 2]


@given(st.integers(0, 2**32 - 1))
def test_interpolation_equals_scipys(seed):
    random = np.random.default_rng(seed)
    source, to = (
        Grid(*(np.cumsum(random.uniform(0.5, 2, n)) for n in random.integers(2, 7, 3)))
        for _ in range(2)
    )
    values = random.normal(size=source.shape)
    points = np.stack(np.meshgrid(*to.axes, indexing="ij"), axis=-1)
    ends = [(axis[0], axis[-1]) for axis in source.axes]
    clipped = np.clip(points, *np.transpose(ends))
    expected = RegularGridInterpolator(source.axes, values)(clipped) * (
        np.abs(points - clipped).max(axis=-1) <= 0.01
    )
    assert resample_linear(values, source, to) == pytest.approx(expected, abs=1e-5)


def test_nearest_neighbour_breaks_ties_as_interp3_does():
    script = "o = zeros(1, 9); "
    script += "disp(interp3(0:2:8, 0:1, 0:1, repmat(1:5, [2 1 2]), 0:8, o, o, 'nearest'))"
    expected = [int(word) for word in run("octave-cli", "--eval", script).stdout.split()]
    source, to = (Grid(np.arange(0.0, 9, step), np.zeros(1), np.zeros(1)) for step in (2, 1))
    assert (
        resample_nearest(np.arange(1, 6).reshape(1, 1, 5), source, to).ravel().tolist() == expected
    )
