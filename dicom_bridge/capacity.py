"""The largest inputs accepted. Readers check declared sizes here before they allocate."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from dicom_bridge.errors import InputError

MAX_AXIS = 4096
MAX_CT_VOXELS = 600_000_000
MAX_DOSE_VOXELS = 150_000_000
MAX_COMPUTED_VOXELS = 64_000_000  # of a dose grid that has no matrix
MAX_SPOTS = 5_000_000
MAX_FRACTIONS = 1000


def check_size(what: str, declared: float, largest: int) -> None:
    if not declared <= largest:
        raise InputError(f"{what}: {declared:,.0f} declared, above the limit of {largest:,}.")


def check_shape(what: str, shape: tuple[int, ...], largest: int) -> None:
    voxels = 1
    for length in shape:
        check_size(f"{what}, voxels along one axis", length, MAX_AXIS)
        voxels *= length
    check_size(f"{what}, voxels", voxels, largest)


def usable_memory_bytes() -> float:
    """The machine's memory, or less if a container or a limit on the process allows less."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for name in "memory.max", "memory/memory.limit_in_bytes":
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)
