"""The table that turns CT numbers into stopping powers relative to water."""

import numpy as np
from numpy.typing import NDArray

from dicom_bridge.arrays import Floats

HuTable = tuple[tuple[float, float], ...]  # rows of HU and stopping power, ascending in HU

# matRad's and pyRadPlan's default
DEFAULT_HU_TABLE: HuTable = (
    *((-999, 0.001), (-90, 0.95), (-45, 0.99), (0, 1.0)),
    *((100, 1.095), (350, 1.199), (3000, 2.505)),
)
HIGHEST_STOPPING_POWER = 25.0  # above any metal's
_MOST_FOR_AIR = 0.03
_LARGEST_DIP = 0.03  # a stoichiometric table may fall by a little between two kinds of tissue


def stopping_powers(hu: NDArray[np.int16], table: HuTable) -> Floats:
    """Interpolate the table at each CT number. Beyond its ends, their values hold."""
    every_hu = np.arange(1 << 16, dtype=np.uint16).view(np.int16)
    return np.interp(every_hu, *np.transpose(table)).astype(np.float32)[hu.view(np.uint16)]


def table_fault(table: HuTable) -> str | None:
    """Say why a table cannot be a scanner's, in words that continue "a hu_table that"."""
    if len(table) < 2 or not np.isfinite(table).all():
        return "has fewer than two rows of numbers"
    hu, power = np.transpose(table)
    if (np.diff(hu) <= 0).any():
        return "does not ascend in its first column, which is HU"
    air, water = np.interp([-1000, 0], hu, power)
    if power.min() < 0 or power.max() > HIGHEST_STOPPING_POWER or not 0.8 < water < 1.2:
        return (
            f"gives water (0 HU) {water:.3g}, and ranges from {power.min():g} to {power.max():g}. "
            "Stopping powers are relative to water's"
        )
    if air > _MOST_FOR_AIR:
        return f"gives air (-1000 HU) a stopping power of {air:.3g}. Add the row [-1000, 0.001]"
    if (dips := np.flatnonzero(np.maximum.accumulate(power) - power > _LARGEST_DIP)).size:
        peak, dip = power[: dips[0]].argmax(), dips[0]
        return (
            f"falls from {power[peak]:g} at {hu[peak]:g} HU to {power[dip]:g} at {hu[dip]:g} HU. "
            "Stopping power rises with HU, so check those rows"
        )
    return None
