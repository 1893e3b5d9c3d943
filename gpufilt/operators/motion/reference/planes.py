"""Filters and writes the planes that the references of motion work on."""

from collections.abc import Sequence

import numpy as np

from ....backends.reference.pixels import Values, encode
from ....core.image import Target
from ....core.masks import Weights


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
