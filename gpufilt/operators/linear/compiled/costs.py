"""The cost model by which `method="auto"` chooses. Costs are in nanoseconds of one thread.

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

# Direct sums, with vectors of 32 bytes.
_TAP = 0.029  # for each weight of a dense mask, at each pixel
_LONG_TAP = 0.028  # for each tap of a long separable mask, at each pixel
_DIRECT_PIXEL = 0.6  # for fetching and emitting a pixel
_DIRECT_PASS = 1.2  # the same in one of several passes, whose results go through memory

# Transforms on a CPU.
_CALL, _BLOCK = 400_000, 150_000  # the fixed costs of a call and of each block
_SETTING_UP = 3  # new memory and each thread's spectrum of the mask cost as much as 3 blocks
_COPIES = 2.8  # for copying a value in and out, and for its product
# The forward and the inverse transform of one value, by length, with FFTW's estimated plans.
_ALONG_ROWS = {192: 1.9, 256: 1.9, 512: 1.9, 640: 2.0, 1024: 2.4, 1280: 2.1, 2560: 2.4, 4096: 2.6}
_DOWN_COLUMNS = {64: 1.3, 128: 1.6, 256: 1.9, 512: 2.0, 640: 2.1, 1024: 2.5, 1280: 2.6, 2560: 3}
_OTHER_LENGTH = 3.2
_CACHED_VALUES = 1 << 19
_BEYOND_CACHE = 2.0  # extra for each value, each time that a block doubles beyond the cache
_LINES = 3.0  # extra for each value of a 1-D transform, since half of such passes run across rows
_ROWS_OF_A_BLOCK = 1024  # the greatest height of a core if only the rows are transformed

# Transforms on a GPU.
_GPU_VALUE = 8.0
_GPU_BLOCK = 40_000_000  # a GPU filters millions of values while Python launches a block's kernels
_GPU_MAX_VALUES = 1 << 23  # larger blocks are charged more for each value

_MISSING_PENALTY = 8  # missing pixels take four transforms in float64 in place of one in float32


class BlockPlan(NamedTuple):
    """A shape of block for overlap-save, and the estimated cost of filtering the image with it."""

    cost: float
    lengths: Lengths
    rows_only: bool = False
    """Whether only rows are transformed, and columns summed directly;
    see kernels/runtime/cpu/bin_columns.cpp."""


def dense_pays(limits: TileLimits, shape: Lengths, window: Lengths, has_missing: bool) -> bool:
    """Return whether transforms are quicker than direct sums for a dense mask of shape `window`."""
    direct = math.prod(shape) * (_DIRECT_PIXEL + _TAP * _vector_penalty(limits) * math.prod(window))
    penalty = _MISSING_PENALTY if has_missing else 1
    return direct > _CALL and direct > penalty * plan_dense(limits, shape, window).cost


def line_pays(limits: TileLimits, shape: Lengths, taps: int, has_missing: bool) -> bool:
    """Return whether transforms are quicker than direct sums for `taps` along the last axis."""
    direct = math.prod(shape) * (_DIRECT_PASS + _LONG_TAP * _vector_penalty(limits) * taps)
    penalty = math.sqrt(_MISSING_PENALTY) if has_missing else 1  # there are two terms, not four
    return direct > _CALL and direct > penalty * plan_blocks(limits, shape, (taps,)).cost


def _vector_penalty(limits: TileLimits) -> float:
    """Return the cost of a direct sum, relative to its cost with vectors of 32 bytes.

    Transforms have no such factor, since the FFTW that comes with pyFFTW gains nothing from wider
    ones.
    """
    return 32 / (limits.vector_bytes or 32)


def plan_dense(limits: TileLimits, shape: Lengths, window: Lengths) -> BlockPlan:
    """Return the cheapest plan for a dense mask. On a CPU, it may transform the rows only."""
    all_axes = plan_blocks(limits, shape, window)
    if limits.is_gpu or len(window) != 2:
        return all_axes
    return min(all_axes, _plan_rows_only(limits, shape, window))


@lru_cache(maxsize=64)
def _plan_rows_only(limits: TileLimits, shape: Lengths, window: Lengths) -> BlockPlan:
    """Return the cheapest plan that transforms the rows and sums down the columns directly."""
    (height, width), (down, across) = shape[-2:], window
    strips = -(-height // _ROWS_OF_A_BLOCK)
    rows = -(-height // strips) + down - 1

    def cost(length: int) -> float:
        count = strips * -(-width // (length - across + 1))
        each = _ALONG_ROWS.get(length, _OTHER_LENGTH) + _COPIES
        each += 2 * down * _TAP * _vector_penalty(limits)
        covered = math.prod(shape[:-2]) * strips * rows * _covered_length(width, length, across)
        return _CALL + count * _BLOCK + (covered + rows * length) * each

    lengths = _candidate_lengths(width, across, _ALONG_ROWS)
    return min(BlockPlan(cost(length), (rows, length), rows_only=True) for length in lengths)


def _candidate_lengths(size: int, taps: int, table: dict[int, float]) -> list[int]:
    """List the lengths of transform that are worth trying along an axis of `size` pixels."""
    full_length = fast_length(size + taps - 1)
    lengths = {*table, fast_length(2 * taps), fast_length(4 * taps), full_length}
    return sorted(length for length in lengths if taps <= length <= 1.25 * full_length)


def _lengths_of_equal_parts(size: int, taps: int) -> set[int]:
    """List lengths that divide an axis evenly, so that all blocks share a plan and their gains."""
    counts = {*range(1, 9), *(1 << power for power in range(size.bit_length()))}
    return {fast_length(-(-size // count) + taps - 1) for count in counts}


def _covered_length(size: int, length: int, taps: int) -> int:
    """Return the sum of the blocks' lengths along an axis, with their overlaps."""
    count = -(-size // (length - taps + 1))
    return size + count * (taps - 1) if count > 1 else length


@lru_cache(maxsize=64)
def plan_blocks(limits: TileLimits, shape: Lengths, window: Lengths) -> BlockPlan:
    """Return the cheapest plan that transforms all axes of a window over the last axes."""
    rank = len(window)
    image, bands = shape[-rank:], math.prod(shape[:-rank])
    tables = [*[_DOWN_COLUMNS] * (rank - 1), _ALONG_ROWS]

    def cost(lengths: Lengths) -> float:
        count, covered, values = 1, bands, math.prod(lengths)
        for size, length, taps in zip(image, lengths, window, strict=True):
            count *= -(-size // (length - taps + 1))
            covered *= _covered_length(size, length, taps)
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

    if limits.is_gpu:
        options = itertools.product(*map(_lengths_of_equal_parts, image, window))
    else:
        options = itertools.product(*map(_candidate_lengths, image, window, tables))
    return min(BlockPlan(cost(lengths), lengths) for lengths in options)
