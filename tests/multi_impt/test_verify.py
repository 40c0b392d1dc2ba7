"""`verify` and [monte_carlo], with the real MCsquare."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pydicom
import pytest

import multi_impt
from multi_impt.cli import main
from tests.support.monte_carlo import PROTOCOL, air_gap_patient, mcsquare
from tests.support.outside import ROOT, conformance_errors, load_nifti

pytest_plugins = ["tests.support.browser"]

# Feet first and prone, gantry 180 comes from the front.
PLANS = "[[plan]]\ngantry = [180]\n[[plan]]\ngantry = [70]\ncouch = [25]\n"
PLANS += "[beams]\nrange_shifter_mm = 30\n"


def plan(folder, name, protocol, grid="dose"):
    (file := folder / f"{name}.toml").write_text(PROTOCOL + protocol)
    patient = air_gap_patient(folder / "patient.mat", "FFP")
    return multi_impt.plan(patient, folder / name, file, grid=grid)


@pytest.fixture(scope="module")
def pencil(tmp_path_factory):
    folder = tmp_path_factory.mktemp("air_gap")
    return plan(folder, "set", PLANS), folder / "set"


@pytest.fixture(scope="module")
def verified(pencil):
    mcsquare()
    out = pencil[1].with_name("check")
    status = main(["verify", str(pencil[1]), "-o", str(out), "--noise-percent", "3"])
    return status, json.loads((out / "summary.json").read_text()), out


@pytest.fixture
def fake(tmp_path):
    """Makes a stand-in for MCsquare from a shell script."""

    def make(script):
        (tmp_path / "Materials").mkdir()
        (tmp_path / "Materials" / "list.dat").write_text("17 Water\n")
        (path := tmp_path / "MCsquare").write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        return path

    return make


def test_only_beams_through_air_get_the_notice(pencil, planned):
    assert sum("cross lung or air" in notice for notice in pencil[0].notices) == 1
    assert not any("cross lung or air" in notice for notice in planned[0].notices)


def test_the_air_gap_costs_the_coverage_that_was_planned(pencil, verified):
    status, summary, _ = verified
    assert pencil[0].goals_met
    assert (status, summary["goals_met"]) == (3, False)
    assert [g["planned"] for g in summary["goals"]] == [g.reached for g in pencil[0].goals]
    coverage = summary["goals"][0]
    assert (coverage["met"], coverage["plan"]) == (False, 1)
    assert 0 < coverage["uncertainty"] < (2 - coverage["reached"]) / 3
    assert max(summary["monte_carlo"]["noise_percent"]) <= 3


def test_the_simulated_dose_lies_where_the_planned_one_does(pencil, verified):
    """With a couch angle, a range shifter, an override and MU, for a patient who is not supine."""
    beam = pydicom.dcmread(pencil[1] / "dicom" / "RP_plan_02.dcm").IonBeamSequence[0]
    assert (beam.PrimaryDosimeterUnit, beam.NumberOfRangeShifters) == ("MU", 1)
    # Along the first beam, the air gap does move the dose's centre.
    for name, along in (("plan_01_fraction_dose", [0, 2]), ("plan_02_fraction_dose", [0, 1, 2])):
        (planned, axes), (simulated, same) = (
            load_nifti(folder / "nifti" / f"{name}.nii.gz") for folder in (pencil[1], verified[2])
        )
        assert all(map(np.array_equal, axes, same))
        assert not np.allclose(planned, simulated, atol=0.02)
        places = np.stack(np.meshgrid(*axes[::-1], indexing="ij"))
        a, b = (
            (places * volume**2).sum((1, 2, 3)) / np.sum(volume**2)
            for volume in (planned, simulated)
        )
        assert np.abs(a - b)[along].max() < 1
    # The second beam crosses no air, so its integral dose checks the meterset.
    assert simulated.sum() == pytest.approx(planned.sum(), 0.01)
    assert verified[1]["gamma"][2]["pass_percent"] > 97


def test_the_check_joins_the_sets_study(pencil, verified, tmp_path):
    dose = pydicom.dcmread(verified[2] / "dicom" / "RD_plan_01.dcm")
    source = pydicom.dcmread(pencil[1] / "dicom" / "RP_plan_01.dcm")
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
    assert (dose.StudyInstanceUID, dose.PatientID) == (source.StudyInstanceUID, source.PatientID)
    assert "UCLouvain" in dose.ImageComments
    a, b = (
        load_nifti(verified[2] / "nifti" / f"plan_0{n}_fraction_dose.nii.gz")[0] for n in (1, 2)
    )
    bed = pydicom.dcmread(verified[2] / "dicom" / "RD_bed.dcm")
    expected = 2 * (a + a**2 / 2) + 2 * (b + b**2 / 2)
    assert bed.pixel_array * float(bed.DoseGridScaling) == pytest.approx(expected, abs=0.01)
    shutil.copytree(pencil[1] / "dicom", tmp_path / "both", ignore=shutil.ignore_patterns("RD_*"))
    shutil.copytree(verified[2] / "dicom", tmp_path / "both", dirs_exist_ok=True)
    assert conformance_errors(tmp_path / "both") == []


def test_the_report_shows_both_doses_and_their_difference(verified, opened):
    report = opened(verified[2])
    assert "goals missed" in report.text("#verdict")
    assert "±" in report.text("#goals")
    assert "Monte Carlo minus Planned" in report.text("#panes")
    assert "UCLouvain" in report.text("#model")


def test_a_correction_restores_the_coverage(verified, tmp_path):
    tables = "[robustness]\nsetup_mm = 1\nrange_percent = 0\n"
    tables += "[monte_carlo]\nnoise_percent = 2\n[[plan]]\ngantry = [180]\n"
    result = plan(tmp_path, "set", tables, "ct")
    before = verified[1]["goals"][0]["reached"]
    assert before < 1.92 and result.goals[0].reached > 1.96
    assert all(goal.uncertainty for goal in result.goals if goal.structure != "Spots")
    assert not any("cross lung" in notice for notice in result.notices)
    dose, mask = (
        load_nifti(tmp_path / "set" / "nifti" / name)[0]
        for name in ("plan_01_fraction_dose.nii.gz", "masks/01_Target.nii.gz")
    )
    simulated = result.simulation.targets[0].d50.value / 100 * 2
    assert np.median(dose[mask > 0]) == pytest.approx(simulated, 0.015)
    assert multi_impt.validate(tmp_path / "set", tmp_path / "patient.mat").ok


def test_without_mcsquare_the_message_gives_the_command(pencil, refused, tmp_path, monkeypatch):
    monkeypatch.delenv("MCSQUARE", raising=False)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "nothing"))
    assert "multi-impt install-mcsquare" in refused("verify", pencil[1])
    (file := tmp_path / "goals.toml").write_text(PROTOCOL + PLANS + "[monte_carlo]\n")
    patient = pencil[1].with_name("patient.mat")
    assert "multi-impt install-mcsquare" in refused("plan", patient, "-p", file)


def test_bad_input_is_refused(pencil, refused, tmp_path):
    assert "MACHINE.mat" in refused("verify", ROOT / "tests" / "released" / "format-2" / "out")
    assert "not a plan set" in refused("verify", tmp_path / "absent")
    assert "from 0.1 to 5" in refused("verify", pencil[1], "--noise-percent", "nan")
    assert "no MCsquare at" in refused("verify", pencil[1], "--mcsquare", tmp_path / "absent")


def test_a_set_that_lacks_a_plan_is_refused(pencil, refused, fake, tmp_path):
    copy = shutil.copytree(pencil[1], tmp_path / "copy")
    (copy / "dicom" / "RP_plan_02.dcm").unlink()
    assert "plan 2 are missing" in refused("verify", copy, "--mcsquare", fake("exit 1"))


def test_a_program_that_fails_is_quoted(pencil, refused, fake):
    message = refused("verify", pencil[1], "--mcsquare", fake("echo Wrong processor; exit 1"))
    assert "status 1" in message and "Wrong processor" in message


def test_an_interrupt_ends_the_children(pencil, fake, tmp_path):
    program = fake(f"echo $$ >> '{tmp_path}/children'; exec sleep 100")
    (work := tmp_path / "work").mkdir()
    arguments = "verify", pencil[1], "-o", tmp_path / "check", "--mcsquare", program
    parent = subprocess.Popen(
        [sys.executable, "-m", "multi_impt", *arguments],
        cwd=ROOT,
        env=os.environ | {"TMPDIR": str(work)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not (tmp_path / "children").exists() and parent.poll() is None:
        time.sleep(0.05)
    time.sleep(0.2)
    parent.send_signal(signal.SIGINT)
    assert parent.wait(30) == 130
    for child in (tmp_path / "children").read_text().split():
        with pytest.raises(ProcessLookupError):
            os.kill(int(child), 0)
    assert not (tmp_path / "check").exists() and not any(work.iterdir())
