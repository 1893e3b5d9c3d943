"""The cost model by which `method="auto"` chooses. Costs are in nanoseconds of one thread.

The CPU's figures were fitted to bench/targets/test_spectral.py in float32, with AVX2. The GPU's
have not been measured: they are ratios of arithmetic to memory traffic, on that scale.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from ....backends.compiled import sources
from ....backends.compiled.tiles import TileLimits
from ....backends.fft import fast_length, period_of, radices_of

Lengths = tuple[int, ...]
_Cost = Callable[[TileLimits, Lengths, int, int], float]
"""Of blocks with these lengths, by their number in a band and the number of bands."""

# Direct sums, with vectors of 32 bytes.
_TAP = 0.028  # for each weight of a dense mask, at each pixel
_LONG_TAP = 0.028  # for each tap of a long separable mask, at each pixel
_DIRECT_PIXEL = 0.6  # for fetching and emitting a pixel
_HALO_PIXEL = 0.5  # for fetching one around the image, once for each chunk of a dense mask
_DIRECT_PASS = 1.2  # the same in one of several passes, whose results go through memory

# Transforms on a CPU.
_BLOCK = 100_000  # the fixed cost of each block
_TAKING_TURNS = 1.5  # threads that each filter blocks wait for one another in Python
_SETTING_UP = 0.1  # blocks, for the spectrum of the mask, which as a rule serves several calls
_COPIES = 1.7  # for surveying a value, and copying it in and out
_AXIS = 1.2  # for transforming it there and back along one axis, with vectors of 32 bytes
_CACHED_LENGTH, _BEYOND_CACHED_LENGTH = 512, 0.2  # more for each doubling of an axis beyond this
_CACHED_VALUES, _BEYOND_CACHED_VALUES = 1 << 19, 0.6  # and of a block
_SPARE_BINS = 8  # the last vector of a row's bins is all but empty
_LINES = 2.4  # extra for each value of a 1-D transform, since half of such passes run across rows
_CALL_FOR_LINES = 400_000  # such a call is never replayed

# The same in the tiles of one launch.
_TILE_CALL, _TILE, _TILE_COPIES = 40_000, 500, 1.0
_CACHED_TILE, _BEYOND_CACHED_TILE = 1 << 14, 0.4
_MAX_TILE_VALUES = 1 << 20

# Transforms on a GPU.
_GPU_CALL, _GPU_VALUE = 400_000, 8.0
_GPU_BLOCK = 40_000_000  # a GPU filters millions of values while Python launches a block's kernels
_GPU_MAX_VALUES = 1 << 23  # larger blocks are charged more for each value
_GPU_SETTING_UP = 3

_FLOAT64_PENALTY = 1.8
_MISSING_PENALTY = 8  # missing pixels take four transforms in float64 in place of one in float32
_MISSING_PENALTY_ON_CPU = 3  # there only the blocks that have some do


class BlockPlan(NamedTuple):
    """A shape of block for overlap-save, and the estimated cost of filtering the image with it."""

    cost: float
    lengths: Lengths
    cores: Lengths


class _Cut(NamedTuple):
    """One way of cutting an axis into blocks."""

    length: int
    core: int
    blocks: int


@lru_cache(maxsize=64)
def dense_pays(
    limits: TileLimits,
    shape: Lengths,
    window: Lengths,
    mode: str,
    has_missing: bool,
    widens: bool = False,
) -> bool:
    """Return whether transforms are quicker than direct sums for a dense mask of shape `window`.

    `widens` says that they would be in float64, and the sums in float32.
    """
    plane = (1, *shape)[-2], shape[-1]
    planes, taps = math.prod(shape[:-2]), math.prod(window)
    height, width = limits.fitted(plane, plane, 4)  # a narrow image does not fill its runs
    chunks = -(-taps // sources.constant("runtime/slide.cuh", "LONGEST_SUM"))
    direct = height * width * (_DIRECT_PIXEL + _TAP * _vector_penalty(limits) * taps)
    direct = planes * (direct + chunks * max(window) * (height + width) * _HALO_PIXEL)
    if direct < _TILE_CALL:
        return False
    plan = paying_tiles(limits, shape, window, mode) or plan_blocks(limits, shape, window, mode)
    penalty = _MISSING_PENALTY if limits.is_gpu else _MISSING_PENALTY_ON_CPU
    return direct > (penalty if has_missing else _FLOAT64_PENALTY if widens else 1) * plan.cost


def line_pays(limits: TileLimits, shape: Lengths, taps: int, has_missing: bool) -> bool:
    """Return whether transforms are quicker than direct sums for `taps` along the last axis."""
    direct = math.prod(shape) * (_DIRECT_PASS + _LONG_TAP * _vector_penalty(limits) * taps)
    penalty = math.sqrt(_MISSING_PENALTY) if has_missing else 1  # there are two terms, not four
    if direct < _CALL_FOR_LINES:
        return False
    return direct > penalty * plan_blocks(limits, shape, (taps,), "nearest").cost


def _vector_penalty(limits: TileLimits) -> float:
    """Return the cost of arithmetic, relative to its cost with vectors of 32 bytes."""
    return 32 / (limits.vector_bytes or 32)


@lru_cache(maxsize=64)
def plan_blocks(limits: TileLimits, shape: Lengths, window: Lengths, mode: str) -> BlockPlan:
    """Return the cheapest blocks for a window over the last axes, with this border."""
    return _cheapest(limits, shape, window, mode, _cost_on_gpu if limits.is_gpu else _cost_on_cpu)


@lru_cache(maxsize=64)
def plan_tiles(limits: TileLimits, shape: Lengths, window: Lengths, mode: str) -> BlockPlan | None:
    """Return the cheapest blocks that are tiles of one launch, or None if there are none."""
    if limits.is_gpu or len(window) != 2:
        return None
    tiles = _cheapest(limits, shape, window, mode, _cost_of_tiles)
    return tiles if tiles.cost < math.inf else None


def paying_tiles(
    limits: TileLimits, shape: Lengths, window: Lengths, mode: str
) -> BlockPlan | None:
    """Return the plan of `plan_tiles`, unless that of `plan_blocks` is quicker."""
    tiles = plan_tiles(limits, shape, window, mode)
    blocks = plan_blocks(limits, shape, window, mode)
    penalty = 1 if blocks.cores == shape[-len(window) :] else _TAKING_TURNS
    return tiles if tiles and tiles.cost <= penalty * blocks.cost else None


def _cheapest(
    limits: TileLimits, shape: Lengths, window: Lengths, mode: str, cost: _Cost
) -> BlockPlan:
    rank = len(window)
    bands = math.prod(shape[:-rank])

    def plan(cuts: tuple[_Cut, ...]) -> BlockPlan:
        lengths, cores, counts = zip(*cuts, strict=True)
        return BlockPlan(cost(limits, lengths, math.prod(counts), bands), lengths, cores)

    options = (_cuts(size, taps, mode) for size, taps in zip(shape[-rank:], window, strict=True))
    return min(map(plan, itertools.product(*options)))


def _cuts(size: int, taps: int, mode: str) -> set[_Cut]:
    """List cuts into nearly equal parts, so that all blocks share a plan and their gains."""
    counts = {*range(1, 9), *(n << power for power in range(size.bit_length()) for n in (2, 3))}
    lengths = {fast_length(max(-(-size // n), min(size, taps // 2)) + taps - 1) for n in counts}
    cuts = {_Cut(n, min(n - taps + 1, size), -(-size // (n - taps + 1))) for n in lengths}
    # A transform wraps round, so one period of the border needs no halo.
    if (period := period_of(mode, size)) and period >= taps and radices_of(period) is not None:
        cuts.add(_Cut(period, size, 1))
    return cuts


def _cost_on_cpu(limits: TileLimits, lengths: Lengths, count: int, bands: int) -> float:
    values = math.prod(lengths[:-1]) * (lengths[-1] + _SPARE_BINS)
    each = _COPIES + _BEYOND_CACHED_VALUES * _doublings(values, _CACHED_VALUES)
    each += sum(_axis_cost(limits, length) for length in lengths)
    call, each = (_CALL_FOR_LINES, each + _LINES) if len(lengths) == 1 else (0, each)
    return call + count * _BLOCK + (count * bands + _SETTING_UP) * values * each


def _cost_of_tiles(limits: TileLimits, lengths: Lengths, count: int, bands: int) -> float:
    values = lengths[0] * (lengths[1] + _SPARE_BINS)
    if values > _MAX_TILE_VALUES:
        return math.inf
    each = _TILE_COPIES + _BEYOND_CACHED_TILE * _doublings(values, _CACHED_TILE)
    each += sum(_axis_cost(limits, length) for length in lengths)
    # One more tile is charged, since threads share a few large ones badly.
    return _TILE_CALL + count * bands * _TILE + (count * bands + 1) * values * each


def _axis_cost(limits: TileLimits, length: int) -> float:
    beyond = _BEYOND_CACHED_LENGTH * _doublings(length, _CACHED_LENGTH)
    return _AXIS * _vector_penalty(limits) + beyond


def _cost_on_gpu(limits: TileLimits, lengths: Lengths, count: int, bands: int) -> float:
    values = math.prod(lengths)
    each = _GPU_VALUE * max(values / _GPU_MAX_VALUES, 1)
    return _GPU_CALL + count * _GPU_BLOCK + (count * bands + _GPU_SETTING_UP) * values * each


def _doublings(size: int, limit: int) -> float:
    return math.log2(max(size / limit, 1))
