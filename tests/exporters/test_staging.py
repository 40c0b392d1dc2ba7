"""OUT appears whole or not at all."""

import errno
import signal
import subprocess
import sys

import pytest

from exporters import plan_set
from tests.support import exports
from tests.support.outside import run

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


@pytest.fixture
def export(tmp_path_factory):
    return exports.save(tmp_path_factory.mktemp("input") / "a.mat", exports.weighted())


@pytest.fixture
def existing(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "earlier.txt").write_text("kept")
    return tmp_path / "out"


def listing(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


def test_an_existing_folder_is_replaced_only_by_force(export, existing, cli):
    status, _, errors = cli("convert", export, "-o", existing)
    assert (status, listing(existing)) == (2, ["earlier.txt"])
    assert "--force" in errors
    assert cli("convert", export, "-o", existing, "--force")[0] == 0
    assert "earlier.txt" not in listing(existing)
    assert [path.name for path in existing.parent.iterdir()] == ["out"]


def test_force_never_deletes_an_input_or_the_working_folder(export, existing, cli, monkeypatch):
    assert "would delete the input" in cli("convert", export, "-o", export.parent, "--force")[2]
    monkeypatch.chdir(existing)
    assert "working" in cli("convert", export, "-o", "..", "--force")[2]
    assert export.exists()
    assert listing(existing) == ["earlier.txt"]


@pytest.mark.parametrize(
    ("failure", "status", "words"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), 2, "No space left"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
@pytest.mark.parametrize("name", ["out", "new/deep/out"])
def test_a_failure_while_writing_leaves_nothing(
    export, existing, cli, monkeypatch, failure, status, words, name
):
    def fail(*arguments):
        raise failure

    monkeypatch.setattr(plan_set, "write_result", fail)
    outcome = cli("convert", export, "-o", existing.parent / name, "--force")
    assert outcome[0] == status
    assert words in outcome[2]
    assert listing(existing.parent) == ["out", "out/earlier.txt"]


@posix_only
@pytest.mark.parametrize("blocks", [4, 20, 60])
def test_a_write_that_the_system_refuses_leaves_nothing(export, existing, blocks):
    script = f'ulimit -f {blocks}; exec "$0" -m multi_impt convert "$1" -o "$2" --force'
    done = run("sh", "-c", script, sys.executable, export, existing, check=False)
    assert done.returncode == 2
    assert "could not be written: File too large" in done.stderr
    assert "Traceback" not in done.stderr
    assert listing(existing.parent) == ["out", "out/earlier.txt"]


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_real_interrupt_leaves_nothing(existing, number):
    command = [sys.executable, "-m", "multi_impt", "demo", "-o", existing, "--force"]

    def heed_interrupts():  # a test run in the background inherits them ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_interrupts
    ) as process:
        next(line for line in process.stderr if "iteration" in line)
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert listing(existing.parent) == ["out", "out/earlier.txt"]
