"""Rank filters, by sorting every window, and range-weighted windows, as sums of shifted copies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..footprints import Bell, Footprint, KeptRanks
from ..images import Source, Target
from ..primitives import nonlinear as nonlinear_primitives
from .backend import NumpyBackend
from .blocks import Block, Neighbourhood, along, blocks
from .pixels import Values, decode, encode

_VALUES_AT_ONCE = 1 << 20


@nonlinear_primitives.rank.reference
def _rank(
    backend: NumpyBackend, source: Source, target: Target, footprint: Footprint, rank: int
) -> None:
    if footprint.chosen is None and rank in (0, footprint.count - 1):
        _extremum(source, target, footprint, np.fmax if rank else np.fmin)
    else:
        _mean_of_ranks(source, target, footprint, KeptRanks.single(rank, footprint.count))


@nonlinear_primitives.trimmed_mean.reference
def _trimmed_mean(
    backend: NumpyBackend, source: Source, target: Target, footprint: Footprint, proportion: float
) -> None:
    _mean_of_ranks(source, target, footprint, KeptRanks.trimmed(proportion, footprint.count))


@nonlinear_primitives.bilateral.reference
def _bilateral(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    bell: Bell,
    contrast: float,
    guide: Source | None,
) -> None:
    _weighted_means(source, target, bell, contrast, guide, band_axis=())


@nonlinear_primitives.coupled_bilateral.reference
def _coupled_bilateral(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    bell: Bell,
    contrast: float,
    guide: Source | None,
) -> None:
    _weighted_means(source, target, bell, contrast, guide, band_axis=(-bell.exponents.ndim - 1,))


@nonlinear_primitives.dead_zone.reference
def _dead_zone(
    backend: NumpyBackend, source: Source, target: Target, bell: Bell, width: float
) -> None:
    weights = np.exp(bell.exponents[bell.footprint.cells])
    for block in blocks(source.pixels.shape, bell.footprint.shape):
        sums = _Sums(decode(source.part(block)))
        differences = _differences(source, block, bell.footprint)
        for weight, difference in zip(weights, differences, strict=True):
            sums.add(np.where(abs(difference) <= width, 0, -difference), weight)
        encode(sums.mean(), target.part(block))


@nonlinear_primitives.lee.reference
def _lee(
    backend: NumpyBackend, source: Source, target: Target, footprint: Footprint, noise: float
) -> None:
    for block in blocks(source.pixels.shape, footprint.shape):
        centres = decode(source.part(block))
        plain, squared = _Sums(centres), _Sums(centres)
        for difference in _differences(source, block, footprint):
            plain.add(difference, 1)
            squared.add(np.square(difference, dtype=np.float64), 1)
        shift = plain.mean()
        variance, speckle = squared.mean() - shift**2, noise * (centres + shift) ** 2
        share = np.divide(speckle, variance, out=np.ones_like(shift), where=variance > speckle)
        encode(centres + share * shift, target.part(block))


class _Sums:
    """A weighted mean for each pixel, of the terms that are not NaN."""

    def __init__(self, like: Values) -> None:
        self._real = like.dtype
        self._sum, self._total = np.zeros(like.shape), np.zeros(like.shape)

    def add(self, terms: Values, weights: Values | float) -> None:
        products = terms * weights
        is_valid = ~np.isnan(products)
        np.add(self._sum, products, out=self._sum, where=is_valid)
        np.add(self._total, weights, out=self._total, where=is_valid)

    def mean(self) -> Values:
        with np.errstate(invalid="ignore", over="ignore"):  # no terms give NaN
            return np.asarray(self._sum / self._total, self._real)


def _weighted_means(
    source: Source,
    target: Target,
    bell: Bell,
    contrast: float,
    guide: Source | None,
    band_axis: tuple[int, ...],
) -> None:
    shape, footprint = source.pixels.shape, bell.footprint
    exponents = bell.exponents[footprint.cells].astype(source.real)
    # A window as long as the bands keeps them in one block.
    for block in blocks(shape, (*(shape[axis] for axis in band_axis), *footprint.shape)):
        centres = decode(source.part(block))
        sums = _Sums(centres)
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
    """For each cell, its pixel less the window's centre."""
    values, centres = _surroundings(source, block, footprint), decode(source.part(block))
    lengths = centres.shape[-len(footprint.shape) :]
    for cell in np.argwhere(footprint.cells).tolist():
        shifted: Any = (..., *(slice(at, at + n) for at, n in zip(cell, lengths, strict=True)))
        yield values[shifted] - centres


def _extremum(source: Source, target: Target, box: Footprint, better: np.ufunc) -> None:
    for block in blocks(source.pixels.shape, box.shape):
        around = Neighbourhood(source, block, _centred(box))
        values = around.values
        for axis in range(-len(box.shape), 0):
            values, length = _extended(around, values, source, box, axis), 1
            while step := min(length, box.shape[axis] - length):  # join two stretches into one
                values = better(
                    values[along(axis, np.s_[:-step])], values[along(axis, np.s_[step:])]
                )
                length += step
        centres = decode(source.part(block))
        encode(np.where(np.isnan(centres), centres, values), target.part(block))


def _mean_of_ranks(source: Source, target: Target, footprint: Footprint, kept: KeptRanks) -> None:
    ranks, at_once = np.arange(footprint.count), -(-_VALUES_AT_ONCE // footprint.count)
    for block in blocks(source.pixels.shape, footprint.shape):
        values = np.ascontiguousarray(_surroundings(source, block, footprint))
        centres = decode(source.part(block))
        cells = np.ravel_multi_index(
            footprint.cells.nonzero(), values.shape[-len(footprint.shape) :]
        )
        pixels = np.argwhere(~np.isnan(centres))
        for start in range(0, len(pixels), at_once):
            some = tuple(pixels[start : start + at_once].T)
            corners = np.ravel_multi_index(some, values.shape)
            windows = np.sort(values.ravel()[corners[:, None] + cells])  # NaN goes last
            valid = np.count_nonzero(~np.isnan(windows), axis=1)
            is_kept = (ranks >= kept.first[valid, None]) & (ranks <= kept.last[valid, None])
            means = windows.mean(axis=1, where=is_kept, dtype=np.float64)
            centres[some] = np.where(valid > 0, means, centres[some])
        encode(centres, target.part(block))


def _surroundings(source: Source, block: Block, footprint: Footprint) -> Values:
    """The block and all that its windows cover, from the first window's corner on."""
    around = Neighbourhood(source, block, _centred(footprint))
    values = around.values
    for axis in range(-len(footprint.shape), 0):
        values = _extended(around, values, source, footprint, axis)
    return values


def _centred(footprint: Footprint) -> list[int]:
    return [2 * halo + 1 for halo in footprint.halo]


def _extended(
    around: Neighbourhood, values: Values, source: Source, footprint: Footprint, axis: int
) -> Values:
    values = around.extend(values, axis, source.border.cval)
    start = footprint.halo[axis] - footprint.centre[axis]
    length = values.shape[axis] - 2 * footprint.halo[axis] + footprint.shape[axis] - 1
    return np.asarray(values[along(axis, slice(start, start + length))])
