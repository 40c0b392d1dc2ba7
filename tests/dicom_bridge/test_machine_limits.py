"""The processors that may be used, and a cache of compiled code that has gone bad."""

import errno
import os
import runpy

import numba
import pytest

from dicom_bridge.parallel import usable_processors

V1 = {"proc/self/cgroup": "3:cpu,cpuacct:/job", "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": "100"}


@pytest.mark.parametrize(
    ("files", "threads", "expected"),
    [
        ({}, "", 8),
        ({}, "3,1", 3),
        ({}, "0", 8),
        ({"sys/fs/cgroup/cpu.max": "max 100000"}, "many", 8),
        ({"sys/fs/cgroup/cpu.max": "150000 100000"}, "4", 2),
        ({"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/cpu.max": "400 100"}, "", 4),
        (V1 | {"sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "50"}, "", 1),
        (V1 | {"sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "-1"}, "", 8),
    ],
)
def test_the_tightest_limit_on_processors_holds(tmp_path, monkeypatch, files, threads, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_processors(tmp_path) == expected


@pytest.fixture
def is_cached(tmp_path, monkeypatch):
    """Defines a kernel anew and runs it. Returns whether its code came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "doubling.py"
    source.write_text(
        "from dicom_bridge.compiled import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    )

    def run():
        double = runpy.run_path(str(source), run_name=__name__)["double"]
        assert double(21) == 42
        return bool(double.stats.cache_hits)

    return run


def flipped(raw):
    return raw[:500] + bytes([raw[500] ^ 1]) + raw[501:]


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        ("nbi", lambda raw: b""),
        ("nbi", lambda raw: raw[:40]),
        ("nbc", bytes.lower),
        ("nbc", flipped),
    ],
)
def test_a_damaged_cache_is_replaced(tmp_path, is_cached, ending, damage):
    assert [is_cached(), is_cached()] == [False, True]
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]


def test_a_full_cache_is_done_without(is_cached, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [is_cached(), is_cached()] == [False, False]
