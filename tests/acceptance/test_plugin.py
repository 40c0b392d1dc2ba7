"""The matRad plugin, under Octave."""

import os
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.support import exports
from tests.support.outside import ROOT, run


@pytest.fixture
def octave(tmp_path):
    """Runs a script in a folder whose name, like the temporary folder's, a shell would misread."""
    work = tmp_path / "it's a $folder; really"
    (work / "temp files").mkdir(parents=True)
    (work / "the tool").symlink_to(Path(sys.executable).with_name("multi-impt"))

    def script(export, protocol, code):
        shutil.copy(export, work / "case.mat")
        shutil.copy(protocol, work / "my goals.toml")
        call = (
            "r = matRad_multiImptOptimization(ct, cst, stf, pln, dij, "
            "'Command', fullfile(pwd, 'the tool'), "
            "'Protocol', fullfile(pwd, 'my goals.toml'), 'Out', fullfile(pwd, 'my plans'));"
        )
        environment = os.environ | {"TMPDIR": str(work / "temp files")}
        arguments = "--path", ROOT / "matlab", "--eval", f"load case.mat; {call} {code}"
        done = run("octave-cli", *arguments, cwd=work, env=environment, check=False)
        assert list((work / "temp files").iterdir()) == []
        return done, work

    return script


def test_the_result_is_what_matrad_would_compute(shared, data, octave):
    code = """
        g = dij.doseGrid; [x, y, z] = meshgrid(ct.x, ct.y, ct.z);
        cube = @(w) reshape(dij.physicalDose{1} * w, g.dimensions);
        onCt = @(w) interp3(g.x, g.y, g.z, cube(w), x, y, z, 'linear', 0);
        expected.physicalDose = onCt(r.w); expected.physicalDose_plan2 = onCt(r.wPlans(:, 2));
        expected.RBExDose = 1.1 * onCt(r.w);
        a = 1.1 * onCt(r.wPlans(:, 1)); b = 1.1 * onCt(r.wPlans(:, 2));
        expected.BED = 8 * (a + a.^2 / 3) + 7 * (b + b.^2 / 3);
        save -v7 answer.mat r expected
    """
    done, work = octave(
        data / "matrad" / "oblique.mat", shared / "protocols" / "oblique.toml", code
    )
    assert done.returncode == 0, done.stderr
    answer = scipy.io.loadmat(work / "answer.mat", simplify_cells=True)
    for name, cube in answer["expected"].items():
        assert cube.shape == (50, 64, 28)
        assert np.allclose(answer["r"][name], cube, atol=1e-5 * cube.max())
    result = scipy.io.loadmat(work / "my plans" / "result.mat")
    assert all(np.array_equal(answer["r"][k], result[k]) for k in ("BED", "physicalDose_plan1"))
    assert answer["r"]["multiImpt"]["goalsMet"]
    assert answer["r"]["multiImpt"]["schedule"].tolist() == [1, 2] * 7 + [1]
    assert (work / "my plans" / "report.html").exists()


@pytest.fixture
def recorded(tmp_path):
    """Calls the plugin with a program that keeps what `plan` is given, and returns those files."""
    program = tmp_path / "recorder"
    program.write_text(
        f'#!/bin/sh\n[ "$1" = plan ] || exec "{sys.executable}" -m multi_impt "$@"\n'
        'cp "$2" "${5#--protocol=}" .\nexit 9\n'
    )
    program.chmod(0o700)

    def call(content, options):
        exports.save(tmp_path / "case.mat", content)
        code = "matRad_multiImptOptimization(ct, cst, stf, pln, dij, 'Command', './recorder', "
        arguments = "--path", ROOT / "matlab", "--eval", f"load case.mat; {code}{options})"
        done = run("octave-cli", *arguments, cwd=tmp_path, check=False)
        assert "failed with status 9" in done.stderr
        return tmp_path / "export.mat", tomllib.loads((tmp_path / "protocol.toml").read_text())

    return call


def test_scenarios_let_and_settings_reach_the_program(recorded):
    errors = {(1, 1, 1): (0, 0, 0, 0, 0), (1, 2, 1): (3, 0, 0, 0, 0)}
    content = exports.with_scenarios(exports.workspace((0, 90)), errors)
    content["pln"]["bioModel"] = "WED"
    export, protocol = recorded(
        content,
        "'Settings', struct('beam_choice', 'optimise', 'robustness', struct('optimise', false), "
        "'biology', struct('alpha_beta', 2.5), 'fractions', 6)",
    )
    case = exports.read(export)
    assert [found.scenario.shift_mm for found in case.scenarios] == [(-3, 0, 0)]
    assert case.scenarios[0].let_influence
    assert (protocol["beam_choice"], protocol["robustness"]) == ("optimise", {"optimise": False})
    assert (protocol["biology"]["alpha_beta"], protocol["biology"]["rbe_model"]) == (
        2.5,
        "wedenberg",
    )
    assert (protocol["fractions"], protocol["target"][0]["dose_per_fraction"]) == (6, 3)
    assert protocol["limit"][0]["structure"] == "Core"
    assert "plan" not in protocol


def test_settings_change_only_their_own_keys_of_a_protocol(recorded, tmp_path):
    text = exports.PROTOCOL + "[[plan]]\ngantry = [0]\nfractions = 9\n"
    (tmp_path / "goals.toml").write_text(text)
    _, protocol = recorded(
        exports.workspace((0,)),
        "'Protocol', 'goals.toml', 'Settings', struct('fractions', 12, 'robustness', struct(), "
        "'delivery', struct('min_spot_protons', 1e7))",
    )
    changed = {"fractions": 12, "robustness": {}, "delivery": {"min_spot_protons": 1e7}}
    assert protocol == tomllib.loads(text) | changed


def test_bad_input_is_an_error_with_the_tools_message(phantom, tmp_path, octave):
    done, _ = octave(
        phantom, exports.protocol(tmp_path, exports.PROTOCOL.replace("Core", "Kore")), ""
    )
    assert done.returncode
    assert 'Did you mean "Core"?' in done.stderr


def test_a_missed_goal_is_a_warning(phantom, tmp_path, octave):
    protocol = exports.protocol(tmp_path, exports.PROTOCOL.replace('"Core"', '"Body"'))
    done, _ = octave(phantom, protocol, "exit(7 * ~r.multiImpt.goalsMet)")
    assert done.returncode == 7
    assert "warning: 1 of 5 goals missed" in done.stderr
