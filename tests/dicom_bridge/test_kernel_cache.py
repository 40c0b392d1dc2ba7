"""A cached kernel is compiled again when anything that went into it has changed."""

import sys

from tests.support.outside import run

CALLER = """
import callee
from dicom_bridge.compiled import kernel

@kernel
def outer(x):
    return callee.inner(x) + callee.OFFSET

print(outer(10), sum(outer.stats.cache_hits.values()))
"""
CALLEE = """
from dicom_bridge.compiled import kernel

OFFSET = {}

@kernel
def inner(x):
    return {} * x
"""


def test_a_change_in_another_file_is_never_run_stale(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    printed = []
    for offset, factor in (1, 2), (1, 2), (1, 3), (5, 3):
        (tmp_path / "callee.py").write_text(CALLEE.format(offset, factor))
        printed.append(run(sys.executable, "-B", tmp_path / "caller.py").stdout.split())
    assert printed == [["21", "0"], ["21", "1"], ["31", "0"], ["35", "0"]]
