"""The matching of windows for registration, in NumPy."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ....backends.reference.backend import NumpyBackend
from ....backends.reference.pixels import Values
from ....core.image import Array, Source
from ...geometry.reference import read_extended
from ..registration import primitives
from ..registration.primitives import Correlation


@primitives.score_shifts.reference
def _score_shifts(
    backend: NumpyBackend,
    channels: Sequence[Source],
    corners: NDArray[np.int32],
    window: Correlation,
    scores: Array,
    counts: Array,
) -> None:
    side, min_count, noise = window
    searched = np.add(scores.shape[1:], side - 1)
    for n, corner in enumerate(corners):
        a, in_a = _read_window(channels[:2], corner[:2], (side, side))
        b, in_b = _read_window(channels[2:], corner[2:], searched.tolist())
        product = _correlate(b[0], a[0]) + _correlate(b[1], a[1])
        fixed, count = (a**2).sum(axis=0), _correlate(in_b, in_a)
        energies = _correlate(in_b, fixed), _correlate((b**2).sum(axis=0), in_a)
        with np.errstate(invalid="ignore"):
            norm = np.sqrt((energies[0] + noise * count) * (energies[1] + noise * count))
            scores[n] = np.where(count >= min_count, product / norm, np.nan)
            counts[n] = energies[0] ** 2 / _correlate(in_b, fixed**2)


def _read_window(
    channels: Sequence[Source], corner: Sequence[int], shape: Sequence[int]
) -> tuple[Values, Values]:
    """Return a window of both channels with 0 for missing pixels, and 1 where it is valid."""
    indices = np.ix_(*(start + np.arange(size) for start, size in zip(corner, shape, strict=True)))
    values = np.array([read_extended(channel, indices) for channel in channels])
    is_valid = ~np.isnan(values).any(axis=0)
    return np.where(is_valid, values, 0), is_valid.astype(values.dtype)


def _correlate(image: Values, window: Values) -> Values:
    return np.tensordot(sliding_window_view(image, window.shape), window)


@primitives.find_peaks.reference
def _find_peaks(backend: NumpyBackend, scores: Array, counts: Array) -> NDArray[np.float32]:
    padded = np.pad(scores, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    around = sliding_window_view(padded, (3, 3), axis=(1, 2))
    is_peak = (scores > 0) & ~(around > scores[..., None, None]).any(axis=(-2, -1))
    heights = scores + _rise(around[..., 1]) + _rise(around[..., 1, :])
    heights = np.where(is_peak, heights, -1).reshape(len(scores), -1)
    y, x = np.unravel_index(heights.argmax(axis=1), scores.shape[1:])
    peaks = np.arange(len(scores)), y, x
    runners_up = np.sort(heights, axis=1)[:, -2]
    table = np.column_stack([y, x, around[peaks].reshape(-1, 9), counts[peaks], runners_up])
    return table.astype(np.float32)


def _rise(lines: Values) -> Values:
    """Return how far the parabola through each three scores rises above the middle one, or 0."""
    before, middle, after = np.moveaxis(lines, -1, 0)
    bend = 2 * middle - before - after
    rise = np.divide((after - before) ** 2, 8 * bend, out=np.zeros_like(bend), where=bend > 0)
    return np.asarray(rise)
