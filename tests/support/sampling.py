"""Cubic interpolation written a second way: as Keys's convolution, one axis at a time."""

import numpy as np


def keys(distance):
    d = np.abs(distance)
    near, far = 1.5 * d**3 - 2.5 * d**2 + 1, -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2
    return np.where(d <= 1, near, np.where(d < 2, far, 0))


def resampled(volume, axes, new_axes):
    """Beyond its outer voxels the volume repeats them."""
    volume = np.pad(volume, 2, mode="edge")
    for number, (old, new) in enumerate(zip(axes, new_axes, strict=True)):
        places = np.clip((new - old[0]) / (old[1] - old[0]), 0, len(old) - 1)
        weights = keys(places[:, None] - np.arange(-2, len(old) + 2))
        volume = np.moveaxis(np.tensordot(weights, volume, (1, number)), 0, number)
    return np.maximum(volume, 0)


def d95(values):
    return np.sort(values)[::-1][int(np.ceil(0.95 * len(values))) - 1]
