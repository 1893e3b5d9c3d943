"""Transforms in float64 by NumPy, which shares no code with FFTW or cuFFT."""

from typing import Any

import numpy as np

from ...core.dtypes import FLOAT64 as FLOAT64
from ...core.image import Source
from ...core.masks import Weights
from ..fft import fast_length
from .blocks import Block, Neighbourhood
from .pixels import Values


def forward(values: Values, lengths: tuple[int, ...]) -> Values:
    """Return half of the spectrum over the last axes, which zeros extend to these lengths."""
    return np.fft.rfftn(values.astype(FLOAT64, copy=False), lengths, range(-len(lengths), 0))


def backward(spectrum: Values, lengths: tuple[int, ...]) -> Values:
    """Return the real values that have this spectrum. It is the inverse of `forward`."""
    return np.fft.irfftn(spectrum, lengths, range(-len(lengths), 0))


def weighted_sum(values: Values, weights: Weights) -> Values:
    """Correlate over the last axes, at the places where the weights lie wholly inside."""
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
