"""Transforms in float64 by NumPy, which shares no code with FFTW or cuFFT."""

import math
import sys
from typing import Any

import numpy as np

from ...core.dtypes import FLOAT64 as FLOAT64
from ...core.image import Source
from ...core.masks import Weights
from ..fft import fast_length
from .blocks import Block, Neighbourhood
from .pixels import Values

_RANGE = 2.0**16  # values that are this many times smaller than the largest are transformed apart


def forward(values: Values, lengths: tuple[int, ...]) -> Values:
    """Return half of the spectrum over the last axes, which zeros extend to these lengths."""
    return np.fft.rfftn(values.astype(FLOAT64, copy=False), lengths, range(-len(lengths), 0))


def backward(spectrum: Values, lengths: tuple[int, ...]) -> Values:
    """Return the real values that have this spectrum. It is the inverse of `forward`."""
    return np.fft.irfftn(spectrum, lengths, range(-len(lengths), 0))


def weighted_sum(values: Values, weights: Weights) -> Values:
    """Correlate over the last axes, at the places where the weights lie wholly inside.

    A transform spreads the rounding error of its largest values everywhere. So if some window has
    none of those, they are transformed apart from the rest, and count only where they have weight.
    """
    rest, footprint, axes = values.astype(FLOAT64), weights != 0, tuple(range(-weights.ndim, 0))
    result = np.zeros(
        np.lib.stride_tricks.sliding_window_view(rest, weights.shape, axes).shape[: rest.ndim]
    )
    while peak := float(abs(rest).max()):
        is_small = abs(rest) < peak / _RANGE
        is_reached: Any = is_small.sum(axes).max() < footprint.sum()  # too few to fill a window
        if not is_reached:
            is_reached = _correlate(~is_small, footprint) > 0.5
        is_last = np.all(is_reached)
        unit = power_of_two_below(peak)
        layer = _correlate((rest if is_last else np.where(is_small, 0, rest)) / unit, weights)
        with np.errstate(over="ignore"):
            result = saturated(result + np.where(is_reached, layer, 0) * unit)
        if is_last:
            break
        rest[~is_small] = 0
    return np.maximum(result, 0) if values.min() >= 0 and weights.min() >= 0 else result


def power_of_two_below(peak: float) -> float:
    """Return a unit in which values up to `peak` keep all their digits, and no sum overflows."""
    return math.ldexp(0.5, math.frexp(peak)[1])


def saturated(values: Values) -> Values:
    """Return doubles with the largest finite value in place of an infinity."""
    return np.asarray(values.clip(-sys.float_info.max, sys.float_info.max))


def _correlate(values: Values, weights: Values) -> Values:
    sizes = values.shape[-weights.ndim :]
    lengths = tuple(map(fast_length, sizes))
    cyclic = backward(forward(values, lengths) * forward(weights, lengths).conj(), lengths)
    inside: Any = (..., *(slice(n - k + 1) for n, k in zip(sizes, weights.shape, strict=True)))
    return np.asarray(cyclic[inside])


def extended(source: Source, block: Block, window: tuple[int, ...]) -> Values:
    """Return all that a window meets as it moves over a block, in float64. NaN is missing."""
    around = Neighbourhood(source._replace(work_dtype=FLOAT64), block, window)
    values = around.values
    for axis in range(-len(window), 0):
        values = around.extend(values, axis, source.border.cval)
    return values
