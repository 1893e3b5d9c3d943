"""The estimation of each line's offset from the steps between the lines."""

import numpy as np

from ...core.masks import Weights
from .line_steps import ANISOTROPY, Evidence, LineSteps, find_striped_runs

_MIN_SIDE = 24  # fewer or shorter lines cannot tell stripes from the scene
_SMOOTHING = 1 / 40  # the width over which power spectra are averaged, in cycles per pixel
# Below this frequency, phases differ mainly by errors that add up along a profile.
_MIN_FREQUENCY_BETWEEN_PHASES = 1 / 32
_CLEAR = 4  # stripes with so many times the scene's power are clear at that frequency
_ORDER = 32  # of the autoregression that predicts a step from those around it

_USUAL_VARIANCE = 3  # times the median; a line with more runs through clouds or along an edge
# A step is an edge of the scene if it is so many times as high as all but this share of the steps.
_EDGE, _RARE = 2, 1 / 64

_BAD_LINE = 8  # the steps of a bad line stand out by so many standard errors
_ROAD_LENGTH = 128  # a road may be straight and even for so many pixels, so shorter lines need more
_MAX_MISMATCH = 0.15  # between the steps into a bad line and out of it
_MIN_ELONGATION = 16  # bad lines are at least so many times as long as they are wide


def estimate_profiles(steps: LineSteps, widest: float, is_slanted: bool) -> Weights:
    """Return the offset of each line in each phase. Without evidence of stripes, all are 0."""
    profiles = np.zeros((len(steps.mean), steps.mean.shape[1] + 1))
    if min(steps.length, profiles.shape[1]) < _MIN_SIDE:
        return profiles
    if not is_slanted:  # a single slanted line is more likely a road
        profiles[0] = _find_bad_lines(steps, widest)
        steps = steps._replace(mean=steps.mean - np.diff(profiles))
    evidence = [it for it in steps.evidence(widest) if it.is_significant]
    for run in find_striped_runs(evidence) if evidence else ():
        within = steps.part(run)
        if (within.parts > 1).any(axis=0).sum() >= _MIN_SIDE - 1:
            stripes = np.pad(
                _filter_steps(within, evidence, widest).cumsum(axis=1), ((0, 0), (1, 0))
            )
            profiles[:, run.start : run.stop + 1] += stripes - stripes.mean(axis=1, keepdims=True)
    return profiles


def _find_bad_lines(steps: LineSteps, widest: float) -> Weights:
    """Return the offsets of the few lines or bands that stand out from all the others.

    The steps into such a band and out of it cancel, and the scene's texture runs through it.
    """
    from scipy.ndimage import median_filter

    heights = steps.mean[0] - median_filter(steps.mean[0], 15)
    is_known = steps.parts[0] >= 4
    offsets = np.zeros(len(heights) + 1)
    if not is_known.any():
        return offsets
    usual = 1.48 * np.maximum(np.median(abs(heights[is_known])), median_filter(abs(heights), 31))
    error = np.maximum(usual, np.sqrt(steps.variance[0])) * (1 + (_ROAD_LENGTH / steps.length) ** 2)
    is_border = is_known & (abs(heights) > _BAD_LINE * error)
    is_border &= steps.spread[0] <= 2 * median_filter(steps.spread[0], 15) + 1e-6 * abs(heights)
    max_width, done = int(min(widest, steps.length / _MIN_ELONGATION)), -1
    for first in np.flatnonzero(is_border).tolist():
        levels = (heights * is_border)[first : first + max_width + 1].cumsum()
        returns = abs(levels) <= _MAX_MISMATCH * np.maximum.accumulate(abs(levels))
        if first <= done or not returns.any():
            continue
        width = int(returns.argmax())
        last = first + width
        # The scene between two bad lines has cancelling steps too, with more steps just outside.
        outside = np.r_[
            heights[max(first - width, 0) : first], heights[last + 1 : last + 1 + width]
        ]
        if len(outside) == 2 * width and abs(outside).max() < abs(levels).max() / 2:
            offsets[first + 1 : last + 1], done = levels[:width] - levels[width] / 2, last
    return offsets


