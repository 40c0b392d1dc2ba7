"""Errors of set-up and range: the estimate, the export's own scenarios, and robust plans."""

import json

import numpy as np
import pytest
import scipy.io

import multi_impt
from tests.support import exports
from tests.support.outside import load_nifti
from tests.support.sampling import d95


@pytest.fixture(scope="module")
def exported(data, shared, tmp_path_factory):
    """A robust plan of oblique's four beams, judged by the export's scenarios at their voxels."""
    folder, export = tmp_path_factory.mktemp("scenarios"), data / "matrad" / "oblique_scenarios.mat"
    text = 'fractions = 15\n[[target]]\nstructure = "CTV"\ndose_per_fraction = 3\n'
    text += '[[limit]]\nstructure = "Cord"\nkind = "max"\nbed = 90\n[robustness]\n'
    text = 'judge_on = "dose_grid"\n' + text
    return multi_impt.plan(export, folder / "out", exports.protocol(folder, text)), export, folder


def test_figures_from_the_exports_scenarios_equal_scipys(exported):
    result, export, folder = exported
    content = scipy.io.loadmat(export, simplify_cells=True)
    dij, weights = content["dij"], result.plans[0].protons / 1e6
    matrices = [cell for cell in np.ravel(dij["physicalDose"]) if cell.shape[0]]
    doses = dij["RBE"] * np.array([matrix @ weights for matrix in matrices])
    masks = (result.case.mask(name).transpose(1, 2, 0).ravel("F") for name in ("CTV", "Cord"))
    target, cord = (doses[:, mask] for mask in masks)
    reached = {goal.kind: goal.reached for goal in result.goals}
    assert (len(matrices), result.robustness.source, result.goals_met) == (9, "export", True)
    assert reached["robust_coverage"] == pytest.approx(min(map(d95, target)) / 0.03, rel=1e-5)
    assert reached["robust_max_dose"] == pytest.approx(target.max() / 0.03, rel=1e-5)
    assert reached["max"] == pytest.approx((15 * (cord + cord**2 / 2)).max(), rel=1e-5)
    on_grid = 15 * doses
    for name, expected in (("min", on_grid.min(axis=0)), ("max", on_grid.max(axis=0))):
        volume = load_nifti(folder / "out" / "nifti" / f"scenario_{name}_dose.nii.gz")[0]
        assert volume.transpose(1, 2, 0).ravel("F") == pytest.approx(expected, abs=1e-3)


def test_the_estimate_is_within_1_5_points_of_each_exported_scenario(exported):
    result, export, folder = exported
    text = (folder / "protocol.toml").read_text() + 'source = "estimate"\n'
    inputs = [export, folder / "out" / "result.mat"]
    estimated = multi_impt.convert(inputs, folder / "estimated", exports.protocol(folder, text))
    assert estimated.robustness.source == "estimate"
    assert set(estimated.robustness.scenarios) == set(result.robustness.scenarios)
    points = result.case.points("CTV", "patient").mm
    for scenario in result.course.model.scenarios:
        theirs, ours = (
            plan_set.course.doses(points, scenario)[0] / 0.03 for plan_set in (result, estimated)
        )
        assert d95(ours) == pytest.approx(d95(theirs), abs=1.5), scenario
        assert np.abs(ours - theirs).mean() < 1, scenario


def test_a_plan_that_is_not_robust_shows_it(planned, phantom, tmp_path, cli):
    """Without the table the worst D95 is a figure; with it, a goal that these weights miss."""
    (figure,) = planned[0].robustness.targets
    assert planned[0].goals_met
    assert figure.d95_percent < 92
    protocol = exports.protocol(tmp_path, exports.PROTOCOL + "[robustness]\n")
    out = tmp_path / "out"
    status, printed, _ = cli(
        "convert", phantom, planned[1] / "result.mat", "-p", protocol, "-o", out
    )
    goals = {goal["kind"]: goal for goal in json.loads((out / "summary.json").read_text())["goals"]}
    assert status == 3
    assert "estimated from the nominal matrix" in printed
    assert figure.scenario in printed.splitlines()[-1]
    assert goals["robust_coverage"]["reached"] == pytest.approx(figure.d95_percent)
    assert goals["coverage"]["worst_value"] == pytest.approx(figure.d95_percent / 50)
    assert goals["max"]["reached"] > planned[0].goals[3].reached


def test_a_robust_set_covers_the_target_in_every_scenario(phantom, tmp_path):
    text = exports.PROTOCOL.replace("bed = 12", "bed = 22") + "[robustness]\nsetup_mm = 2\n"
    result = multi_impt.plan(phantom, tmp_path / "out", exports.protocol(tmp_path, text))
    assert result.goals_met
    assert result.robustness.targets[0].d95_percent >= 95
    band = next(
        histogram
        for histogram in result.histograms
        if histogram.quantity == "bed" and histogram.structure == "Core"
    )
    assert (band.lowest < band.percent - 5).any()
    assert (band.highest > band.percent + 5).any()
    assert not any("far enough" in notice for notice in result.notices)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("setup_mm = 14", "do not reach far enough"),
        ("", "too coarse"),
    ],
)
def test_what_spoils_the_estimate_is_named(planned, phantom, tmp_path, table, words):
    protocol = exports.protocol(tmp_path, f"{exports.PROTOCOL}[robustness]\n{table}\n")
    result = multi_impt.convert([phantom, planned[1] / "result.mat"], tmp_path / "out", protocol)
    assert any(words in notice for notice in result.notices)
