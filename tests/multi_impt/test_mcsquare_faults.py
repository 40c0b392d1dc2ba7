"""What MCsquare would get wrong in silence, and the beam models that matRad writes for it."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.frames import beam_frame
from dicom_bridge.dose.kernels import Layer
from dicom_bridge.dose.medium import Medium
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.simulation.source import BeamModel, Component, Optics, PhaseSpace, SpotMap
from importers.mcsquare import first_error, read_beam_library
from multi_impt.monte_carlo.batches import Batch, prepared, run_batches
from multi_impt.monte_carlo.program import Program
from tests.support.monte_carlo import mcsquare

MEV, SOURCE_MM = 90.0, 1500.0
NARROW = Component(1, Optics(2, 0.001, 0.1), Optics(2, 0.001, 0.1))
MODEL = BeamModel(
    nozzle_mm=400,
    magnets_mm=(SOURCE_MM, SOURCE_MM),
    phase_spaces={(MEV, 1): PhaseSpace(mean_mev=MEV, spread_mev=0.5, components=(NARROW, NARROW))},
)
AXIS = np.arange(-70.0, 71, 2)
Z, Y, X = np.meshgrid(AXIS, AXIS, AXIS, indexing="ij")
BALL = Medium(Grid(AXIS, AXIS, AXIS), np.float32(X**2 + Y**2 + Z**2 < 40**2))


def field(isocentre_upstream_mm=0.0, angles=(0, 0)):
    """One spot, and a range shifter 60 mm before the ball's centre. The isocentre is only a point
    of reference: the source, the nozzle and the spot's ray are the same wherever it lies."""
    source_mm = SOURCE_MM - isocentre_upstream_mm
    isocentre = isocentre_upstream_mm * beam_frame(*angles)[2]
    spot = np.array([[15 * source_mm / SOURCE_MM, -10 * source_mm / SOURCE_MM, 1e9]])
    layers = {Layer(MEV, 1, 30.0, SOURCE_MM - 60): spot}
    model = replace(MODEL, nozzle_mm=400 - isocentre_upstream_mm, magnets_mm=(source_mm,) * 2)
    return model, [SpotMap(Beam(*angles, tuple(isocentre), source_mm), layers)]


def simulate(program, model, maps):
    doses = []
    with prepared(program, model, maps, BALL) as setup:
        run_batches(program, [Batch(setup, 4000, (1,))], lambda _, dose: doses.append(dose))
    return doses[0] * BALL.stopping_power


def moments(dose):
    """The dose's sum, its centre and its spread along each axis."""
    centre = [np.average(axis, weights=dose) for axis in (X, Y, Z)]
    squares = [np.average(axis**2, weights=dose) for axis in (X, Y, Z)]
    return dose.sum(), np.array(centre), np.sqrt(squares - np.square(centre))


@pytest.mark.parametrize("angles", [(0, 0), (130, 40)])
@pytest.mark.parametrize("upstream_mm", [-150, 60, 200])
def test_a_shifter_is_simulated_where_it_is_wherever_the_isocentre_lies(upstream_mm, angles):
    total, centre, spread = moments(simulate(mcsquare(), *field(upstream_mm, angles)))
    plain_total, plain_centre, plain_spread = moments(simulate(mcsquare(), *field(0, angles)))
    assert total == pytest.approx(plain_total, rel=0.02)
    assert centre == pytest.approx(plain_centre, abs=0.4)
    assert spread == pytest.approx(plain_spread, abs=0.3)


@pytest.mark.parametrize("upstream_mm", [0, 59.9999, 60, 200])
def test_the_shifters_distance_is_always_positive(tmp_path, upstream_mm):
    with prepared(Program(tmp_path, tmp_path, 17), *field(upstream_mm), BALL) as setup:
        lines = (setup.folder / "plan.txt").read_text().splitlines()
    assert float(lines[lines.index("####IsocenterToRangeShifterDistance") + 1]) > 0


def test_a_real_error_with_status_0_is_a_failure():
    program = mcsquare()
    with prepared(program, *field(), BALL) as setup:
        plan = setup.folder / "plan.txt"
        plan.write_text(plan.read_text().replace("Distance\n60.000", "Distance\n-60.000"))
        with pytest.raises(InputError, match=r"error and went on.*IsocenterToRangeShifterDistance"):
            run_batches(program, [Batch(setup, 100, (1,))], lambda *_: None)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a script that can be run")
def test_any_error_beside_a_whole_dose_is_a_failure(tmp_path):
    script = tmp_path / "MCsquare"
    script.write_text(
        "#!/bin/sh\necho 'ERROR: No material name for label 3' >&2\nmkdir batch0\n"
        f"head -c {4 * BALL.grid.size} /dev/zero > batch0/Dose.raw\n"
    )
    script.chmod(0o755)
    with pytest.raises(InputError, match="It said: ERROR: No material name"):
        simulate(Program(script, tmp_path, 17), *field())


@pytest.mark.parametrize(
    ("line", "is_error"),
    [
        (' Error: "-5" is not a valid value for RS_WET in "model.txt"', True),
        ("Error reading the plan", True),
        (' 3-1 Error: "x" is not a valid value', True),
        ("Materials directory: /home/trial-and-error/Materials", False),
        (" Warning: Num_Threads is set to 4", False),
    ],
)
def test_errors_are_told_from_other_lines(line, is_error):
    assert first_error(f"Starting\n{line}\nDone\n") == (line.strip() if is_error else None)


def matrad_library(tmp_path, divergence="-3e-12", ends=("19.5", "14.2")):
    optics = f"5 \t{divergence} \t0 \t"
    rows = (
        f"{mev} \t{mev + 1} \t0.9 \t1e+06 \t1 \t{optics * 2}" + "0 \t" * 7 + end
        for mev, end in zip((70, 110), ends, strict=True)
    )
    path = tmp_path / "model.txt"
    path.write_text(
        "--UPenn beam model (double gaussian)--\n# created by matRad\n\n"
        "Nozzle exit to Isocenter distance\n420.0\n\nSMX to Isocenter distance\n2028.5\n\n"
        "SMY to Isocenter distance\n2028.5\n\nBeam parameters\n2 energies\n\nHeadings\n"
        + "\n".join(rows)
    )
    return read_beam_library(path)


def test_matrads_beam_model_is_read_and_simulated(tmp_path):
    model = matrad_library(tmp_path).model([(MEV, 1, 1e8)])
    space = model.phase_spaces[MEV, 1]
    assert (space.mean_mev, space.components[0].x) == (91, (5, 0, 0))
    assert space.scale == 1  # its 1e6 protons in an MU are no calibration
    assert simulate(mcsquare(), model, field()[1]).sum() > 0


def test_a_beam_model_that_is_faulty_beyond_rounding_is_refused(tmp_path):
    with pytest.raises(InputError, match="divergences must not be negative"):
        matrad_library(tmp_path, divergence="-0.003")
    with pytest.raises(InputError, match="rows of 18 numbers, or of 19"):
        matrad_library(tmp_path, ends=("19.5", ""))