def _filter_steps(steps: LineSteps, evidence: list[Evidence], widest: float) -> Weights:
    """Return the stripes' share of the steps, by a Wiener filter."""
    is_known = steps.parts > 1
    centred = np.where(is_known, steps.mean - np.median(steps.mean[is_known]), 0)
    rare = max(_RARE, 4 / centred.shape[1])  # the two sides of two roads are never common
    is_known &= abs(centred) <= _EDGE * np.quantile(abs(centred[is_known]), 1 - rare)
    variance = _smooth_rows(steps.variance, 3)
    usual = _USUAL_VARIANCE * np.median(variance[is_known])
    excess = np.where(is_known, _USUAL_VARIANCE * np.maximum(variance - usual, 0), np.inf)

    # Doubtful steps are replaced by what their neighbours predict, which takes a spectrum to know.
    mended = np.where(is_known, centred, 0)
    for _ in range(2):
        level = mended.mean()
        power = _power(_transform(mended - level)).mean(axis=0)
        mended = np.array([_mend(*it, power) for it in zip(centred - level, excess, strict=True)])
        mended += level
    spectrum = _transform(mended - mended.mean())
    trust = np.sqrt(np.divide(usual, usual + excess, out=np.ones_like(excess), where=excess > 0))
    contrasts = trust * steps.slow_contrasts
    scene = _power(_transform(contrasts - contrasts.mean(axis=(1, 2), keepdims=True))).mean(axis=0)
    gains = _wiener_gains(_power(spectrum), scene, evidence, steps.length, widest)
    return _transform_back(spectrum * gains)


def _wiener_gains(
    power: Weights, scene: Weights, evidence: list[Evidence], length: float, widest: float
) -> Weights:
    """Return the stripes' share of the power, given the power of the contrasts."""
    frequencies = _frequencies(power.shape[1])
    # Terrain has more power at a wavelength near the lines' length than its contrasts show.
    scene = scene * (ANISOTROPY + (2 / (frequencies * length)) ** 2)
    stripes = np.maximum(power - scene, 0)
    widths = 2 ** np.maximum(np.rint(np.log2(0.4 / frequencies)), 0)
    has_evidence = np.isin(widths, [it.width for it in evidence])
    # In an octave without evidence of its own, offsets can have little more power than elsewhere.
    # Hills outweigh that by far, and so they stay.
    of_unit_offsets = (2 * np.sin(np.pi * frequencies)) ** 2
    offsets = stripes[0] / of_unit_offsets
    lowest = offsets[widths == evidence[-1].width]
    level = max(np.median(offsets), np.median(lowest) if lowest.size else 0)
    plausible = level * of_unit_offsets * np.where(power[0] > _CLEAR * scene[0], _CLEAR, 1)
    stripes[0] = np.where(has_evidence, stripes[0], np.minimum(stripes[0], plausible))
    stripes[1:] = np.minimum(stripes[1:], np.maximum(stripes[0], plausible))
    stripes[1:] *= (power[1:] > 2 * scene[1:]) & (frequencies >= _MIN_FREQUENCY_BETWEEN_PHASES)
    stripes *= frequencies >= 1 / (2 * widest)
    return np.asarray(stripes / np.where(power > 0, power, 1))


def _mend(steps: Weights, excess: Weights, power: Weights) -> Weights:
    """Return the likeliest steps with this power spectrum, given each one's `excess` variance."""
    from scipy.linalg import solve_toeplitz, solveh_banded

    steps = np.where(np.isinf(excess), 0, steps)
    if not excess.any() or not 0 < (scale := power.mean()) < np.inf:
        return steps
    order = min(_ORDER, len(steps) // 4)
    cosines = np.cos(2 * np.pi * np.outer(np.arange(order + 1), _frequencies(len(steps))))
    covariance = cosines @ (power / scale) / len(steps)
    covariance[0] *= 1 + 1e-6
    whitening = np.r_[1, -solve_toeplitz(covariance[:-1], covariance[1:])]
    precision = np.correlate(whitening, whitening, "full") / (whitening @ covariance)
    bands = np.repeat(precision[: order + 1, None], len(steps), axis=1)
    bands[-1] += 1 / np.maximum(excess / scale, 1e-12)
    return np.asarray(steps - solveh_banded(bands, np.convolve(steps, precision, "same")))


def _transform(steps: Weights) -> Weights:
    """Transform along the profiles, and across the phases, whose profiles are nearly alike."""
    from scipy.fft import dct, dst

    return np.asarray(dst(dct(steps, axis=-2, norm="ortho"), 1, norm="ortho"))


def _transform_back(spectrum: Weights) -> Weights:
    from scipy.fft import idct, idst

    return np.asarray(idct(idst(spectrum, 1, norm="ortho"), axis=-2, norm="ortho"))


def _frequencies(count: int) -> Weights:
    """Return the frequencies of a transform of `count` steps, in cycles per pixel."""
    return np.arange(1, count + 1) / (2 * count + 2)


def _power(spectrum: Weights) -> Weights:
    return _smooth_rows(spectrum**2, max(_SMOOTHING * 2 * spectrum.shape[-1], 9))


def _smooth_rows(values: Weights, width: float) -> Weights:
    """Smooth along the last axis with a Hann window of about `width` taps."""
    from scipy.ndimage import correlate1d

    taps = np.hanning(2 * int(width / 2) + 3)[1:-1]
    return np.asarray(correlate1d(values, taps / taps.sum()))
