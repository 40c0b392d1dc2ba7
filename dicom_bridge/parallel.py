"""Threads for work that releases the interpreter lock."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache
from itertools import product
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Argument = TypeVar("Argument")
Returned = TypeVar("Returned")


def _cgroup_quotas(root: Path) -> Iterator[float]:
    """In processors: those of the process's control groups, and of their ancestors."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                groups |= {group, *group.parents}
    versions = {"": ["cpu.max"], "cpu": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}
    for group, (mount, files) in product(groups, versions.items()):
        folder = root / "sys/fs/cgroup" / mount / group
        with suppress(OSError, ValueError):  # without a limit, the quota is "max" or -1
            quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
            if quota > 0 and period > 0:
                yield quota / period


def usable_processors(root: Path = Path("/")) -> int:
    """The least of what CPU affinity, control groups and OMP_NUM_THREADS allow."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    limits += map(math.ceil, _cgroup_quotas(root))
    with suppress(ValueError):
        limits.append(int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]))
    return min(limit for limit in limits if limit > 0)


# Beyond a few threads the work is bound by memory, and each thread holds buffers of its own.
WORKERS = min(6, usable_processors())


def thread_map(
    function: Callable[[Argument], Returned], items: Iterable[Argument]
) -> list[Returned]:
    """`map` in order. After an error or Ctrl-C, the items not yet started are dropped."""
    if WORKERS == 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(WORKERS)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (kernels use its BLAS, which must be loaded to be found)

    return ThreadpoolController()


def blas_on_one_thread() -> AbstractContextManager[object]:
    """For products that run side by side. It also makes their rounding the same on any number
    of cores."""
    return _controller().limit(limits=1, user_api="blas")
