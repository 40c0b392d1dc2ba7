"""MCsquare's beam model, against the machine's own curves in water."""

from dataclasses import replace

import numpy as np
import pytest

from dicom_bridge.delivery.base_data import depth_at
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.built_in import built_in_machine
from dicom_bridge.delivery.from_machine import spots_of
from dicom_bridge.dose.medium import Medium
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.simulation.source import spot_maps
from importers.mcsquare import read_beam_library
from multi_impt.monte_carlo.batches import Batch, prepared, run_batches
from multi_impt.monte_carlo.commissioning import commission
from tests.support.monte_carlo import mcsquare

MACHINE = built_in_machine()
ENERGY = MACHINE.energies[20]
FIELD_MM = np.arange(-30, 31, 5.0)
SPOTS = spots_of(
    MACHINE, np.array([[0, x, y, ENERGY.mev, 1, 0, 0] for x in FIELD_MM for y in FIELD_MM])
)
OPTICS = "4 0.003 0.1"
LIBRARY = f"""\
--UPenn beam model (double gaussian)--
# A comment

Nozzle exit to Isocenter distance
400.0

SMX to Isocenter distance
2200

SMY to Isocenter distance
1800

Range Shifter parameters
RS_ID = Block  # its name
RS_type = binary
RS_material = 64
RS_density = 1.2
RS_WET = 40

Beam parameters
2 energies

Headings
70 72 1.0 1e8 0.9 {OPTICS} {OPTICS} 0.1 {OPTICS} {OPTICS}
110 112 1.0 2e8 0.9 {OPTICS} {OPTICS} 0.1 {OPTICS} {OPTICS}
"""


@pytest.fixture(scope="module")
def model():
    return commission(mcsquare(), MACHINE, SPOTS, None, None)[0]


def in_water(model, weights, across_mm, batches):
    """The mean dose of some batches, each its number of primaries and its seed."""
    grid = Grid(across_mm, np.arange(0.25, 80, 0.5), across_mm)
    beam, doses = Beam(0, 0, (0, 0, 0), MACHINE.source_distance_mm), []
    maps, water = spot_maps((beam,), SPOTS, 1e6 * weights), Medium(grid, np.ones(grid.shape))
    with prepared(mcsquare(), model, maps, water) as setup:
        requests = [Batch(setup, primaries, (seed,)) for primaries, seed in batches]
        run_batches(mcsquare(), requests, lambda _, dose: doses.append(dose))
    return grid.y, np.mean(doses, axis=0)


def test_a_box_has_the_machines_range_and_dose(model):
    depths, dose = in_water(
        model, np.ones(len(SPOTS)), 50.0 * np.arange(-1, 2), [(25_000, 1), (25_000, 2)]
    )
    machine_mm = depths + 0.0011 * MACHINE.nozzle_distance_mm
    core, halo, share = (np.interp(machine_mm, ENERGY.depths_mm, curve) for curve in ENERGY.double)
    expected, points = np.zeros(len(depths)), np.arange(-24.5, 25)
    for sigma, part in ((core, 1 - share), (halo, share)):
        variance = (sigma**2 + ENERGY.sigma_in_air(1, MACHINE.source_distance_mm) ** 2)[
            :, None, None
        ]
        away = points[:, None] - FIELD_MM * (1 + depths / MACHINE.source_distance_mm)[:, None, None]
        along = np.exp(-(away**2) / 2 / variance) / np.sqrt(2 * np.pi * variance)
        expected += part * along.sum(axis=2).mean(axis=1) ** 2
    expected *= np.interp(machine_mm, ENERGY.depths_mm, ENERGY.dose, right=0)
    on_axis = dose[1, :, 1]
    assert depth_at(depths, on_axis, 0.8) == pytest.approx(depth_at(depths, expected, 0.8), abs=0.5)
    for part in (depths < 30, depths > 40):
        assert on_axis[part].sum() == pytest.approx(expected[part].sum(), rel=0.02)


def test_a_spot_has_the_machines_size(model):
    across = np.arange(-24.0, 25, 2)
    _, dose = in_water(
        model, 1.0 * ~SPOTS.positions_mm(slice(None)).any(axis=1), across, [(6000, 1)]
    )
    for axes in ((0, 1), (1, 2)):
        sigma = np.sqrt(np.average(across**2, weights=dose[:, :10].sum(axes)) - 2**2 / 12)
        assert sigma == pytest.approx(ENERGY.sigma_in_air(1, MACHINE.source_distance_mm), rel=0.05)


def test_the_seed_alone_settles_the_dose(model, monkeypatch):
    def dose(seed):
        batches = [(500, seed), (300, seed + 1), (100, seed + 2)]
        return in_water(model, np.ones(len(SPOTS)), 20.0 * np.arange(-2, 3), batches)[1]

    first = dose(1)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert np.array_equal(dose(1), first)
    assert not np.array_equal(dose(4), first)


def test_a_machine_that_no_beam_can_be_is_refused():
    odd = replace(ENERGY, dose=ENERGY.dose * np.where(ENERGY.depths_mm < 40, 2, 1))
    with pytest.raises(InputError, match="cannot reproduce the machine"):
        commission(mcsquare(), replace(MACHINE, energies=(odd,)), SPOTS, None, None)


def test_a_users_model_is_used_and_compared(tmp_path):
    """It has 2 MeV more than the machine, and half as many protons in an MU as the plans say."""
    (path := tmp_path / "model.txt").write_bytes(LIBRARY.replace("\n", "\r\n").encode())
    per_mu = np.full(len(SPOTS), 2 * np.interp(ENERGY.mev, [70, 110], [1e8, 2e8]))
    model, check = commission(mcsquare(), MACHINE, SPOTS, per_mu, path)
    space = model.phase_spaces[ENERGY.mev, 1]
    assert (space.mean_mev, space.scale) == pytest.approx((ENERGY.mev + 2, 0.5))
    assert (model.magnets_mm, model.shifters) == ((2200, 1800), ((40, 64, 1.2),))
    assert check.range_error_mm > 1 and check.box_dose_error_percent < -30


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("--UPenn", "", "no MCsquare beam model"),
        ("400.0", "far", "Nozzle exit"),
        ("2 energies", "3 energies", "needs 3 rows"),
        ("110 112", "60 62", "must ascend"),
        ("110 112", "110 x", "no number"),
        ("110 112", "80 82", "run from 70 to 80 MeV"),
    ],
)
def test_a_faulty_model_is_refused(tmp_path, old, new, cause):
    (path := tmp_path / "model.txt").write_text(LIBRARY.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_beam_library(path).model([(ENERGY.mev, 1, None)])
