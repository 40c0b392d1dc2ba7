"""Checking a MAT v5 array's elements before SciPy reads them.

SciPy's compiled reader trusts their types and sizes, and a wrong one can crash the process. The
check takes the same steps through the bytes as that reader does.
"""

import numpy as np

from dicom_bridge.arrays import Indices
from dicom_bridge.compiled import inlined, kernel

MATRIX = 14
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
COMPLEX = 0x800
# The bytes of one value, by the element's type; 0 where the type holds no values
_WIDTHS = (0, 1, 1, 2, 2, 4, 4, 4, 0, 8, 0, 0, 8, 8, 0, 0, 1, 2, 4)
_DEEPEST = 100
_MOST_AXES = 32
_MOST_WITHOUT_DATA = 1 << 20  # blank characters, or structs without fields


@inlined
def _element(words: Indices, at: int) -> tuple[int, int, int, int]:
    """Its values' width, its byte count, where its data starts, and where the next element does.
    After a fault, that is past the end."""
    beyond = len(words) + 1
    if at + 2 > len(words):
        return 1, 0, 0, beyond
    kind, size, start = int(np.int64(words[at])), int(np.int64(words[at + 1])), at + 2
    end = start + (size + 7) // 8 * 2
    if kind >> 16:  # the data is packed into the tag
        kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 1, at + 2
    if kind >= len(_WIDTHS) or not _WIDTHS[kind] or size > 4 * (min(end, len(words)) - start):
        return 1, 0, 0, beyond
    return _WIDTHS[kind], size, start, end


@inlined
def _array(words: Indices, at: int) -> tuple[int, int]:
    """Where an array's own elements end, and how many arrays it holds; -1 after a fault."""
    if at + 2 > len(words) or words[at] != MATRIX:
        return at, -1
    if not words[at + 1]:
        return at + 2, 0
    if at + 6 > len(words):
        return at, -1
    kind, parts = words[at + 4] & 0xFF, 2 if words[at + 4] & COMPLEX else 1
    width, size, start, at = _element(words, at + 6)
    count = 1.0
    if kind != OPAQUE:
        if width != 4 or size % 4 or not 2 <= size // 4 <= _MOST_AXES:
            return at, -1
        for axis in range(size // 4):
            count *= words[start + axis] if words[start + axis] < 1 << 31 else np.nan
    for _ in range(2 if kind in (OBJECT, OPAQUE) else 1):  # its name, and its class's
        at = _element(words, at)[3]

    held, is_sound = 0.0, count >= 0
    if kind == CELL:
        held = count
    elif kind in (FUNCTION, OPAQUE):
        held = 1.0
    elif kind in (STRUCT, OBJECT):
        _, size, start, at = _element(words, at)
        name_length = int(np.int64(words[start])) if size == 4 else 0
        _, size, _, at = _element(words, at)
        held = count * (size // max(name_length, 1))
        is_sound &= size % max(name_length, 1) == 0 and (name_length > 0 or size == 0)
        is_sound &= size > 0 or count <= _MOST_WITHOUT_DATA
    elif kind == CHAR:
        _, size, _, at = _element(words, at)
        is_sound &= count <= (size or _MOST_WITHOUT_DATA)
    elif kind == SPARSE:
        for _ in range(2 + parts):
            at = _element(words, at)[3]
    else:
        is_sound &= SPARSE < kind < FUNCTION
        for _ in range(parts):
            width, size, _, at = _element(words, at)
            is_sound &= size == count * width
    return at, int(held) if is_sound and 2 * held <= len(words) - at else -1


@kernel
def _is_sound(words: Indices, unread: Indices) -> bool:
    """`unread` has room for the number of arrays that are left at each depth."""
    at, depth, unread[0] = 0, 0, 1
    while depth >= 0:
        if not unread[depth]:
            depth -= 1
            continue
        unread[depth] -= 1
        at, held = _array(words, at)
        depth += 1
        if held < 0 or depth == len(unread):
            return False
        unread[depth] = held
    return True


def check_array(element: bytes | memoryview, order: str) -> None:
    """`element` is an array with its tag, padded to a multiple of eight bytes."""
    words = np.frombuffer(element, order + "u4").astype(np.uint32, copy=False)
    if not _is_sound(words, np.zeros(_DEEPEST, np.int64)):
        raise ValueError("an array's elements do not fit its type and size")
