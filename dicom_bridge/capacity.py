"""The largest inputs accepted. Readers check declared sizes here before they allocate."""

from dicom_bridge.errors import InputError

MAX_AXIS = 4096
MAX_CT_VOXELS = 600_000_000
MAX_DOSE_VOXELS = 150_000_000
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
