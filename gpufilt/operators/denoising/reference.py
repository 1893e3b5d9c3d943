"""The primitives of this family in NumPy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import Block, blocks, padded_block
from ...backends.reference.pixels import Values, decode, encode
from ...core.footprints import Footprint
from ...core.image import Source, Target
from . import primitives
from .primitives import DecibelScale, GaussianWindow


@primitives.bilateral.reference
def _bilateral(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    window: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    _filter_bilateral(source, target, window, contrast, guide, band_axis=())


@primitives.coupled_bilateral.reference
def _coupled_bilateral(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    window: GaussianWindow,
    contrast: float,
    guide: Source | None,
) -> None:
    _filter_bilateral(
        source, target, window, contrast, guide, band_axis=(-window.exponents.ndim - 1,)
    )


@primitives.dead_zone.reference
def _dead_zone(
    backend: NumpyBackend, source: Source, target: Target, window: GaussianWindow, width: float
) -> None:
    weights = np.exp(window.exponents[window.footprint.cells])
    for block in blocks(source.pixels.shape, window.footprint.shape):
        sums = _WeightedMean(decode(source.part(block)))
        differences = _differences(source, block, window.footprint)
        for weight, difference in zip(weights, differences, strict=True):
            sums.add(np.where(abs(difference) <= width, 0, -difference), weight)
        encode(sums.mean(), target.part(block))


@primitives.lee.reference
@np.errstate(over="ignore", invalid="ignore")  # beside a fill value that nobody declared
def _lee(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    footprint: Footprint,
    noise: float,
    zero: float,
) -> None:
    for block in blocks(source.pixels.shape, footprint.shape):
        centres = decode(source.part(block))
        plain, squared = _WeightedMean(centres), _WeightedMean(centres)
        for difference in _differences(source, block, footprint):
            plain.add(difference, 1)
            squared.add(np.square(difference, dtype=np.float64), 1)
        shift = plain.mean()
        variance, speckle = squared.mean() - shift**2, noise * (centres - zero + shift) ** 2
        share = np.divide(speckle, variance, out=np.ones_like(shift), where=variance > speckle)
        encode(centres + share * shift, target.part(block))


@primitives.from_decibels.reference
def _from_decibels(
    backend: NumpyBackend, source: Source, target: Target, scale: DecibelScale
) -> None:
    lowest, highest = scale.stored_range
    for block in blocks(source.pixels.shape, (1,)):
        stored = decode(source.part(block)).astype(np.float64)
        stored[(stored < lowest) | (stored > highest)] = np.nan
        linear = 10 ** ((stored * scale.scale + scale.offset) / scale.per_decade)
        encode(linear.astype(source.work_dtype), target.part(block))


@primitives.to_decibels.reference
def _to_decibels(
    backend: NumpyBackend, linear: Source, original: Source, target: Target, scale: DecibelScale
) -> None:
    for block in blocks(linear.pixels.shape, (1,)):
        values, result = decode(linear.part(block)), decode(original.part(block))
        levels = scale.per_decade * np.log10(values[values > 0], dtype=np.float64)
        result[values > 0] = (levels - scale.offset) / scale.scale
        encode(result, target.part(block))


class _WeightedMean:
    """Accumulates a weighted mean for each pixel, and leaves out the terms that are NaN."""

    def __init__(self, like: Values) -> None:
        self._work_dtype = like.dtype
        self._sum, self._total = np.zeros(like.shape), np.zeros(like.shape)

    def add(self, terms: Values, weights: Values | float) -> None:
        products = terms * weights
        is_valid = ~np.isnan(products)
        np.add(self._sum, products, out=self._sum, where=is_valid)
        np.add(self._total, weights, out=self._total, where=is_valid)

    def mean(self) -> Values:
        with np.errstate(invalid="ignore", over="ignore"):  # no terms give NaN
            return np.asarray(self._sum / self._total, self._work_dtype)


def _filter_bilateral(
    source: Source,
    target: Target,
    window: GaussianWindow,
    contrast: float,
    guide: Source | None,
    band_axis: tuple[int, ...],
) -> None:
    """Apply the bilateral filter. `band_axis` holds the axis of coupled bands, or is empty."""
    shape, footprint = source.pixels.shape, window.footprint
    exponents = window.exponents[footprint.cells].astype(source.work_dtype)
    # A window as long as the bands keeps them in one block.
    for block in blocks(shape, (*(shape[axis] for axis in band_axis), *footprint.shape)):
        centres = decode(source.part(block))
        sums = _WeightedMean(centres)
        guiding = None if guide is None else _differences(guide, block, footprint)
        for exponent, terms in zip(exponents, _differences(source, block, footprint), strict=True):
            with np.errstate(over="ignore"):
                squares = ((terms if guiding is None else next(guiding)) / contrast) ** 2
            if band_axis:
                together = np.nansum(squares, band_axis, keepdims=True)
                squares = np.where(np.isnan(squares), squares, together)
            sums.add(terms, np.exp(exponent - squares / 2))
        encode(centres + sums.mean(), target.part(block))


def _differences(source: Source, block: Block, footprint: Footprint) -> Iterator[Values]:
    """Yield neighbour - centre over the block, for each cell of the footprint."""
    values, centres = padded_block(source, block, footprint), decode(source.part(block))
    lengths = centres.shape[-len(footprint.shape) :]
    for cell in np.argwhere(footprint.cells).tolist():
        shifted: Any = (..., *(slice(at, at + n) for at, n in zip(cell, lengths, strict=True)))
        yield values[shifted] - centres
