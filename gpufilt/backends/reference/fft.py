"""Transforms in float64, as plain functions."""

import math
from contextlib import closing
from typing import Any

import numpy as np

from ...core.image import Source
from ...core.masks import Weights
from ..cpu.fftw import FftwPlan
from ..fft import fast_length
from .blocks import Block, Neighbourhood
from .pixels import Values

FLOAT64 = np.dtype(np.float64)


def forward(values: Values, lengths: tuple[int, ...]) -> Values:
    """Half of the spectrum over the last axes, which zeros extend to these lengths."""
    rank = len(lengths)
    with closing(FftwPlan((*values.shape[:-rank], *lengths), rank, FLOAT64)) as transform:
        transform.values[tuple(map(slice, values.shape))] = values
        transform.forward()
        return transform.spectrum


def backward(spectrum: Values, lengths: tuple[int, ...]) -> Values:
    rank = len(lengths)
    with closing(FftwPlan((*spectrum.shape[:-rank], *lengths), rank, FLOAT64)) as transform:
        transform.spectrum[...] = spectrum / math.prod(lengths)
        transform.backward()
        return transform.values


def weighted_sum(values: Values, weights: Weights) -> Values:
    """Correlation over the last axes, wherever the weights fit inside."""
    sizes = values.shape[-weights.ndim :]
    lengths = tuple(map(fast_length, sizes))
    cyclic = backward(forward(values, lengths) * forward(weights, lengths).conj(), lengths)
    inside: Any = (..., *(slice(n - k + 1) for n, k in zip(sizes, weights.shape, strict=True)))
    return np.asarray(cyclic[inside])


def extended(source: Source, block: Block, window: tuple[int, ...]) -> Values:
    """All that a window meets as it moves over a block, in float64, with NaN for holes."""
    around = Neighbourhood(source._replace(work_dtype=FLOAT64), block, window)
    values = around.values
    for axis in range(-len(window), 0):
        values = around.extend(values, axis, source.border.cval)
    return values
