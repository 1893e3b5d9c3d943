"""Correlation in NumPy, as sums of shifted copies or through a Fourier transform."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ...backends.fft import MIN_SUPPORT
from ...backends.reference import fft
from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import Block, Neighbourhood, blocks
from ...backends.reference.pixels import Values, decode, encode
from ...core.image import Source, Target
from ...core.masks import Blend, DenseMask, SeparableMask, Weights
from . import primitives
from .primitives import Method

_Correlate = Callable[[Neighbourhood, Values, float, bool], Values]
"""A function that applies the mask w. It takes the neighbourhood, the values to filter, the value
beyond a constant border, and whether to use |w| in place of w."""

_LONGEST_FLOAT32_SUM = 224  # longer sums are accumulated in float64
_MAX_DIRECT_TAPS = 150


@primitives.correlate_separable.reference
def _correlate_separable(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    mask: SeparableMask,
    blend: Blend | None = None,
    method: Literal["auto", "direct"] = "auto",
) -> None:
    def correlate(around: Neighbourhood, values: Values, outside: float, absolute: bool) -> Values:
        for axis, taps in enumerate(mask.taps, start=-len(mask.taps)):
            taps = np.abs(taps) if absolute else taps
            line = taps.reshape(-1, *[1] * (-1 - axis))
            centred = mask.zero_sums[axis] and not absolute
            values = around.extend(values, axis, outside)
            if method == "auto" and len(taps) > _MAX_DIRECT_TAPS and not around.has_missing:
                lines = fft.weighted_sum(values.swapaxes(axis, -1), taps)
                values = lines.swapaxes(axis, -1)
            else:
                values = _weighted_sum(values, line, centred)
            outside *= 0 if centred else taps.sum()
        return values

    for block in blocks(source.pixels.shape, mask.shape):
        result = _filter_block(source, block, mask.shape, correlate)
        if blend is not None:
            result = blend.gain * result + blend.addend_gain * decode(blend.addend.part(block))
        encode(result, target.part(block))


@primitives.correlate_dense.reference
def _correlate_dense(
    backend: NumpyBackend, source: Source, target: Target, mask: DenseMask, method: Method = "auto"
) -> None:
    if method == "fft" or (method == "auto" and mask.weights.size > _MAX_DIRECT_TAPS):
        for block in blocks(source.pixels.shape, mask.shape):
            pixels = fft.extended(source, block, mask.shape)
            encode(_correlate_by_fft(pixels, mask.weights), target.part(block))
        return

    def correlate(around: Neighbourhood, values: Values, outside: float, absolute: bool) -> Values:
        for axis in range(-len(mask.shape), 0):
            values = around.extend(values, axis, outside)
        return _weighted_sum(values, np.abs(mask.weights) if absolute else mask.weights, False)

    for block in blocks(source.pixels.shape, mask.shape):
        encode(_filter_block(source, block, mask.shape, correlate), target.part(block))


def _filter_block(
    source: Source, block: Block, window: tuple[int, ...], correlate: _Correlate
) -> Values:
    """Correlate one block, with the |w|-weighted mean of valid pixels in place of missing ones."""
    around = Neighbourhood(source, block, window)
    outside_is_missing = source.border.is_missing
    outside = 0.0 if outside_is_missing else source.border.cval
    if not around.has_missing:
        return correlate(around, around.values, outside, False)

    missing = np.isnan(around.values).astype(source.work_dtype)
    values = np.nan_to_num(around.values)
    support = correlate(around, 1 - missing, not outside_is_missing, True)
    centre = decode(source.part(block))
    mean = np.divide(
        correlate(around, values, outside, True), support, out=centre.copy(), where=support > 0
    )
    result: Values = correlate(around, values, outside, False)
    result += mean * correlate(around, missing, outside_is_missing, False)
    result[np.isnan(centre)] = np.nan
    return result


def _correlate_by_fft(pixels: Values, weights: Weights) -> Values:
    """Compute what `_filter_block` does by FFT, wherever the weights fit inside `pixels`.

    Where the valid pixels have too little weight to stand out of the noise, their mean is summed
    directly.
    """
    missing, values, absolute = np.isnan(pixels), np.nan_to_num(pixels), np.abs(weights)
    result = fft.weighted_sum(values, weights)
    if not missing.any():
        return result
    windows = np.lib.stride_tricks.sliding_window_view(
        pixels, weights.shape, tuple(range(-weights.ndim, 0))
    )
    centre = windows[..., *(size // 2 for size in weights.shape)]
    support = fft.weighted_sum(~missing, absolute)
    is_resolved = support > MIN_SUPPORT * absolute.sum()
    magnitudes = fft.weighted_sum(values, absolute)
    mean = np.divide(magnitudes, support, out=centre.copy(), where=is_resolved)
    for place in map(tuple, np.argwhere(~is_resolved & ~np.isnan(centre))):
        valid = ~np.isnan(windows[place])
        if absolute[valid].any():
            mean[place] = np.average(windows[place][valid], weights=absolute[valid])
    result += mean * fft.weighted_sum(missing, weights)
    result[np.isnan(centre)] = np.nan
    return result


def _weighted_sum(values: Values, weights: Weights, centred: bool) -> Values:
    """Correlate the last axes, wherever the weights fit inside `values`.

    `centred` subtracts the centre pixel first. For weights that add up to zero, that gives the same
    sum without the rounding error of a large offset in the data.
    """
    lengths = np.subtract(values.shape[-weights.ndim :], weights.shape) + 1

    def shifted(offsets: tuple[int, ...]) -> Values:
        index: Any = (..., *(slice(o, o + n) for o, n in zip(offsets, lengths, strict=True)))
        return np.asarray(values[index])

    centre = shifted(tuple(size // 2 for size in weights.shape))
    total = np.zeros(centre.shape, values.dtype if weights.size <= _LONGEST_FLOAT32_SUM else float)
    product = np.empty(centre.shape, values.dtype)
    for offsets, weight in np.ndenumerate(weights):
        if weight:
            pixels = shifted(offsets) - centre if centred else shifted(offsets)
            total += np.multiply(pixels, float(weight), out=product)
    return total.astype(values.dtype, copy=False)
