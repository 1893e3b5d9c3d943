"""The fixed model by which `method="auto"` chooses, in nanoseconds of one thread.

The CPU's figures were fitted to bench/targets/test_spectral.py in float32, with AVX2 and AVX-512.
The GPU's have not been measured: they are ratios of arithmetic to memory traffic, on that scale.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

from ....backends.compiled.tiles import TileLimits
from ....backends.fft import fast_length

Lengths = tuple[int, ...]

_TAP = 0.029  # with vectors of 32 bytes
_DIRECT_PIXEL = 0.6
_DIRECT_PASS = 1.2  # one of several, through memory
_LONG_TAP = 0.028

_CALL, _BLOCK = 400_000, 150_000
_SETTING_UP = 3  # blocks: new memory, and the mask's spectrum in each thread
_COPIES = 2.8  # in, out, and the product
# There and back, for each value. FFTW's estimated plans are this good at these lengths.
_ALONG_ROWS = {192: 1.9, 256: 1.9, 512: 1.9, 640: 2.0, 1024: 2.4, 1280: 2.1, 2560: 2.4, 4096: 2.6}
_DOWN_COLUMNS = {64: 1.3, 128: 1.6, 256: 1.9, 512: 2.0, 640: 2.1, 1024: 2.5, 1280: 2.6, 2560: 3}
_OTHER_LENGTH = 3.2
_CACHED_VALUES, _BEYOND_CACHE = 1 << 19, 2.0  # for each doubling
_LINES = 3.0  # more, on average, for one axis at a time: half of the passes run across rows
_ROWS_OF_A_BLOCK = 1024  # at most, if only they are transformed

_GPU_VALUE, _GPU_BLOCK = 8.0, 4_000_000
_GPU_MAX_VALUES = 1 << 23
_WITH_HOLES = 8  # four transforms in float64, for one in float32


class ByTransform(NamedTuple):
    cost: float
    lengths: Lengths
    rows_only: bool = False
    """Columns are then summed directly; see kernels/runtime/cpu/bin_columns.cpp."""


def dense_pays(limits: TileLimits, shape: Lengths, window: Lengths, assumes_missing: bool) -> bool:
    """Whether a transform is quicker than direct sums."""
    direct = math.prod(shape) * (_DIRECT_PIXEL + _TAP * _narrowness(limits) * math.prod(window))
    penalty = _WITH_HOLES if assumes_missing else 1
    return direct > _CALL and direct > penalty * best(limits, shape, window).cost


def line_pays(limits: TileLimits, shape: Lengths, taps: int, assumes_missing: bool) -> bool:
    """The same for one pass of a separable mask, along the last axis."""
    direct = math.prod(shape) * (_DIRECT_PASS + _LONG_TAP * _narrowness(limits) * taps)
    penalty = math.sqrt(_WITH_HOLES) if assumes_missing else 1  # there are two terms, not four
    return direct > _CALL and direct > penalty * by_transform(limits, shape, (taps,)).cost


def _narrowness(limits: TileLimits) -> float:
    """Direct sums gain from wider vectors. FFTW, as it comes with pyFFTW, does not."""
    return 32 / (limits.vector_bytes or 32)


def best(limits: TileLimits, shape: Lengths, window: Lengths) -> ByTransform:
    """The quickest way to correlate with a dense mask by transforms."""
    whole = by_transform(limits, shape, window)
    if limits.is_gpu or len(window) != 2:
        return whole
    return min(whole, _by_rows(limits, shape, window))


@lru_cache(maxsize=64)
def _by_rows(limits: TileLimits, shape: Lengths, window: Lengths) -> ByTransform:
    (height, width), (down, across) = shape[-2:], window
    strips = -(-height // _ROWS_OF_A_BLOCK)
    rows = -(-height // strips) + down - 1

    def cost(length: int) -> float:
        count = strips * -(-width // (length - across + 1))
        each = _ALONG_ROWS.get(length, _OTHER_LENGTH) + _COPIES
        each += 2 * down * _TAP * _narrowness(limits)
        covered = math.prod(shape[:-2]) * strips * rows * _covered(width, length, across)
        return _CALL + count * _BLOCK + (covered + rows * length) * each

    lengths = _choices(width, across, _ALONG_ROWS)
    return min(ByTransform(cost(length), (rows, length), rows_only=True) for length in lengths)


def _choices(size: int, taps: int, table: dict[int, float]) -> list[int]:
    whole = fast_length(size + taps - 1)
    lengths = {*table, fast_length(2 * taps), fast_length(4 * taps), whole}
    return sorted(length for length in lengths if taps <= length <= 1.25 * whole)


def _covered(size: int, length: int, taps: int) -> int:
    """The sum of the blocks' lengths along an axis."""
    count = -(-size // (length - taps + 1))
    return size + count * (taps - 1) if count > 1 else length


@lru_cache(maxsize=64)
def by_transform(limits: TileLimits, shape: Lengths, window: Lengths) -> ByTransform:
    """The best blocks for a window over the last axes."""
    rank = len(window)
    image, bands = shape[-rank:], math.prod(shape[:-rank])
    tables = [*[_DOWN_COLUMNS] * (rank - 1), _ALONG_ROWS]

    def cost(lengths: Lengths) -> float:
        count, covered, values = 1, bands, math.prod(lengths)
        for size, length, taps in zip(image, lengths, window, strict=True):
            count *= -(-size // (length - taps + 1))
            covered *= _covered(size, length, taps)
        if limits.is_gpu:
            each, overhead = _GPU_VALUE * max(values / _GPU_MAX_VALUES, 1), _GPU_BLOCK
        else:
            each = sum(t.get(n, _OTHER_LENGTH) for t, n in zip(tables, lengths, strict=True))
            each += (
                _COPIES
                + _BEYOND_CACHE * math.log2(max(values / _CACHED_VALUES, 1))
                + _LINES * (rank == 1)
            )
            overhead = _BLOCK
        return _CALL + count * overhead + (covered + _SETTING_UP * values) * each

    options = itertools.product(*map(_choices, image, window, tables))
    return min(ByTransform(cost(lengths), lengths) for lengths in options)
