"""The pixels that a scanner fills in outside its field of view."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from scipy import ndimage

from dicom_bridge.arrays import Mask

PADDING_HU = -3024
_AIR_HU = -1100, -900
_DENSEST_TISSUE_HU = 2000
_SMALLEST_FIELD_OF_VIEW = 0.25  # as a share of the image


def _stated_value(dataset: Dataset, keyword: str) -> int | None:
    """As the pixels would hold it. Writers often give it the other sign convention."""
    value = dataset.get(keyword)
    if isinstance(value, bytes) and value:
        is_little = dataset.file_meta.TransferSyntaxUID.is_little_endian
        value = int.from_bytes(value, "little" if is_little else "big")
    if not isinstance(value, int):
        return None
    levels = 1 << int(dataset.BitsStored)
    lowest = -levels // 2 if dataset.PixelRepresentation else 0
    return (value - lowest) % levels + lowest


def has_padding_value(dataset: Dataset, stored: NDArray[Any]) -> Mask:
    """Which of a slice's stored pixels have its PixelPaddingValue, or lie in the stated range."""
    value = _stated_value(dataset, "PixelPaddingValue")
    if value is None:
        return np.zeros(stored.shape, bool)
    limit = _stated_value(dataset, "PixelPaddingRangeLimit")
    low, high = sorted((value, value if limit is None else limit))
    return (low <= stored) & (stored <= high)


def _joined_to_edge(mask: Mask) -> Mask:
    labels, _ = ndimage.label(np.pad(mask, 1, constant_values=True))
    return np.asarray(labels[1:-1, 1:-1] == labels[0, 0])


def _in_sight_of_edges(mask: Mask) -> Mask:
    """The pixels that a run of the mask joins to an edge, both along a row and along a column.
    That holds for all pixels outside a circle, and not for tissue that touches it."""
    in_sight = mask.copy()
    for axis in 0, 1:
        from_start = np.logical_and.accumulate(mask, axis)
        from_end = np.flip(np.logical_and.accumulate(np.flip(mask, axis), axis), axis)
        in_sight &= from_start | from_end
    return in_sight


def _surrounds_field_of_view(mask: Mask) -> bool:
    corners = mask[[0, 0, -1, -1], [0, -1, 0, -1]]
    return bool(corners.all() and 1 - mask.mean() >= _SMALLEST_FIELD_OF_VIEW)


def mark_padding(hu: NDArray[np.int16], has_value: Mask) -> None:
    """Set a CT's padding to `PADDING_HU`, in place. Both volumes are [slice, row, column].

    Padding that reads as air stays as it is, and so does whatever the image encloses. A value that
    tissue can have is padding only where it frames a field of view: a phantom may fill its image.
    """
    like_tissue: dict[int, Mask] = {}
    for k in np.flatnonzero(has_value.any(axis=(1, 2))).tolist():
        image = hu[k]
        is_air = (_AIR_HU[0] <= image) & (image <= _AIR_HU[1])
        if not (has_value[k] & ~is_air).any():
            continue
        is_tissue = (_AIR_HU[1] < image) & (image <= _DENSEST_TISSUE_HU)
        if (has_value[k] & is_tissue).any():
            like_tissue[k] = _in_sight_of_edges(has_value[k]) & ~is_air
        image[_joined_to_edge(has_value[k]) & ~is_air & ~is_tissue] = PADDING_HU
    if any(map(_surrounds_field_of_view, like_tissue.values())):
        for k, padding in like_tissue.items():
            hu[k][padding] = PADDING_HU
