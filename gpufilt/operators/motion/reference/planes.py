"""Reads, filters and writes the planes that the references of motion work on."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....backends.reference.pixels import Values, encode
from ....core.image import Target
from ....core.masks import Weights

Indices = NDArray[np.int64]


def correlate(values: Values, *masks: Weights) -> Values:
    """Correlate along the last axes, wherever the masks fit. Each is symmetric or antisymmetric.

    Taps are taken in pairs, so that a derivative is exactly 0 where nothing changes.
    """
    for axis, taps in enumerate(masks, start=-len(masks)):
        windows = np.lib.stride_tricks.sliding_window_view(values, len(taps), axis)
        radius, pair = len(taps) // 2, np.add if np.allclose(taps, taps[::-1]) else np.subtract
        values = float(taps[radius]) * windows[..., radius]
        for k in range(1, radius + 1):
            both = pair(windows[..., radius + k], windows[..., radius - k])
            values += float(taps[radius + k]) * both
    return values


def encode_all(images: Sequence[Values], targets: Sequence[Target]) -> None:
    for image, target in zip(images, targets, strict=True):
        encode(image, target)


def sum_in_window(values: Values, taps: Weights) -> Values:
    return correlate(pad(values, len(taps) // 2, 0), taps, taps)


def pad(values: Values, halo: int, fill: float) -> Values:
    return np.pad(values, [(0, 0)] * (values.ndim - 2) + [(halo, halo)] * 2, constant_values=fill)


def read_at(image: Values, y: Indices, x: Indices) -> Values:
    """Return each plane's pixels at positions of its own, or NaN beyond its edges."""
    *batch, height, width = image.shape
    flat = (y.clip(-1, height) + 1) * (width + 2) + x.clip(-1, width) + 1
    planes = pad(image, 1, np.nan).reshape(*batch, -1)
    return np.take_along_axis(planes, flat.reshape(*batch, -1), -1).reshape(flat.shape)
