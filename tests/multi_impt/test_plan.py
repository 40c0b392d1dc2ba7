"""`plan` and `compare` on the phantom, recomputed from the matrix and result.mat."""

import csv
import hashlib
import json

import numpy as np
import pytest
import scipy.io

import multi_impt
from tests.support import dicom, exports


def fraction_doses(content, out):
    saved = scipy.io.loadmat(out / "result.mat", simplify_cells=True)["multiImpt"]
    weights = saved["weights"].reshape(exports.matrix(content).shape[1], -1)
    return 1.1 * (exports.matrix(content) @ weights).T, np.atleast_1d(saved["fractions"])


def test_the_same_result_twice(planned, phantom, tmp_path):
    again = multi_impt.plan(phantom, tmp_path / "out", planned[1] / "protocol.toml")
    for a, b in zip(planned[0].plans, again.plans, strict=True):
        assert np.array_equal(a.protons, b.protons)


def test_schedule_summary_and_cubes(planned, phantom):
    out, content = planned[1], exports.workspace()
    with (out / "schedule.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["plan"] for row in rows] == list("121212121")
    assert rows[1] == {
        "fraction": "2",
        "plan": "2",
        "angles": "45; 135; 225; 315",
        "file": "dicom/RP_plan_02.dcm",
    }
    summary = json.loads((out / "summary.json").read_text())
    assert summary["inputs"][0]["sha256"] == hashlib.sha256(phantom.read_bytes()).hexdigest()
    assert (summary["format_version"], summary["solver"]["status"]) == (4, "converged")
    doses, counts = fraction_doses(content, out)
    bed = counts @ (doses + doses**2 / 2)
    assert np.allclose(
        scipy.io.loadmat(out / "result.mat")["BED"].ravel("F"), bed, rtol=1e-5, atol=1e-6
    )
    assert np.allclose(
        dicom.dose_values(out / "dicom" / "RD_eqd2.dcm"),
        exports.as_volume(content, bed / 2),
        atol=1e-3,
    )
    assert summary["goals"][3]["reached"] == pytest.approx(
        bed[exports.in_structure(content, 1)].max()
    )


def test_conflicting_goals_keep_coverage_and_name_the_miss(phantom, tmp_path, cli):
    text = exports.PROTOCOL + '[[limit]]\nstructure = "Body"\nkind = "max"\nbed = 20\n'
    out = tmp_path / "out"
    status, printed, _ = cli("plan", phantom, "-p", exports.protocol(tmp_path, text), "-o", out)
    summary = json.loads((out / "summary.json").read_text())
    assert (status, summary["goals_met"], summary["solver"]["status"]) == (3, False, "conflict")
    assert [goal["structure"] for goal in summary["goals"] if not goal["met"]] == ["Body"]
    assert "goals missed: Body max BED by" in printed.splitlines()[-1]
    content = exports.workspace()
    doses, _ = fraction_doses(content, out)
    assert (doses[:, exports.in_structure(content, 0)] >= 2).mean(axis=1).min() >= 0.95
    assert summary["goals"][4]["reached"] < 1.05 * 9 * (2 + 4 / 2)  # the target's own BED
    assert cli("validate", out)[0] == 0


def test_two_dose_levels_and_alpha_beta_by_structure(tmp_path):
    content = exports.workspace()
    x, _, _ = exports.points(content)
    target, core = exports.in_structure(content, 0), exports.in_structure(content, 1)
    boost = target & (x > 12)
    exports.add_structure(content, "Boost", boost, "TARGET")
    text = exports.PROTOCOL.replace("2.0", "2.0\nmax_dose = 120") + (
        '[[target]]\nstructure = "boost"\ndose_per_fraction = 2.4\nmin_bed = 27\n'
        "[biology.structure_alpha_beta]\ncore = 3\nboost = 10\n"
    )
    out = tmp_path / "out"
    result = multi_impt.plan(
        exports.save(tmp_path / "a.mat", content), out, exports.protocol(tmp_path, text)
    )
    assert result.goals_met
    doses, counts = fraction_doses(content, out)
    assert (doses[:, boost] >= 2.4 * 0.9995).mean(axis=1).min() >= 0.95
    assert (doses[:, target] >= 2 * 0.9995).mean(axis=1).min() >= 0.95
    assert doses[:, target & (x < -12)].mean() < 2.1
    bed = counts @ (doses + doses**2 / np.select([core, boost], [3, 10], 2))
    assert np.mean(bed[boost] >= 27) >= 0.95
    assert np.allclose(
        dicom.dose_values(out / "dicom" / "RD_bed.dcm"), exports.as_volume(content, bed), atol=2e-3
    )
    assert multi_impt.validate(out).ok


def test_the_conformity_term_spares_the_surroundings(phantom, tmp_path):
    """On the dose grid, where no other term holds the spots back."""
    text = "format_version = 1\n" + exports.PROTOCOL
    usual = multi_impt.plan(phantom, tmp_path / "usual", exports.protocol(tmp_path, text))
    text += "[objective]\nconformity = 0\nsparing = 0\n"
    bare = multi_impt.plan(phantom, tmp_path / "out", exports.protocol(tmp_path, text))
    assert bare.goals_met
    assert usual.integral_dose_gy_l < 0.9 * bare.integral_dose_gy_l


def test_spot_bounds_in_mu_hold_for_each_energy(phantom, tmp_path):
    text = exports.PROTOCOL.replace("min_spot_protons = 5e6", "min_spot_mu = 1.5\nmax_spot_mu = 4")
    text += "[machine]\nprotons_per_mu = [[40, 4e6], [140, 24e6]]\n"
    result = multi_impt.plan(phantom, tmp_path / "out", exports.protocol(tmp_path, text))
    assert result.goals_met
    spots = list(dicom.spots(tmp_path / "out" / "dicom" / "RP_plan_01.dcm"))
    mu = np.array([spot[-1] for spot in spots])
    assert {spot[0].PrimaryDosimeterUnit for spot in spots} == {"MU"}
    assert 1.5 <= mu.min() < 1.51
    assert 3.97 < mu.max() <= 4
    protons = mu * [4e6 + 2e5 * (spot[2].NominalBeamEnergy - 40) for spot in spots]
    assert np.sort(protons) == pytest.approx(np.sort(result.plans[0].protons)[-len(mu) :])


def test_a_target_that_the_beams_do_not_reach_is_refused(tmp_path, refused):
    content = exports.workspace((0,))
    exports.add_structure(content, "Far", exports.points(content)[1] > 50, "TARGET")
    protocol = exports.protocol(tmp_path, exports.PROTOCOL.replace('"Target"', '"Far"'))
    assert 'reach only 0% of "Far"' in refused(
        "plan", exports.save(tmp_path / "a.mat", content), "-p", protocol
    )


def test_compare_shows_the_arm_that_misses(phantom, tmp_path, cli):
    # One beam from behind must cross the core to reach the target.
    plans = "[[plan]]\ngantry = [180]\nfractions = 1\n[[plan]]\ngantry = [0, 45, 90, 270, 315]\n"
    out = tmp_path / "out"
    status, printed, _ = cli(
        "compare", phantom, "-p", exports.protocol(tmp_path, exports.PROTOCOL + plans), "-o", out
    )
    summary = json.loads((out / "summary.json").read_text())
    assert status == 3
    assert [arm["goals_met"] for arm in summary["arms"].values()] == [True, True, False]
    row = next(row for row in summary["table"] if row["bound"] and row["structure"] == "Core")
    assert row["missed"] == ["impt"]
    doses, _ = fraction_doses(exports.workspace(), out / "impt")
    assert row["values"]["impt"] == pytest.approx(
        (9 * (doses + doses**2 / 2))[0, exports.in_structure(exports.workspace(), 1)].max()
    )
    assert "MISSED" in printed
    assert "ARC sequenced (estimate)" in printed
    assert "MISSED" in (out / "report.html").read_text(encoding="utf-8")
    for arm in summary["arms"]:
        assert multi_impt.validate(out / arm, phantom).ok
