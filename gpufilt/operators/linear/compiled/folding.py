"""Shortens masks that are larger than the image, so that their cost follows its size.

Far taps then meet the same pixels as near ones, so they can be added to those.
"""

import math
from functools import lru_cache
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from ....backends.compiled.tiles import TileLimits
from ....backends.fft import period_of
from ....core.image import Source
from ....core.masks import DenseMask, SeparableMask, Weights
from .wide_layout import cost_of_taps

_WORTHWHILE = 0.75  # of the cost without folding
_MAX_FOLDS_PER_MASK = 8

_dense_folds: "WeakKeyDictionary[DenseMask, dict[object, DenseMask]]" = WeakKeyDictionary()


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
        short = _fold(taps, (_distinct_taps(size, mode),), mode)
        if len(short) < _WORTHWHILE * cost_of_taps(limits, itemsize, taps, size):
            short[len(short) // 2] -= short.sum() * mask.zero_sums[axis]  # rounding has spoilt it
            lines[axis] = short
    return mask if tuple(map(len, lines)) == mask.shape else SeparableMask(lines)


def folded_dense(mask: DenseMask, source: Source) -> DenseMask:
    """Return the smallest mask that gives the same results over the last axes of this source."""
    mode, sizes = source.border.mode, source.pixels.shape[-len(mask.shape) :]
    pairs = zip(mask.shape, sizes, strict=True)
    shape = tuple(min(taps, _distinct_taps(size, mode)) for taps, size in pairs)
    if shape == mask.shape:
        return mask
    known = _dense_folds.setdefault(mask, {})
    if (result := known.get((shape, mode))) is None:
        if len(known) >= _MAX_FOLDS_PER_MASK:
            known.clear()
        result = known[shape, mode] = _FoldedMask(mask, shape, mode)
    return result


class _FoldedMask(DenseMask):
    """Weights that cancel still count towards the mean at a hole, so magnitudes fold apart."""

    def __init__(self, mask: DenseMask, shape: tuple[int, ...], mode: str) -> None:
        super().__init__(_fold(mask.weights, shape, mode))
        self.total, self.keeps_sign, self.averages = mask.total, mask.keeps_sign, mask.averages
        if not mask.keeps_sign:
            self.magnitudes = _fold(mask.magnitudes, shape, mode)


def _distinct_taps(size: int, mode: str) -> int:
    """Return how many taps along an axis can each meet pixels of their own."""
    return period_of(mode, size) or (2 * size - 1 if mode == "nearest" else 2 * size + 1)


def _fold(weights: Weights, shape: tuple[int, ...], mode: str) -> Weights:
    """Add each weight to the one in a mask of this shape that meets the same pixels."""
    lines = [np.arange(a) - a // 2 + b // 2 for a, b in zip(weights.shape, shape, strict=True)]
    beyond: Literal["clip", "wrap"] = "clip" if mode in ("nearest", "constant") else "wrap"
    places = np.ravel_multi_index(np.ix_(*lines), shape, beyond)
    sums = np.bincount(places.ravel(), weights.ravel(), math.prod(shape))
    return np.asarray(sums.reshape(shape), float)
