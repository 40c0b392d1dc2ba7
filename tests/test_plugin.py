"""The matRad plugin, under Octave."""

import os
import shutil
import sys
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
    assert answer["r"]["multiImpt"]["goalsMet"]
    assert answer["r"]["multiImpt"]["schedule"].tolist() == [1, 2] * 7 + [1]
    assert (work / "my plans" / "report.html").exists()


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
    assert "warning: 1 of 4 goals missed" in done.stderr
