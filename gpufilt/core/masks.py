"""Correlation masks as primitives take them. The centre of n taps is index n // 2."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .image import Source

Weights = NDArray[np.float64]

# Below this the sums of normalised convolution could underflow in float32.
_MIN_CENTRE_WEIGHT = 1e-20


class SeparableMask:
    """A mask that is the outer product of one list of taps for each axis.

    `total` is the sum of the weights, and exactly 0 if they cancel up to rounding. `averages` is
    True if no tap is negative and the centre has weight, as normalised convolution requires.
    """

    def __init__(self, taps: Iterable[Weights]) -> None:
        self.taps = tuple(taps)
        self.shape = tuple(len(line) for line in self.taps)
        self.zero_sums = tuple(_sums_to_zero(line) for line in self.taps)
        self.total = 0.0 if any(self.zero_sums) else math.prod(float(t.sum()) for t in self.taps)
        centre = math.prod(float(line[len(line) // 2]) for line in self.taps)
        self.averages = centre > _MIN_CENTRE_WEIGHT and all(t.min() >= 0 for t in self.taps)

    @property
    def moments(self) -> list[float]:
        """The sum of each weight times its offset from the centre, along each axis."""
        pairs = zip(self.taps, self.zero_sums, strict=True)
        sums = [0.0 if is_zero else float(line.sum()) for line, is_zero in pairs]
        return [
            _first_moment(line) * math.prod(sums[:axis] + sums[axis + 1 :])
            for axis, line in enumerate(self.taps)
        ]


class DenseMask:
    """A mask of up to three axes. It has the attributes of `SeparableMask`."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.shape = weights.shape
        self.total = 0.0 if _sums_to_zero(weights) else float(weights.sum())
        centre = weights[tuple(size // 2 for size in weights.shape)]
        self.keeps_sign = bool(weights.min() >= 0)
        self.averages = bool(centre > _MIN_CENTRE_WEIGHT) and self.keeps_sign

    @cached_property
    def magnitudes(self) -> Weights:
        """The weights of the mean that stands in for a missing pixel."""
        return self.weights if self.keeps_sign else np.abs(self.weights)

    @cached_property
    def gain(self) -> float:
        """The largest result that pixels of magnitude 1 can give."""
        return float(self.magnitudes.sum())

    @property
    def moments(self) -> list[float]:
        lines = (self.weights.swapaxes(0, axis).reshape(n, -1) for axis, n in enumerate(self.shape))
        return [_first_moment(line.sum(axis=1)) for line in lines]


def _first_moment(taps: Weights) -> float:
    return float(taps @ (np.arange(len(taps)) - len(taps) // 2))


def _sums_to_zero(weights: Weights) -> bool:
    return bool(abs(weights.sum()) <= 1e-14 * np.abs(weights).sum())


class Blend(NamedTuple):
    """The terms that turn a filter's result into `gain * filtered + addend_gain * addend`."""

    gain: float
    addend: Source
    addend_gain: float
