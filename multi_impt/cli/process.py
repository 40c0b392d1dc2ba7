"""Settings of the whole process that suit one command. The API leaves these to its caller."""

import atexit
import ctypes
import gc
import os
import platform

# glibc's numbers for these settings, and the bytes that they get
_MALLOC_SETTINGS = {
    -3: 32 << 20,  # M_MMAP_THRESHOLD: a smaller array comes from the heap
    -1: 128 << 20,  # M_TRIM_THRESHOLD: so much of the heap may lie free
}
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_BLAS_SPIN = "12"  # an idle thread of OpenBLAS spins for 2 to this power of the processor's cycles


def tune_memory() -> None:
    """By default, the pages of a large temporary array go back to the system and are cleared again
    for the next one. And the garbage collector keeps walking through all that was imported, also
    when the process ends. Together these take a sixth of a short run."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    if platform.libc_ver()[0] == "glibc":
        for setting, size in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, size)


def let_idle_threads_sleep() -> None:
    """By default, OpenBLAS's threads spin for long after each product, which takes a tenth of a
    short run's processor time. It reads this setting when NumPy is first imported."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _BLAS_SPIN)
