"""Aligns two images at a peak of their cross-correlation, and measures how well they then fit."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...backends.base import Backend, temporary_image
from ...backends.fft import fast_length
from ...core.dtypes import FLOAT64
from ...core.image import Array, Border, Source
from ...core.masks import Blend, SeparableMask, Weights
from ...core.taps import gaussian_taps
from ..linear.primitives import correlate_separable
from ..pointwise.primitives import copy
from ..pointwise.statistics import count_valid
from . import primitives

PEAK_SIGMA = 1.2
"""Correlations are smoothed with this Gaussian, which discounts the frequencies that aliasing
spoils and lets a peak be read between pixels."""

_PEAK = SeparableMask([gaussian_taps(PEAK_SIGMA, radius=6)] * 2)
_LOCAL_MEAN = SeparableMask([gaussian_taps(2)] * 2)
_CELL = 16
_RADIUS = 15  # of the patch of a correlation, around no shift, that comes to the host
_PLACES = np.arange(-_RADIUS, _RADIUS + 1)
_NEAREST_FIRST = np.array(sorted(range(-10, 11), key=abs))  # so that a flat patch moves nothing
_SHARP = 0.25  # rough ground has about 0.45
_MAX_CLIMBS = 8
_MIN_OVERLAP = 4  # pixels along each axis
_CHANCE = 5  # deviations, which the best of many unrelated matches seldom reaches


class Surface(NamedTuple):
    """The cyclic cross-correlation of two images under a Tukey window, in a backend's memory."""

    backend: Backend
    values: Array

    @classmethod
    def of(
        cls, backend: Backend, first: Source, second: Source, whitens: bool = False
    ) -> "Surface":
        taper = [np.pad(_tukey(n), (0, fast_length(n) - n)) for n in first.pixels.shape]
        return cls(backend, primitives.cross_correlation(backend, first, second, taper, whitens))

    def patch(self) -> Weights:
        """Return the part around no shift."""
        patch = primitives.patch(self.backend, self.values, (-_RADIUS,) * 2, len(_PLACES))
        if not np.isfinite(patch).all():
            raise ValueError(
                "reference and moving hold values so large that their products overflow; "
                "if one is a fill value, give it as nodata"
            )
        return patch

    def highest(self, beyond_the_patch: bool = False) -> tuple[Array, float]:
        """Return the whole-pixel shift at which the smoothed surface is highest, and its height."""
        sharp = Source(self.values, FLOAT64, Border("wrap"))
        target, smoothed = temporary_image(self.backend, sharp)
        correlate_separable(self.backend, sharp, target, _PEAK)
        maxima = np.nan_to_num(primitives.cell_maxima(self.backend, smoothed.pixels, _CELL))
        lengths = np.array(self.values.shape)
        if beyond_the_patch:
            maxima[np.ix_(*([0, (n - _CELL // 2) // _CELL, -1] for n in lengths))] = 0
        corner = np.array(np.unravel_index(maxima.argmax(), maxima.shape)) * _CELL
        cell = primitives.patch(self.backend, smoothed.pixels, corner.tolist(), _CELL)
        place = corner + np.unravel_index(cell.argmax(), cell.shape)
        return (place + lengths // 2) % lengths - lengths // 2, float(maxima.max())


class Alignment:
    """The overlap of two images at a shift of whole pixels, and the peak that is nearest to it."""

    def __init__(self, backend: Backend, first: Source, second: Source, whole: Array) -> None:
        first, second = _overlap(first, -whole), _overlap(second, whole)
        first, second = (
            _with_holes_of(backend, first, second),
            _with_holes_of(backend, second, first),
        )
        self._backend, self._pair, self.whole = backend, details(backend, first, second), whole
        self._surface = Surface.of(backend, *self._pair)
        self._patch = self._surface.patch()
        self._fraction, self._height = _subpixel_peak(self._patch)
        self.shift: Weights = whole + self._fraction

    def is_near(self, shift: Array) -> bool:
        return bool(np.abs(shift - self.shift).max() < 1)

    def second_peak(self) -> tuple[Array, float]:
        """Return the shift of the next highest peak, and its height as a share of this one's."""
        heights = _smoothed(self._patch, _PLACES, _PLACES)
        around = sliding_window_view(np.pad(heights, 1, mode="edge"), (3, 3)).max(axis=(2, 3))
        offsets = np.stack(np.meshgrid(_PLACES, _PLACES, indexing="ij"), axis=-1)
        is_peak = (heights == around) & (np.abs(offsets - self._fraction).max(axis=-1) > 1.5)
        is_peak &= (2 * np.abs(offsets) <= self._surface.values.shape).all(axis=-1)
        peaks = [*zip(offsets[is_peak], heights[is_peak], strict=True)]
        peaks.append(self._surface.highest(beyond_the_patch=True))
        offset, height = max(peaks, key=lambda peak: peak[1])
        return self.whole + offset, height / self._height if self._height > 0 else 0

    def along_the_ridge(self) -> Array | None:
        """Return a shift some pixels away along a flat peak, or None if the peak is sharp.

        A straight edge fits equally well there, though the window makes its ridge look like a peak.
        """
        if self._texture.sharpness > _SHARP:
            return None
        return np.rint(self.shift + 4 * self._texture.flattest).astype(int)

    @property
    def coefficient(self) -> float:
        """The correlation coefficient at the peak."""
        norm = self._texture.norm
        return min(self._height / norm, 1) if norm else 0

    @property
    def chance(self) -> float:
        """The coefficient that unrelated images of such size and texture can reach."""
        return math.tanh(_CHANCE / math.sqrt(self._texture.samples))

    @property
    def significance(self) -> float:
        """Fisher's z of the coefficient, in deviations."""
        return math.atanh(np.clip(self.coefficient, 0, 0.999)) * math.sqrt(self._texture.samples)

    @property
    def uncertainty(self) -> float:
        """An estimate of the shift's error in pixels, in the direction of the least texture."""
        # The window sharpens the peak too, and so draws it towards no shift.
        windows = map(_tukey, self._pair[0].pixels.shape)
        pull = max(np.sum(np.diff(it, prepend=0, append=0) ** 2) / (it @ it) for it in windows)
        sharpness, coefficient = self._texture.sharpness - 1.25 * pull, self.coefficient
        if sharpness <= 0 or coefficient <= 0:
            return math.inf
        noise = math.sqrt((1 / coefficient**2 - 1) / (self._texture.samples * sharpness))
        return float(noise + np.hypot(*self._fraction) * pull / sharpness)

    @cached_property
    def _texture(self) -> "_Texture":
        patches = [Surface.of(self._backend, image, image).patch() for image in self._pair]
        one, other = (_smoothed(patch, _PLACES, _PLACES) for patch in patches)
        heights = one[_RADIUS, _RADIUS], other[_RADIUS, _RADIUS]
        if not min(heights) > 0:
            return _Texture(0, 1, 0, np.array([0, 1]))
        one, other = one / heights[0], other / heights[1]
        valid = count_valid(self._backend, self._pair[0])
        samples = max(valid / max(np.sum(one * other), 1), 1)
        norm = math.sqrt(heights[0]) * math.sqrt(heights[1])
        curvatures, directions = np.linalg.eigh(sum(map(_curvatures, patches)) / 2)
        return _Texture(norm, samples, curvatures[0], directions[:, 0])


class _Texture(NamedTuple):
    """What the autocorrelations of two images tell."""

    norm: float
    """The height of their cross-correlation, if they matched perfectly."""
    samples: float
    """How many independent values they hold, by Bartlett's formula."""
    sharpness: float
    """The least curvature of the autocorrelations' peaks, scaled to a height of 1."""
    flattest: Weights
    """The direction of that curvature, as a unit vector."""


def climb(backend: Backend, first: Source, second: Source, start: Array) -> Alignment:
    """Move from `start` until the overlap's peak lies little over half a pixel from its shift."""
    farthest, tried = np.subtract(first.pixels.shape, _MIN_OVERLAP), set[tuple[int, ...]]()
    whole = np.clip(start, -farthest, farthest)
    while True:
        alignment = Alignment(backend, first, second, whole)
        tried.add(tuple(whole))
        step = alignment.shift - whole
        whole = np.clip(whole + np.rint(0.8 * step).astype(int), -farthest, farthest)
        if tuple(whole) in tried or len(tried) == _MAX_CLIMBS:
            return alignment


def details(backend: Backend, *images: Source) -> tuple[Source, Source]:
    """Return two images less their local means, so that the rim of a hole is not an edge."""
    targets, (first, second) = zip(*(temporary_image(backend, it) for it in images), strict=True)
    for image, target in zip(images, targets, strict=True):
        correlate_separable(backend, image, target, _LOCAL_MEAN, Blend(-1, image, 1))
    return first, second


def _with_holes_of(backend: Backend, source: Source, other: Source) -> Source:
    """Return `source` with the missing pixels of `other` in addition to its own."""
    if not other.may_have_missing:
        return source
    target, joined = temporary_image(backend, source)
    copy(backend, source, target, missing_in=other)
    return joined


def _overlap(source: Source, shift: Array) -> Source:
    """Return the part of an image that overlaps a copy of it, moved by `shift` = (dy, dx)."""
    ends = zip(shift.tolist(), source.pixels.shape, strict=True)
    return source.part(tuple(slice(max(by, 0), size + min(by, 0)) for by, size in ends))


def _tukey(size: int) -> Weights:
    """Return a Tukey window that falls to 0 over the outer eighth at each end."""
    inset = (np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5) / size
    return np.asarray(np.sin(np.pi / 2 * np.minimum(8 * inset, 1)) ** 2)


def _smoothed(patch: Weights, ys: Array, xs: Array) -> Weights:
    """Return the patch, smoothed with the Gaussian, on a grid that may lie between its pixels."""
    down, across = (np.exp(-0.5 * ((it[:, None] - _PLACES) / PEAK_SIGMA) ** 2) for it in (ys, xs))
    return np.asarray(down @ patch @ across.T / (2 * math.pi * PEAK_SIGMA**2))


def _subpixel_peak(patch: Weights) -> tuple[Weights, float]:
    """Return the (dy, dx) from the patch's centre to its nearest peak, and the peak's height."""
    peak = np.zeros(2)
    for step in 0.2, 0.02, 0.002, 0.0002:
        tried = peak[:, None] + step * _NEAREST_FIRST
        heights = _smoothed(patch, *tried)
        peak = tried[[0, 1], np.unravel_index(heights.argmax(), heights.shape)]
    return peak, float(heights.max())


def _curvatures(patch: Weights) -> Weights:
    """Return the negated Hessian of the smoothed patch at its centre, over its height there."""
    step = 0.01
    near = _smoothed(patch, *[np.array([-step, 0, step])] * 2)
    yy, xx = -np.diff(near[:, 1], 2)[0], -np.diff(near[1], 2)[0]
    yx = (near[0, 2] + near[2, 0] - near[0, 0] - near[2, 2]) / 4
    return np.asarray(np.array([[yy, yx], [yx, xx]]) / (near[1, 1] * step**2))
