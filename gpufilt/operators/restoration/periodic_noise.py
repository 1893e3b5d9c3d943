"""The estimation of periodic noise: plane waves, whose peaks stand out of the spectrum."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...core.masks import Weights
from ..spectral import primitives as spectral
from ..spectral.primitives import TaperedSpectrum
from .coverage import try_pattern
from .primitives import Pattern
from .sample import Sample

_CELL = 16  # the spectrum is searched in square cells of this many bins a side
_RING = (3, 8)  # the inner and outer radius of a peak's surroundings, in bins
# A peak must exceed the 95th percentile of its ring by this factor, as noise does once in 10**13.
_PROMINENCE = 3.2
# A scene may repeat itself this many times, so a peak with fewer cycles must stand out further.
_NATURAL_CYCLES = 16
# A pure wave leaves no more of its peak than this multiple of that percentile, plus this share.
_NOISE_PEAK, _IMPURITY = 1.5, 0.02
_RAYLEIGH_95_TO_75 = 1.47  # the ratio of these percentiles for the amplitudes of noise
_MIN_CYCLES = 4  # a wave with fewer cycles across the image is taken for a trend
_ABOVE_NEXT_CELLS = 1.8  # a cell's maximum must exceed its neighbours' median by this factor
_MAX_CANDIDATES, _MAX_WAVES, _MAX_ROUNDS = 64, 64, 6
# Missing pixels give a peak side lobes, which vanish when it is subtracted. So peaks below this
# share of the strongest wait for the next round.
_WEAKEST_IN_ROUND = 0.2
_ROUNDING = 1e-5  # a peak below this share of the strongest wave is its rounding error
_MIN_SHARE = 0.75  # a wave in a smaller share of the image is taken for the scene's, as furrows are
_OVERSAMPLING = 128  # of a spectrum that is searched for the drift of a phase


class _Wave(NamedTuple):
    """A plane wave, which is the real part of `amplitude * exp(2j * pi * (fy * y + fx * x))`."""

    frequency: Weights
    """The pair (fy, fx), in cycles per pixel."""
    amplitude: complex
    """The amplitude and phase at the centre of the part that was transformed."""
    peak: float
    """The height of its peak in the spectrum."""
    floor: float
    """The 95th percentile of the spectrum around that."""


def remove_waves(sample: Sample, min_frequency: float) -> Sample:
    """Return the sample without its waves, which are found in rounds, the strongest first.

    Frequencies are fitted between the bins, so a wave need not have a whole number of cycles.
    """
    if min(sample.middle.pixels.shape) <= 2 * _RING[1]:
        return sample
    removed: list[float] = []
    for _ in range(_MAX_ROUNDS):
        before, weakest = len(removed), _ROUNDING * max(removed, default=0)
        for wave in _find_peaks(sample.backend, sample.spectrum, min_frequency):
            if abs(wave.amplitude) <= weakest or len(removed) == _MAX_WAVES:
                break
            if cleaner := _without_wave(sample, wave):
                sample = cleaner
                removed.append(abs(wave.amplitude))
                weakest = max(weakest, _WEAKEST_IN_ROUND * removed[before])
        if len(removed) == before:
            break
    return sample


def _without_wave(sample: Sample, wave: _Wave) -> Sample | None:
    """Return the sample without a wave, or None if that is the scene's own.

    Noise is one pure wave nearly everywhere. Furrows and dunes end, bend and vary in height.
    """
    is_steep = bool(abs(wave.frequency[1]) > abs(wave.frequency[0]))
    if sample.middle is not sample.across(is_steep):
        wave = _refit(sample, wave)
    down, across = _phasors(sample, wave.frequency)
    down *= wave.amplitude
    pattern = Pattern(((down.real, across.real), (-down.imag, across.imag)))
    quarter_period = max(round(0.25 / abs(wave.frequency).max()), 1)
    trial = try_pattern(sample, pattern, is_steep, quarter_period)
    if trial.benefit <= 0 or trial.share < _MIN_SHARE:
        return None
    cleaner = sample.without(trial.pattern)
    amplitudes, reach = cleaner.spectrum.amplitudes, _RING[0] - 1
    corner = np.rint(wave.frequency * amplitudes.shape) + np.array(amplitudes.shape) // 2 - reach
    left = spectral.patch(sample.backend, amplitudes, corner.astype(int).tolist(), 2 * reach + 1)
    # Holes spoil the fit, which the next round mends.
    impurity = _IMPURITY + np.isnan(sample.middle.pixels).mean() / 2
    return cleaner if left.max() <= _NOISE_PEAK * wave.floor + impurity * wave.peak else None


def _phasors(sample: Sample, frequency: Weights) -> list[NDArray[np.complex128]]:
    """Return a wave's factor for each row and each column, with phase 0 in the middle."""
    return [
        np.exp(2j * np.pi * f * (np.arange(size) - (part.start + part.stop) / 2))
        for f, size, part in zip(frequency, sample.shape, sample.transformed, strict=True)
    ]


