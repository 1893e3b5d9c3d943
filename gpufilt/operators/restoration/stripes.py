"""The estimation of stripes, from the steps between neighbouring lines of pixels.

A slanted line passes between the rows of an image. Its position between two rows is rounded to one
of a few phases, and the columns of each phase get their own profile of stripes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...core.image import Source
from ...core.masks import Weights
from . import primitives
from .primitives import Indices, Pattern, Slanted

_PARTS = 8  # a line is cut into parts, which agree about a stripe and disagree about the scene
_MAX_SAMPLES = 2048  # about this many pixels of a line are sampled at most
_MIN_PHASES, _MAX_PHASES = 4, 16
_COLUMNS_PER_PHASE = 48

# A line has full weight up to this variance: a multiple of the median variance, plus a share of
# the median squared step.
_USUAL_VARIANCE, _HARMLESS_VARIANCE = 4, 0.1

# Both are multiples of the scene's own power. Stripes are detected if some frequency exceeds the
# first, and are then removed at every frequency that exceeds the second.
_DETECTION_THRESHOLD, _REMOVAL_THRESHOLD = 6, 2

# Below this frequency, phases differ mainly by errors that add up along a profile.
_MIN_FREQUENCY_BETWEEN_PHASES = 1 / 32
_SMOOTHING = 1 / 40  # the width over which power spectra are averaged, in cycles per pixel


def find_stripes(backend: Backend, source: Source, angle: float, min_frequency: float) -> Pattern:
    """Return the stripes of a 2-D image that run at `angle`, in radians from +x towards +y.

    Lines are followed from column to column, so the image is transposed for steep ones.
    """
    down, across = math.sin(angle), math.cos(angle)
    if is_steep := abs(down) > abs(across):
        source, down, across = source.viewed(lambda array: array.transpose(1, 0)), across, down
    height, width = source.pixels.shape
    if height < 2:
        return Pattern()
    phases = min(max(width // _COLUMNS_PER_PHASE, _MIN_PHASES), _MAX_PHASES)
    drops = np.floor(np.arange(width) * down / across * phases + 0.5).astype(np.int32)
    shifts, phase = np.divmod(drops, phases)
    shifts -= shifts.max()
    lines = height - int(shifts.min())
    # Columns of one phase meet the stripes at the same places, so each phase has its own profile.
    used, phase = np.unique(phase, return_inverse=True)
    columns = _sample_columns(phase, len(used))
    estimates = primitives.line_steps(backend, source, columns, shifts[columns], lines - 1)
    steps, spreads, counts = estimates.reshape(3, len(used), _PARTS, -1)
    profiles = _estimate_profiles(steps, spreads, counts, min_frequency)
    if drops.any():
        starts = (phase * lines - shifts).astype(np.int32)
        return Pattern(slanted=Slanted(profiles.ravel(), starts, is_steep))
    product = profiles[0], np.ones(width)
    return Pattern((product[::-1] if is_steep else product,))


def _sample_columns(phase: NDArray[np.intp], phases: int) -> Indices:
    """Return the columns to sample for each phase and part, padded with -1, which lies outside."""
    groups = [
        part[:: max(-(-len(part) * phases * _PARTS // _MAX_SAMPLES), 1)]
        for one in range(phases)
        for part in np.array_split(np.flatnonzero(phase == one), _PARTS)
    ]
    columns = np.full((len(groups), max(map(len, groups))), -1, np.int32)
    for row, group in zip(columns, groups, strict=True):
        row[: len(group)] = group
    return columns


def _estimate_profiles(
    steps: Weights, spreads: Weights, counts: Weights, min_frequency: float
) -> Weights:
    """Return the offset of each line in each phase, from steps of shape (phases, parts, lines - 1).

    The mean of the parts holds the stripes and some of the scene. Their disagreement tells how much
    of the scene, at each frequency. That gives a Wiener filter, which passes nothing if there are
    no stripes.
    """
    from scipy.fft import dct, dst, idct, idst

    typical = np.median(spreads[counts > 0]) if counts.any() else 0.0
    weights = counts / (1 + (spreads / typical) ** 2) if typical else counts
    totals = weights.sum(axis=1, keepdims=True)
    shares = weights / np.where(totals, totals, 1)
    mean = (shares * steps).sum(axis=1)
    # A part pulls the mean towards itself, which hides some of its disagreement.
    disagreement = shares * (steps - mean[:, None]) / np.sqrt(1 - np.minimum(shares, 0.9))
    common = mean - (weights * steps).sum() / (totals.sum() or 1)
    line_weights = _weigh_lines(common, disagreement, (counts > 0).sum(axis=1) > 1)
    common, disagreement = line_weights * common, line_weights[:, None] * disagreement

    # Neighbouring phases are nearly alike, so it pays to take them apart by frequency too.
    spectrum, noise = (dst(dct(it, axis=0, norm="ortho"), 1) for it in (common, disagreement))
    frequencies = np.arange(1, common.shape[1] + 1) / (2 * common.shape[1] + 2)
    width = _SMOOTHING / frequencies[0]
    power, scene = _smooth_rows(spectrum**2, width), _smooth_rows((noise**2).sum(axis=1), width)
    is_stripe = (power > _REMOVAL_THRESHOLD * scene) & (frequencies >= min_frequency)
    is_stripe &= (is_stripe & (power > _DETECTION_THRESHOLD * scene))[0].any()
    is_stripe[1:] &= frequencies >= _MIN_FREQUENCY_BETWEEN_PHASES
    gains = np.where(is_stripe, 1 - scene / np.where(power, power, 1), 0)
    kept = idct(idst(spectrum * gains, 1), axis=0, norm="ortho")
    profiles = np.pad(kept.cumsum(axis=1), ((0, 0), (1, 0)))
    return np.asarray(profiles - profiles.mean(axis=1, keepdims=True))


def _weigh_lines(steps: Weights, disagreement: Weights, is_long: NDArray[np.bool_]) -> Weights:
    """Return a weight from 0 to 1 for each line, which falls as the variance of its step rises.

    It keeps a few lines through a cloud or a corner from outweighing all the others. A line is long
    if at least two of its parts have valid pixels, and any other gets 0.
    """
    if not is_long.any():
        return np.zeros_like(steps)
    variance = _smooth_rows((disagreement**2).sum(axis=1), 0)
    usual = _USUAL_VARIANCE * np.median(variance[is_long])
    usual += _HARMLESS_VARIANCE * np.median(steps[is_long] ** 2)
    return np.asarray(
        is_long * np.divide(usual, variance, out=np.ones_like(variance), where=variance > usual)
    )


def _smooth_rows(values: Weights, width: float) -> Weights:
    """Smooth each row with a Hann window of about `width` taps, and at least 9."""
    radius = max(int(width / 2), 4)
    taps = np.hanning(2 * radius + 3)[1:-1]
    padded = np.pad(values, ((0, 0), (radius, radius)), mode="symmetric")
    return np.array([np.convolve(row, taps / taps.sum(), "valid") for row in padded])
