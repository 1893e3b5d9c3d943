"""The spectral primitives in NumPy, computed in float64."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.fft import MIN_SUPPORT
from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import along, blocks
from ...backends.reference.fft import (
    FLOAT64,
    backward,
    extended,
    forward,
    power_of_two_below,
    saturated,
    weighted_sum,
)
from ...backends.reference.pixels import Values, decode, encode
from ...core.image import Array, Source, Target
from ...core.masks import Weights
from ..linear.reference_fitted import filter_whole_image
from . import primitives
from .primitives import CyclicFilter, TaperedSpectrum, Template

_FLAT = 1e-24  # a variance below this share of the pixel's square is rounding
_LARGE = 2.0**512  # the sums of a transform might overflow for pixels far above this


@primitives.filter_cyclic.reference
def _filter_cyclic(
    backend: NumpyBackend, source: Source, target: Target, cyclic: CyclicFilter
) -> None:
    if cyclic.fit is not None:
        apply = partial(primitives.filter_cyclic, backend, cyclic=cyclic._replace(fit=None))
        pixels = decode(source)
        if (unit := _unit_of(pixels)) < _LARGE:
            filter_whole_image(source, target, apply, cyclic.total, cyclic.fit)
            return
        border = source.border._replace(cval=source.border.cval / unit)
        scaled, result = Source(pixels / unit, FLOAT64, border), np.empty(pixels.shape)
        filter_whole_image(scaled, Target(result), apply, cyclic.total, cyclic.fit)
        with np.errstate(over="ignore"):
            encode(saturated(result * unit), target)
        return
    lengths, gains = cyclic.lengths, cyclic.gains(FLOAT64)
    bands, shape = source.pixels.shape[: -len(lengths)], source.pixels.shape[-len(lengths) :]
    window = tuple(length - size + 1 for length, size in zip(lengths, shape, strict=True))
    core = tuple(slice(w // 2, w // 2 + size) for w, size in zip(window, shape, strict=True))

    def filtered(values: Values, gains: Values) -> Values:
        return backward(forward(values, lengths) * gains, lengths)[core]

    for band in np.ndindex(bands):
        pixels = extended(source.part(band), tuple(slice(0, size) for size in shape), window)
        unit = _unit_of(pixels)
        pixels = pixels / unit
        missing, values = np.isnan(pixels), np.nan_to_num(pixels)
        result = filtered(values, gains)
        if missing.any():
            absolute = forward(np.abs(backward(gains, lengths)), lengths)
            support, mean = filtered(~missing, absolute), pixels[core].copy()
            is_resolved = support > MIN_SUPPORT * cyclic.largest_gain
            np.divide(filtered(values, absolute), support, out=mean, where=is_resolved)
            result = np.where(missing[core], np.nan, result + mean * filtered(missing, gains))
        with np.errstate(over="ignore"):
            encode(saturated(result * unit), target.part(band))


@primitives.log_spectrum.reference
def _log_spectrum(backend: NumpyBackend, source: Source, target: Target) -> None:
    for band in np.ndindex(source.pixels.shape[:-2]):
        pixels = decode(source.part(band)).astype(float)
        unit = max(_unit_of(pixels) / _LARGE, 1)
        detail, mean = _subtract_mean(pixels / unit)
        bins = forward(detail, detail.shape)
        bins[0, 0] += mean * detail.size
        amplitudes = _centred_amplitudes(bins, detail.shape)
        result = np.log1p(amplitudes) if unit == 1 else np.log(1 / unit + amplitudes) + np.log(unit)
        encode(np.where(math.isnan(mean), np.nan, result), target.part(band))


@primitives.match_template.reference
def _match_template(
    backend: NumpyBackend, source: Source, target: Target, template: Template
) -> None:
    pattern = template.pattern.weights
    for band in np.ndindex(source.pixels.shape[:-2]):
        image = source.part(band)
        for block in blocks(image.pixels.shape, template.shape):
            pixels = extended(image, block, template.shape)
            centre, valid = decode(image.part(block)).astype(float), ~np.isnan(pixels)
            # An offset is taken off, but never so that a pixel grows, as by an outlier's mean.
            pivot = np.clip(0, pixels[valid].min(), pixels[valid].max()) if valid.any() else 0
            detail = np.nan_to_num(pixels - pivot)
            with np.errstate(over="ignore", invalid="ignore"):  # the squares of huge doubles
                moments = _Moments(valid.astype(float), detail, np.zeros_like(detail))
                count, mean, variation = moments.under(template.footprint)
                covariation = weighted_sum(detail, pattern)
                if not valid.all():
                    covariation -= mean * weighted_sum(valid, pattern)
                varies = (variation > _FLAT * count * (mean + pivot) ** 2) & np.isfinite(variation)
                result = np.where(varies, covariation / np.sqrt(np.where(varies, variation, 1)), 0)
            result[np.isnan(centre)] = np.nan
            encode(result.clip(-1, 1), target.part(band).part(block))


class _Moments(NamedTuple):
    """The number of some pixels, their mean, and the sum of their squared deviations from it."""

    number: Values
    mean: Values
    variation: Values

    def under(self, footprint: NDArray[np.bool_]) -> "_Moments":
        """Return the moments under a footprint, at every place where all of it fits."""
        if footprint.all():
            return self.of_runs(footprint.shape[0], 0).of_runs(footprint.shape[1], 1)
        height, width = np.subtract(self.mean.shape, footprint.shape) + 1
        ends = np.argwhere(np.diff(footprint, prepend=False, append=False)).reshape(-1, 4)
        runs = (
            self.part(np.s_[y : y + height, start : stop + width - 1]).of_runs(stop - start, 1)
            for y, start, _, stop in ends
        )
        return reduce(_Moments.merged, runs)

    def of_runs(self, size: int, axis: int) -> "_Moments":
        """Return the moments of every run of `size` neighbours along an axis, by doubling."""
        if size == 1:
            return self
        first = self.of_runs(size - 1 if size % 2 else size // 2, axis)
        second, shift = (self, size - 1) if size % 2 else (first, size // 2)
        length = self.mean.shape[axis] - size + 1
        here, there = (along(axis - 2, slice(start, start + length)) for start in (0, shift))
        return first.part(here).merged(second.part(there))

    def part(self, index: Any) -> "_Moments":
        return _Moments(*(it[index] for it in self))

    def merged(self, other: "_Moments") -> "_Moments":
        number, step = self.number + other.number, other.mean - self.mean
        share = other.number / np.maximum(number, 1)
        variation = self.variation + other.variation + step * share * self.number * step
        return _Moments(number, self.mean + step * share, variation)


@primitives.tapered_spectrum.reference
def _tapered_spectrum(
    backend: NumpyBackend, source: Source, taper: Sequence[Weights]
) -> TaperedSpectrum:
    bins, valid = _tapered_bins(source, taper), ~np.isnan(decode(source))
    coverage = np.mean(valid * np.outer(*taper), keepdims=True)
    return TaperedSpectrum(bins, _centred_amplitudes(bins, valid.shape), coverage)


@primitives.cross_correlation.reference
def _cross_correlation(
    backend: NumpyBackend, first: Source, second: Source, taper: Sequence[Weights], whitens: bool
) -> Array:
    lengths = tuple(map(len, taper))
    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports an overflow
        one, other = _tapered_bins(first, taper), _tapered_bins(second, taper)
        if whitens:
            for bins in one, other:
                np.divide(bins, np.abs(bins), out=bins, where=bins != 0)
        return backward(one.conj() * other, lengths) * math.prod(lengths)


@primitives.cell_maxima.reference
def _cell_maxima(backend: NumpyBackend, image: Array, side: int) -> NDArray[np.float64]:
    for axis in 0, 1:
        image = np.fmax.reduceat(image, range(0, image.shape[axis], side), axis)
    return np.asarray(image, np.float64)


@primitives.patch.reference
def _patch(
    backend: NumpyBackend, image: Array, corner: Sequence[int], side: int
) -> NDArray[np.float64]:
    places = ((at + np.arange(side)) % n for at, n in zip(corner, image.shape, strict=True))
    return np.asarray(image[np.ix_(*places)], np.float64)


def _unit_of(pixels: Values) -> float:
    """Return a power of two near the largest magnitude among the valid pixels."""
    return power_of_two_below(float(np.fmax.reduce(abs(pixels), None, initial=0)))


def _subtract_mean(pixels: Values) -> tuple[Values, float]:
    """Return the pixels less the mean of the valid ones, with 0 where missing, and that mean."""
    valid = pixels[~np.isnan(pixels)]
    mean = float(valid.mean(dtype=float)) if valid.size else math.nan
    return np.nan_to_num(pixels.astype(float) - mean), mean


def _tapered_bins(source: Source, taper: Sequence[Weights]) -> Values:
    """Return the `bins` of a `TaperedSpectrum`. A longer taper pads the image with zeros."""
    detail, factors = _subtract_mean(decode(source))[0], np.outer(*taper)
    tapered = detail * factors[: detail.shape[0], : detail.shape[1]]
    return np.asarray(forward(tapered, factors.shape) / factors.size)


def _centred_amplitudes(bins: Values, shape: tuple[int, ...]) -> Values:
    """Unfold half a spectrum into all its amplitudes, with frequency 0 in the centre."""
    down, across = np.ix_(*(np.arange(size) - size // 2 for size in shape))
    return np.asarray(np.abs(bins)[np.where(across < 0, -down, down) % shape[0], abs(across)])
