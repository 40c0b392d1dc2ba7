"""The command's settings of its process, which would outlast a test in this one."""

import subprocess
import sys

# Handlers run in reverse order, so this one sees what the command's have done.
REPORT_AT_EXIT = """
import atexit, gc
import multi_impt
atexit.register(lambda: print(gc.get_threshold()[0], gc.get_freeze_count() > frozen))
frozen = gc.get_freeze_count()
print(gc.get_threshold()[0])
"""


def thresholds_and_whether_frozen(code):
    command = [sys.executable, "-c", REPORT_AT_EXIT + code]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    before, after, is_frozen = printed.split()
    return int(before), int(after), is_frozen == "True"


def test_the_command_collects_garbage_rarely_and_not_at_its_end():
    code = "from multi_impt.cli import main; main(['inspect', 'absent.mat'])"
    before, after, is_frozen = thresholds_and_whether_frozen(code)
    assert after > 10 * before
    assert is_frozen


def test_the_api_leaves_the_process_as_it_is():
    before, after, is_frozen = thresholds_and_whether_frozen("multi_impt.plan")
    assert after == before
    assert not is_frozen


def test_the_command_can_still_set_how_long_blas_spins():
    """The setting comes too late once NumPy is loaded."""
    code = """
import os, sys
os.environ.pop("OPENBLAS_THREAD_TIMEOUT", None)
from multi_impt.cli import main
print("numpy" in sys.modules)
main(["inspect", "absent.mat"])
print("OPENBLAS_THREAD_TIMEOUT" in os.environ)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["False", "True"]
