"""Finds the plane waves in an image: the peaks that stand out of its spectrum."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...backends.fft import fast_length
from ...core.image import Source, Target
from ...core.masks import Weights
from ..spectral import primitives as spectral_primitives
from ..spectral.primitives import TaperedSpectrum, cell_maxima, tapered_spectrum
from . import primitives
from .primitives import Pattern

_CELL = 16
_RING = (3, 8)  # a peak's surroundings, in bins from it
# Over the 95th percentile of the ring. Noise gets there in one bin of 10**13.
_PROMINENCE = 3.2
_MIN_CYCLES = 4  # across the image; less is a trend
_ABOVE_NEXT_CELLS = 1.8
_MAX_CANDIDATES, _MAX_WAVES, _MAX_ROUNDS = 64, 64, 6
# Holes give a peak side lobes. They go with it, so much weaker peaks wait for the next round.
_WEAKEST_IN_ROUND = 0.2
_ROUNDING = 1e-5


class _Wave(NamedTuple):
    frequency: Weights
    amplitude: complex
    """At the centre of the part that was transformed."""


def find_waves(backend: Backend, source: Source, lowest: float) -> Pattern:
    """Each is fitted as a whole, so it need not fit the image a whole number of times."""
    shape = source.pixels.shape
    if min(shape) <= 2 * _RING[1]:
        return Pattern()
    lengths = [next(n for n in range(size, 0, -1) if fast_length(n) == n) for size in shape]
    middle = tuple(slice((a - b) // 2, (a + b) // 2) for a, b in zip(shape, lengths, strict=True))
    taper = [np.sin(np.pi * np.arange(n) / n) ** 2 for n in lengths]
    offsets = [np.arange(n) - (m.start + m.stop) / 2 for n, m in zip(shape, middle, strict=True)]

    waves: list[_Wave] = []
    rest = source
    for _ in range(_MAX_ROUNDS):
        least = _ROUNDING * max((abs(wave.amplitude) for wave in waves), default=0)
        found = _peaks(backend, tapered_spectrum(backend, rest.part(middle), taper), lowest)
        found = [wave for wave in found if abs(wave.amplitude) > least][: _MAX_WAVES - len(waves)]
        if not found:
            break
        waves += found
        before, rest = rest, Source(backend.empty(shape, source.work_dtype), source.work_dtype)
        primitives.subtract_pattern(backend, before, Target(rest.pixels), _pattern(found, offsets))
    return _pattern(waves, offsets)


def _pattern(waves: list[_Wave], offsets: list[Weights]) -> Pattern:
    products = []
    for frequency, amplitude in waves:
        down, across = (
            np.exp(2j * np.pi * f * at) for f, at in zip(frequency, offsets, strict=True)
        )
        down *= amplitude
        products += [(down.real, across.real), (-down.imag, across.imag)]
    return Pattern(tuple(products))


def _peaks(backend: Backend, spectrum: TaperedSpectrum, lowest: float) -> list[_Wave]:
    """The strongest first."""
    lengths, (inner, outer) = np.array(spectrum.amplitudes.shape), _RING
    offsets = abs(np.arange(-outer, outer + 1))
    ring = np.maximum.outer(offsets, offsets) >= inner
    waves: dict[tuple[int, ...], _Wave] = {}
    for corner in _candidates(cell_maxima(backend, spectrum.amplitudes, _CELL)):
        patch = spectral_primitives.patch(
            backend, spectrum.amplitudes, (corner - outer).tolist(), _CELL + 2 * outer
        )
        cell = patch[outer:-outer, outer:-outer]
        y, x = np.unravel_index(cell.argmax(), cell.shape)
        around = patch[y : y + 2 * outer + 1, x : x + 2 * outer + 1]
        index = (corner + np.array([y, x])) % lengths - lengths // 2
        is_peak = cell.max() == around.max() > _PROMINENCE * np.percentile(around[ring], 95)
        if is_peak and abs(index).max() >= _MIN_CYCLES and np.hypot(*index / lengths) >= lowest:
            name = min(tuple(index % lengths), tuple(-index % lengths))
            near = around[outer - 1 : outer + 2, outer - 1 : outer + 2]
            waves.setdefault(name, _fitted(backend, spectrum, index, near))
    ranked = sorted(waves.values(), key=lambda wave: -abs(wave.amplitude))
    return [w for w in ranked if abs(w.amplitude) >= _WEAKEST_IN_ROUND * abs(ranked[0].amplitude)]


def _candidates(maxima: Weights) -> NDArray[np.intp]:
    """The corners of the cells that stand out most from the cells around them."""
    around = [np.roll(maxima, (y, x), (0, 1)) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
    contrast = maxima / (np.median(around, axis=0) + np.finfo(float).tiny)
    best = np.argsort(-contrast, axis=None, kind="stable")[:_MAX_CANDIDATES]
    if maxima.size > len(around):
        best = best[contrast.flat[best] > _ABOVE_NEXT_CELLS]
    return np.transpose(np.unravel_index(best, maxima.shape)) * _CELL


def _fitted(backend: Backend, spectrum: TaperedSpectrum, index: Weights, near: Weights) -> _Wave:
    """From three bins along each axis, which is exact under Hann's taper (Grandke 1983)."""
    lengths = np.array(spectrum.amplitudes.shape)
    before, peak, after = np.array([near[:, 1], near[1]]).T
    fraction = 2 * (after - before) / (before + 2 * peak + after)
    y, x = (index if index[1] >= 0 else -index).tolist()
    value = backend.download(spectrum.bins[y, x : x + 1]).item()
    value = (value if index[1] >= 0 else value.conjugate()) * (-1.0) ** index.sum()
    gain = (
        np.prod(np.sinc(fraction) / (1 - fraction**2)) * backend.download(spectrum.coverage).item()
    )
    is_own_opposite = not (2 * index % lengths).any()
    return _Wave((index + fraction) / lengths, value / gain * (1 if is_own_opposite else 2))
