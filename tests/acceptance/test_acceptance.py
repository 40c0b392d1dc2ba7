"""Real exports, judged by the independent checker."""

import json
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io

import multi_impt
from benchmarks.patients import differences, linear_d95, recompute
from tests.support import exports
from tests.support.outside import ROOT, check_planset, conformance_errors, program, run, unavailable


class ReferenceCase(NamedTuple):
    protocol: str
    export: str
    plans: int
    fractions: int
    hottest: float


@pytest.fixture(
    scope="module",
    params=[
        ReferenceCase("prostate", "prostate", 6, 25, 106),
        ReferenceCase("prostate_tight", "prostate", 6, 25, 106),
        ReferenceCase("oblique", "oblique.mat", 2, 15, 110),
    ],
    ids=lambda case: case.protocol,
)
def reference(request, shared, data, tmp_path_factory):
    """A case, its protocol and export, and the folder of its set."""
    case, out = request.param, tmp_path_factory.mktemp("reference") / "out"
    protocol, export = shared / "protocols" / f"{case.protocol}.toml", data / "matrad" / case.export
    assert multi_impt.plan(export, out, protocol).goals_met
    return case, protocol, export, out


@pytest.mark.parametrize("per_fraction", [False, True], ids=["by plan", "by fraction"])
def test_reference_cases(shared, tmp_path, cli, reference, per_fraction):
    case, protocol, export, out = reference
    if per_fraction:
        result, out = out / "result.mat", tmp_path / "out"
        assert cli("convert", export, result, "-o", out, "--per-fraction")[0] == 0
    figures = check_planset(shared, out, protocol, export)
    assert figures["plans"] == (case.fractions if per_fraction else case.plans)
    assert figures["ci"] >= 0.90
    assert figures["dmax_percent"] <= case.hottest
    summary = json.loads((out / "summary.json").read_text())
    assert summary["metrics"]["targets"][0]["conformity_index"] == pytest.approx(
        figures["ci"], abs=1e-3
    )
    assert summary["goals"][1]["reached"] == pytest.approx(figures["dmax_percent"], abs=0.01)
    assert cli("validate", out, "--against", export)[0] == 0


def in_patient(shared, name, folder):
    text = (shared / "protocols" / f"{name}.toml").read_text()
    return exports.protocol(folder, text.replace("format_version = 1\n", ""))


def test_the_prostate_in_the_patient(shared, data, tmp_path, cli):
    protocol, export = in_patient(shared, "prostate", tmp_path), data / "matrad" / "prostate"
    assert cli("plan", export, "-p", protocol, "-o", tmp_path / "out")[0] == 0
    assert check_planset(shared, tmp_path / "out", protocol, export)["plans"] == 6
    program("plastimatch")
    assert linear_d95(tmp_path / "out", "PTV") >= 0.96 * 45


@pytest.fixture
def python():
    interpreter = ROOT / ".venv-pyradplan" / "bin" / "python"
    if not interpreter.exists():
        unavailable("pyRadPlan's environment, which scripts/test makes")
    return interpreter


def test_another_dose_engine_finds_the_goals_met_in_the_patient(python, shared, data, tmp_path):
    protocol, export = in_patient(shared, "oblique", tmp_path), data / "matrad" / "oblique.mat"
    out = tmp_path / "out"
    result = multi_impt.plan(export, out, protocol)
    assert result.goals_met
    assert check_planset(shared, out, protocol, export)["plans"] == 2
    recomputed = recompute(python, shared, out, "CTV", "Cord", "--alpha-beta", "3")
    nominal = recomputed["nominal"]
    assert nominal["d95_of_worst_plan"] >= 0.98 * 3
    assert max(nominal["max_of_worst_plan"], nominal["max_outside_of_worst_plan"]) <= 1.13 * 3
    assert nominal["conformity"] >= 0.73
    assert nominal["Cord max BED"] <= 1.005 * 30
    errors = np.abs(differences(result, recomputed))
    assert errors.shape == (9, 3)
    assert (errors[:, 0].max() <= 1.5, errors[:, 2].max() <= 4) == (True, True)
    program("plastimatch")
    assert linear_d95(out, "CTV") >= 0.96 * 45


def test_another_dose_engine_confirms_a_robust_set_with_no_matrix(python, shared, data, tmp_path):
    text = in_patient(shared, "oblique", tmp_path).read_text()
    text = text.replace("[0, 215]", "[0, 215]\ncouch = [0, 30]")
    text += '\n[robustness]\n[dose]\nlateral = "single"\n'
    content = scipy.io.loadmat(data / "matrad" / "oblique.mat")
    patient = exports.save(tmp_path / "a.mat", {name: content[name] for name in ("ct", "cst")})
    inputs, out = [patient, data / "machines" / "protons_Generic.mat"], tmp_path / "out"
    result = multi_impt.plan(inputs, out, text)
    assert result.goals_met
    recomputed = recompute(python, shared, out, "CTV")
    assert min(figures["d95_of_worst_plan"] for figures in recomputed.values()) >= 0.94 * 3
    assert (np.abs(differences(result, recomputed)).max(axis=0) <= (1.2, 1.7, 4)).all()


def test_pyradplans_objects_are_read_in_memory(python, tmp_path):
    script = ROOT / "tests" / "support" / "pyradplan_in_memory.py"
    printed = json.loads(run(python, script, cwd=tmp_path).stdout.splitlines()[-1])
    assert max(printed.pop("errors")) < 1e-6
    assert printed == {
        "same_ct": True,
        "same_target": True,
        "machines": ["NoRealMachine", "Generic"],
        "angles": [[40, 0]],
        "plans": 1,
    }


def test_pyradplan_export_with_dicom_anatomy(shared, data, tmp_path, cli):
    protocol, export, out = (
        shared / "protocols" / "head.toml",
        data / "pyradplan" / "head.mat",
        tmp_path / "out",
    )
    assert cli("plan", export, data / "dicom" / "head_phantom", "-p", protocol, "-o", out)[0] == 0
    assert check_planset(shared, out, protocol, export)["plans"] == 2
    assert "Error" not in run("dcentvfy", *(out / "dicom").iterdir()).stderr


def test_prostate_with_its_dicom_structures(shared, data, tmp_path, cli):
    protocol, export, out = (
        shared / "protocols" / "prostate.toml",
        data / "matrad" / "prostate",
        tmp_path / "out",
    )
    assert (
        cli("plan", export, data / "dicom" / "prostate_rtstruct", "-p", protocol, "-o", out)[0] == 0
    )
    assert check_planset(shared, out, protocol, export, tolerated=("FAIL dciodvfy",))["ci"] >= 0.90
    (out / "dicom" / "RS.dcm").unlink()  # the supplied file has errors of its own; ours may not
    assert conformance_errors(out / "dicom") == []


def test_compared_arms(shared, data, tmp_path, cli):
    protocol, export = shared / "protocols" / "prostate_tight.toml", data / "matrad" / "prostate"
    status = cli("compare", export, "-p", protocol, "-o", tmp_path / "out")[0]
    arms = json.loads((tmp_path / "out" / "summary.json").read_text())["arms"]
    assert [arms[name]["goals_met"] for name in ("multi-impt", "arc")] == [True, True]
    assert status == (0 if arms["impt"]["goals_met"] else 3)
    assert check_planset(shared, tmp_path / "out" / "multi-impt", protocol, export)["plans"] == 6
    assert check_planset(shared, tmp_path / "out" / "arc", protocol, export)["plans"] == 1
