"""Installed outside the checkout, with only the declared dependencies, the demo runs."""

import json
import sys

import pytest

from tests.support.outside import ROOT, program, run, unavailable


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    return folder / ("Scripts" if sys.platform == "win32" else "bin")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs(programs, tmp_path, source):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        program("git")
        if not (ROOT / ".git").exists():
            unavailable("a git checkout")
        requirement = f"git+{ROOT.as_uri()}"
    run(programs / "pip", "uninstall", "--yes", "multi-impt")
    run(programs / "pip", "install", "--no-compile", requirement)
    done = run(programs / "multi-impt", "demo", "-o", "out", cwd=tmp_path)
    assert "For demonstration only" in done.stdout
    assert len(json.loads((tmp_path / "out" / "summary.json").read_text())["plans"]) == 6
    run(programs / "multi-impt", "validate", "out", "--against", "out/input", cwd=tmp_path)
    refusal = run(
        programs / "multi-impt", "send", "out", "--to", "A@127.0.0.1:1", cwd=tmp_path, check=False
    )
    assert "[send] extra" in refusal.stderr
