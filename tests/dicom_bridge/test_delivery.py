from collections import Counter
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dicom_bridge.delivery.beams import Beam, Spots
from dicom_bridge.delivery.meterset import as_exported
from dicom_bridge.delivery.settings import Delivery, Machine, Timing
from dicom_bridge.delivery.timing import delivery_figures, scan_order
from dicom_bridge.plan.protocol import even_shares, rotation


def spots_of(beam, energy):
    zeros = np.zeros(len(beam))
    return Spots(
        np.array(beam),
        zeros,
        zeros,
        np.array(energy, float),
        *[zeros] * 4,
        zeros + np.nan,
        zeros,
        zeros + np.inf,
        fwhm_mm=np.full(len(beam), np.nan),
    )


def test_delivery_time_equals_a_worked_example():
    beams = [Beam(angle, 0, (0, 0, 0), 2000) for angle in (350, 80, 82)]
    spots = spots_of([0, 0, 0, 0, 1, 1, 2], [100, 120, 120, 110, 150, 140, 160])
    protons = np.array([1, 2, 3, 0, 4, 5, 5]) * 1e8
    figures = delivery_figures(beams, [0, 1, 2], spots, protons, np.full(7, 1e7), Timing())
    # Layers 120, 100 | 150, 140 | 160: two switches down, two up.
    down = 2 * 0.5
    # 90 degrees: 10 s to reach 5 deg/s and 10 s to stop cover 50, the other 40 take 8 s.
    # That outlasts the 5 s switch up; the 2 degrees after it take 4 s, which do not.
    between_beams = 28 + 5
    scanning, beam_on = 6 * 0.002, 200 * 0.005
    assert figures.seconds == pytest.approx(down + between_beams + scanning + beam_on)
    assert (figures.spots, figures.energy_layers, figures.switches_up, figures.switches_down) == (
        6,
        5,
        2,
        2,
    )
    uncalibrated = delivery_figures(beams, [0, 1, 2], spots, protons, None, Timing())
    assert uncalibrated.seconds == pytest.approx(figures.seconds - beam_on)
    assert not uncalibrated.includes_beam_on


def path_length(points, order):
    return np.linalg.norm(np.diff(points[list(order)], axis=0), axis=1).sum()


@pytest.mark.parametrize("seed", range(8))
def test_scan_path_is_near_the_shortest(seed):
    points = np.random.default_rng(seed).integers(-6, 6, (7, 2)) * 5.0
    order = scan_order(*points.T)
    assert sorted(order) == list(range(7))
    assert path_length(points, order) <= 1.2 * min(
        path_length(points, p) for p in permutations(range(7))
    )


def test_a_full_raster_is_scanned_without_a_jump():
    points = np.random.default_rng(0).permutation(np.mgrid[:20, :15].reshape(2, -1).T * 5.0)
    assert path_length(points, scan_order(*points.T)) == pytest.approx(5 * 299)


@given(least=st.floats(1e3, 1e9), per_mu=st.floats(1e6, 1e9))
def test_rounding_to_float32_never_crosses_a_spot_bound(least, per_mu):
    delivery, machine = Delivery(least, 3 * least), Machine(protons_per_mu=((100, per_mu),))
    protons = as_exported(
        np.array([0, least, 3 * least]), spots_of([0] * 3, [100] * 3), delivery, machine
    )
    assert protons[0] == 0
    assert least <= protons[1] <= least * (1 + 3e-7)
    assert 3 * least * (1 - 3e-7) <= protons[2] <= 3 * least


def test_shares_are_even_and_the_plans_take_turns():
    assert even_shares(25, 6) == [5, 4, 4, 4, 4, 4]
    assert rotation([5, 4, 4, 4, 4, 4]) == [0, 1, 2, 3, 4, 5] * 4 + [0]
    assert rotation([6, 2]) == [0, 0, 1, 0, 0, 0, 1, 0]


@given(st.lists(st.integers(1, 20), min_size=1, max_size=6))
def test_the_rotation_gives_each_plan_its_count(counts):
    assert Counter(rotation(counts)) == dict(enumerate(counts))
