"""Installed outside the checkout, with only the declared dependencies, the tutorial runs."""

import json
import os
import re
import sys

import pytest

from tests.support.outside import ROOT, program, run, unavailable


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    return folder / ("Scripts" if sys.platform == "win32" else "bin")


def install(programs, requirement):
    run(programs / "pip", "uninstall", "--yes", "multi-impt")
    run(programs / "pip", "install", "--no-compile", requirement)


def test_git_gives_a_working_command(programs, tmp_path):
    program("git")
    if not (ROOT / ".git").exists():
        unavailable("a git checkout")
    install(programs, f"git+{ROOT.as_uri()}")
    stored, command = ROOT / "tests" / "released" / "format-1", programs / "multi-impt"
    run(
        command,
        "convert",
        stored / "export.mat",
        stored / "out" / "result.mat",
        "-o",
        tmp_path / "out",
    )
    refusal = run(command, "send", tmp_path / "out", "--to", "A@127.0.0.1:1", check=False)
    assert "[send] extra" in refusal.stderr


def test_the_tutorial_and_the_notebook_run_from_a_wheel(programs, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path / "dist", ROOT)
    install(programs, f"{next((tmp_path / 'dist').glob('*.whl'))}[plot]")
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    (tmp_path / "goals.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.S))
    settings = os.environ | {"PATH": f"{programs}:{os.environ['PATH']}", "MPLBACKEND": "Agg"}
    printed = run("sh", "-ec", script, cwd=tmp_path, env=settings).stdout
    for quoted in re.findall(r"```text\n(.*?)```", page, re.S):
        assert quoted.splitlines()[-1] in printed
    assert len(json.loads((tmp_path / "demo" / "summary.json").read_text())["plans"]) == 6
    assert json.loads((tmp_path / "check" / "summary.json").read_text())["kind"] == "verification"

    cells = json.loads((ROOT / "examples" / "two_protocols.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    code += "\nassert spared.goals_met and len(dvh.lines) == 6"
    code += "\nassert spared.structures[1].mean_bed < 0.8 * plain.structures[1].mean_bed"
    run(programs / "python", "-c", code, cwd=tmp_path, env=settings)
