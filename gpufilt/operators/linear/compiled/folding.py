"""Shortens taps that are much longer than the image.

Far taps then meet the same pixels as near ones, so they can be added to those.
"""

from functools import lru_cache

import numpy as np

from ....backends.compiled.tiles import TileLimits
from ....core.image import Source
from ....core.masks import SeparableMask, Weights
from .wide_layout import cost_of_taps

_WORTHWHILE = 0.75  # of the cost without folding


def folded(limits: TileLimits, source: Source, mask: SeparableMask) -> SeparableMask:
    """Return a cheaper mask that gives the same sums over this image, or else the mask itself."""
    sizes = source.pixels.shape[-len(mask.shape) :]
    return _folded(limits, source.work_dtype.itemsize, sizes, source.border.mode, mask)


@lru_cache(maxsize=64)
def _folded(
    limits: TileLimits, itemsize: int, sizes: tuple[int, ...], mode: str, mask: SeparableMask
) -> SeparableMask:
    lines = list(mask.taps)
    for axis, (taps, size) in enumerate(zip(mask.taps, sizes, strict=True)):
        if len(taps) <= size:
            continue
        short = _fold(taps, size, mode)
        if len(short) < _WORTHWHILE * cost_of_taps(limits, itemsize, taps, size):
            short[len(short) // 2] -= short.sum() * mask.zero_sums[axis]  # rounding has spoilt it
            lines[axis] = short
    return mask if tuple(map(len, lines)) == mask.shape else SeparableMask(lines)


def _fold(taps: Weights, size: int, mode: str) -> Weights:
    offsets = np.arange(len(taps)) - len(taps) // 2
    if mode in ("nearest", "constant"):
        reach = size - (mode == "nearest")
        count, places = 2 * reach + 1, np.clip(offsets, -reach, reach) + reach
    else:
        count = {"reflect": 2 * size, "mirror": max(2 * size - 2, 1), "wrap": size}[mode]
        places = (offsets + count // 2) % count
    return np.asarray(np.bincount(places, taps, count), float)
