"""The matRad plugin, under Octave."""

import os
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from importers.protocol.text import protocol_text
from tests.support import exports
from tests.support.outside import ROOT, program, run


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
        'cp "$2" .\ncp -r "${2%/*}" kept\necho "${2%/*}" > place\nexit 9\n'
    )
    program.chmod(0o700)

    def call(content, options):
        exports.save(tmp_path / "case.mat", content)
        code = "matRad_multiImptOptimization(ct, cst, stf, pln, dij, 'Command', './recorder', "
        arguments = "--path", ROOT / "matlab", "--eval", f"load case.mat; {code}{options})"
        done = run("octave-cli", *arguments, cwd=tmp_path, check=False)
        assert "failed with status 9" in done.stderr
        settings, place = tmp_path / "kept" / "settings.toml", (tmp_path / "place").read_text()
        settings.write_text(settings.read_text().replace(place.strip(), str(settings.parent)))
        return tmp_path / "export.mat", protocol_text(settings).tables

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
    assert [exported.scenario.shift_mm for exported in case.scenarios] == [(-3, 0, 0)]
    assert case.scenarios[0].let_influence
    assert (protocol["beam_choice"], protocol["robustness"]) == ("optimise", {"optimise": False})
    assert (protocol["biology"]["alpha_beta"], protocol["biology"]["rbe_model"]) == (
        2.5,
        "wedenberg",
    )
    assert (protocol["fractions"], protocol["target"][0]["dose_per_fraction"]) == (6, 3)
    assert protocol["limit"][0]["structure"] == "Core"
    assert "plan" not in protocol


@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: text.replace("fractions", "Fractions", 1).replace("\n", "\r").encode("utf-16"),
        lambda text: (
            "Delivery = { Min-Spot-Protons = 5e6 }  # \u4e2d\n"
            + text.replace("[delivery]\nmin_spot_protons = 5e6", "")
        ).encode("gbk"),
    ],
)
def test_settings_change_only_their_own_keys_of_a_protocol(recorded, tmp_path, saved):
    text = exports.PROTOCOL + "[[plan]]\ngantry = [0]\nfractions = 9\n"
    (tmp_path / "goals.toml").write_bytes(saved(text))
    _, protocol = recorded(
        exports.workspace((0,)),
        "'Protocol', 'goals.toml', 'Settings', struct('fractions', 12, 'robustness', struct(), "
        "'delivery', struct('min_spot_protons', 1e7))",
    )
    changed = {"fractions": 12, "robustness": {}, "delivery": {"min_spot_protons": 1e7}}
    assert protocol == tomllib.loads(text) | changed


def test_the_plugin_works_where_the_shell_is_tcsh(tmp_path):
    """MATLAB's `system` starts the user's shell, and Octave's always sh."""
    work = tmp_path / "it's !here"
    work.mkdir()
    (work / "tool").symlink_to(Path(sys.executable).with_name("multi-impt"))
    (work / "system.m").write_text(
        "function [status, printed] = system(command)\n  setenv('COMMAND', command);\n"
        f"  [status, printed] = builtin('system', '{program('tcsh')} -f -c \"$COMMAND\"');\nend\n"
    )
    exports.save(work / "case.mat", exports.workspace((0,)))
    code = (
        "load case.mat; matRad_multiImptOptimization(ct, cst, stf, pln, dij, "
        "'Command', fullfile(pwd, 'tool'), 'Settings', struct('fraktions', 3))"
    )
    arguments = "--path", ROOT / "matlab", "--eval", code
    environment = os.environ | {"TMPDIR": str(work)}
    done = run("octave-cli", *arguments, cwd=work, env=environment, check=False)
    assert "# A multi-impt protocol" in done.stdout
    assert 'Did you mean "fractions"?' in done.stderr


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
