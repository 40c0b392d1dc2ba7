"""Threads for work that releases the interpreter lock."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Beyond a few threads the work is bound by memory, and each thread holds buffers of its own.
WORKERS = min(6, os.cpu_count() or 1)


def thread_map(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """`map` in order. After an error or Ctrl-C, the items not yet started are dropped."""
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
