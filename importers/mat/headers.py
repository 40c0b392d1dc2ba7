"""Small arrays of doubles, read straight from their HDF5 object headers.

A full-size `stf` has 140,000 of them, and the HDF5 library takes several times as long over each.
Only the form that MATLAB writes is known here: a version 1 header with a version 3 layout.
"""

import math
import struct

import numpy as np

from dicom_bridge.arrays import Floats
from importers.mat.disk import NamedSource

_READ_BYTES = 512
_SMALL_BYTES = 1 << 16
_SPACE, _TYPE, _EXTERNAL, _LAYOUT = 1, 3, 7, 8
_COMPACT, _CONTIGUOUS = b"\3\0", b"\3\1"
# Little-endian IEEE floating point of 64 bits, as a datatype message
_DOUBLE = bytes.fromhex("11203f00 08000000 00004000 340b0034 ff030000")
_PREFIX, _MESSAGE = struct.Struct("<B7xI4x"), struct.Struct("<HHB3x")
_IS_SHARED = 2


def small_doubles(source: NamedSource, base: int, address: int) -> Floats | None:
    """The array at `address`, in MATLAB's shape; None if it is anything else. Addresses count
    from `base`."""
    raw = source.read(base + address, _READ_BYTES)
    version, size = _PREFIX.unpack_from(raw)
    place, end = _PREFIX.size, min(len(raw), _PREFIX.size + size)
    shape, is_double = (), False
    while version == 1 and place + _MESSAGE.size <= end:
        kind, size, flags = _MESSAGE.unpack_from(raw, place)
        start, place = place + _MESSAGE.size, place + _MESSAGE.size + size
        if flags & _IS_SHARED or kind == _EXTERNAL:
            break
        if kind == _SPACE and raw[start] == 1:
            shape = struct.unpack_from(f"<{raw[start + 1]}Q", raw, start + 8)
        elif kind == _TYPE:
            is_double = raw.startswith(_DOUBLE, start)
        elif kind == _LAYOUT and is_double and len(shape) > 1:
            if raw.startswith(_COMPACT, start):
                (size,), offset = struct.unpack_from("<H", raw, start + 2), address + start + 4
            elif raw.startswith(_CONTIGUOUS, start):
                offset, size = struct.unpack_from("<QQ", raw, start + 2)
            else:
                break
            if not 0 < size == 8 * math.prod(shape) <= _SMALL_BYTES or offset >> 62:
                break
            return np.ndarray(shape[::-1], "<f8", source.read(base + offset, size), order="F")
    return None