def _refit(sample: Sample, wave: _Wave) -> _Wave:
    """Fit a wave's frequency to the whole image, of which the spectrum saw only the middle.

    An error in the frequency makes the phase drift across the image. The drift is the peak in the
    spectrum of the demodulated lines.
    """
    frequency = wave.frequency.copy()
    for axis in (0, 1):
        excerpt = sample.across(is_steep=bool(axis))
        pixels = excerpt.pixels.T if axis else excerpt.pixels
        phasors = _phasors(sample, frequency)
        other = phasors[1 - axis][excerpt.rows if axis else excerpt.columns]
        # Steps hold less of the scene than the pixels do, and only shift the phase.
        lag = max(round(0.25 / abs(frequency).max()), 1)
        if abs(frequency[axis]) * lag >= 1 / 16:
            detail = pixels[lag:] - pixels[:-lag]
        else:
            detail = pixels - np.float32(sample.level)
        np.nan_to_num(detail, copy=False, posinf=0, neginf=0)
        sums = detail @ other.real.astype(detail.dtype) - 1j * (
            detail @ other.imag.astype(detail.dtype)
        )
        sums = sums * phasors[axis][: len(sums)].conj()
        # The middle fixes the frequency to well within one of its own bins.
        reach = 0.5 / (sample.transformed[axis].stop - sample.transformed[axis].start)
        drifts = np.fft.fftfreq(_OVERSAMPLING * len(sums))
        power = abs(np.fft.fft(sums * np.hanning(len(sums) + 2)[1:-1] ** 0.5, len(drifts)))
        frequency[axis] += drifts[np.argmax(np.where(abs(drifts) <= reach, power, 0))]
    return wave._replace(frequency=frequency)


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
        frequency, floor = np.hypot(*index / lengths), np.percentile(around[ring], 95)
        if abs(index).max() < _MIN_CYCLES or frequency < min_frequency:
            continue
        for axis in np.flatnonzero(abs(index) <= 1):  # stripes raise a whole axis of the spectrum
            on_axis = around.take(outer - index[axis], axis)[offsets >= inner]
            floor = max(floor, _RAYLEIGH_95_TO_75 * np.percentile(on_axis, 75))
        prominence = _PROMINENCE * (1 + _NATURAL_CYCLES**2 / (frequency**2 * lengths.prod()))
        if cell.max() == around.max() > prominence * floor:
            name = min(tuple(index % lengths), tuple(-index % lengths))
            near = around[outer - 1 : outer + 2, outer - 1 : outer + 2]
            waves.setdefault(name, _fit_wave(backend, spectrum, index, near, floor))
    return sorted(waves.values(), key=lambda wave: -abs(wave.amplitude))


def _find_candidates(maxima: Weights) -> NDArray[np.intp]:
    """Return the corners of the cells whose maxima stand out most from those around them."""
    around = [np.roll(maxima, (y, x), (0, 1)) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
    contrast = maxima / (np.median(around, axis=0) + np.finfo(float).tiny)
    best = np.argsort(-contrast, axis=None, kind="stable")[:_MAX_CANDIDATES]
    if maxima.size > len(around):
        best = best[contrast.flat[best] > _ABOVE_NEXT_CELLS]
    return np.transpose(np.unravel_index(best, maxima.shape)) * _CELL


def _fit_wave(
    backend: Backend, spectrum: TaperedSpectrum, index: Weights, near: Weights, floor: float
) -> _Wave:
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
    amplitude = value / gain * (1 if is_own_opposite else 2)
    return _Wave((index + fraction) / lengths, amplitude, near[1, 1], floor)
