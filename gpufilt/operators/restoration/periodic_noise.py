"""The estimation of periodic noise: plane waves, whose peaks stand out of the spectrum."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend, temporary_image
from ...backends.fft import fast_length
from ...core.image import Source
from ...core.masks import Weights
from ..spectral import primitives as spectral
from ..spectral.primitives import TaperedSpectrum
from . import primitives
from .primitives import Pattern

_CELL = 16  # the spectrum is searched in square cells of this many bins a side
_RING = (3, 8)  # the inner and outer radius of a peak's surroundings, in bins
# A peak must exceed the 95th percentile of its ring by this factor, as noise does once in 10**13.
_PROMINENCE = 3.2
_MIN_CYCLES = 4  # a wave with fewer cycles across the image is taken for a trend
_ABOVE_NEXT_CELLS = 1.8  # a cell's maximum must exceed its neighbours' median by this factor
_MAX_CANDIDATES, _MAX_WAVES, _MAX_ROUNDS = 64, 64, 6
# Missing pixels give a peak side lobes, which vanish when it is subtracted. So peaks below this
# share of the strongest wait for the next round.
_WEAKEST_IN_ROUND = 0.2
_ROUNDING = 1e-5  # a peak below this share of the strongest wave is its rounding error


class _Wave(NamedTuple):
    """A plane wave, which is the real part of `amplitude * exp(2j * pi * (fy * y + fx * x))`."""

    frequency: Weights
    """The pair (fy, fx), in cycles per pixel."""
    amplitude: complex
    """The amplitude and phase at the centre of the part that was transformed."""


def find_waves(backend: Backend, source: Source, min_frequency: float) -> Pattern:
    """Return the waves of a 2-D image, found in rounds that each subtract the strongest.

    Frequencies are fitted between the bins, so a wave need not have a whole number of cycles.
    """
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
        min_amplitude = _ROUNDING * max((abs(wave.amplitude) for wave in waves), default=0)
        found = _find_peaks(
            backend, spectral.tapered_spectrum(backend, rest.part(middle), taper), min_frequency
        )
        found = [wave for wave in found if abs(wave.amplitude) > min_amplitude][
            : _MAX_WAVES - len(waves)
        ]
        if not found:
            break
        waves += found
        target, remainder = temporary_image(backend, source)
        primitives.subtract_pattern(backend, rest, target, _to_pattern(found, offsets))
        rest = remainder
    return _to_pattern(waves, offsets)


def _to_pattern(waves: list[_Wave], offsets: list[Weights]) -> Pattern:
    """Write each wave as two outer products. `offsets` are y and x, measured from the centre."""
    products = []
    for frequency, amplitude in waves:
        down, across = (
            np.exp(2j * np.pi * f * at) for f, at in zip(frequency, offsets, strict=True)
        )
        down *= amplitude
        products += [(down.real, across.real), (-down.imag, across.imag)]
    return Pattern(tuple(products))


def _find_peaks(backend: Backend, spectrum: TaperedSpectrum, min_frequency: float) -> list[_Wave]:
    """Return the waves whose peaks stand out of this spectrum, the strongest first."""
    lengths, (inner, outer) = np.array(spectrum.amplitudes.shape), _RING
    offsets = abs(np.arange(-outer, outer + 1))
    ring = np.maximum.outer(offsets, offsets) >= inner
    waves: dict[tuple[int, ...], _Wave] = {}
    for corner in _find_candidates(spectral.cell_maxima(backend, spectrum.amplitudes, _CELL)):
        patch = spectral.patch(
            backend, spectrum.amplitudes, (corner - outer).tolist(), _CELL + 2 * outer
        )
        cell = patch[outer:-outer, outer:-outer]
        y, x = np.unravel_index(cell.argmax(), cell.shape)
        around = patch[y : y + 2 * outer + 1, x : x + 2 * outer + 1]
        index = (corner + np.array([y, x])) % lengths - lengths // 2
        is_peak = cell.max() == around.max() > _PROMINENCE * np.percentile(around[ring], 95)
        if (
            is_peak
            and abs(index).max() >= _MIN_CYCLES
            and np.hypot(*index / lengths) >= min_frequency
        ):
            name = min(tuple(index % lengths), tuple(-index % lengths))
            near = around[outer - 1 : outer + 2, outer - 1 : outer + 2]
            waves.setdefault(name, _fit_wave(backend, spectrum, index, near))
    ranked = sorted(waves.values(), key=lambda wave: -abs(wave.amplitude))
    return [w for w in ranked if abs(w.amplitude) >= _WEAKEST_IN_ROUND * abs(ranked[0].amplitude)]


def _find_candidates(maxima: Weights) -> NDArray[np.intp]:
    """Return the corners of the cells whose maxima stand out most from those around them."""
    around = [np.roll(maxima, (y, x), (0, 1)) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
    contrast = maxima / (np.median(around, axis=0) + np.finfo(float).tiny)
    best = np.argsort(-contrast, axis=None, kind="stable")[:_MAX_CANDIDATES]
    if maxima.size > len(around):
        best = best[contrast.flat[best] > _ABOVE_NEXT_CELLS]
    return np.transpose(np.unravel_index(best, maxima.shape)) * _CELL


def _fit_wave(backend: Backend, spectrum: TaperedSpectrum, index: Weights, near: Weights) -> _Wave:
    """Fit a wave to the peak at `index`, given the 3 x 3 amplitudes `near` it.

    It interpolates between three bins along each axis, which is exact under a Hann window (Grandke
    1983).
    """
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
