"""Plans how to cut up a scene, so that it streams within a budget of memory.

A *file block* is a tile or a strip of a file. An input is decoded in *chunks*, and the result is
written in *output blocks*; both consist of whole file blocks. An output block is filtered as one
*window*, unless smaller windows are asked for. Output blocks go row by row down a *column strip*,
which is as wide as the scene unless a few rows of that width would exceed the budget.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from ..core.memory import round_up
from ..engine.windows import Reach, Span
from ..io.blocks import Decoding
from ..io.reader import Raster, Shape

_CHUNK_WIDTH = 2048
_TASK_VALUES, _MAX_TASK_VALUES = 1 << 20, 1 << 22
"""A chunk or a window has about so many values; see `_task_values`."""
_HALOS_PER_WINDOW = 32
_SMALL_WINDOW = 256
_GPU_TILE, _FEW_EDGE_TILES = (64, 128), 0.1
"""A GPU's largest tile, and the share of tiles that may lie at a window's edge, where they are
about half as quick."""
_LARGE_OUTPUT_BYTES = 8 << 20
_COPIES_TO_ENCODE = 5
"""GDAL caches a file block, gathers its bands, and copies it for a thread, which compresses it and
passes the outcome back. Gathering and encoding a block of an overview takes no more."""


class InputBlocking(NamedTuple):
    """The shapes in which one input is stored and decoded."""

    file_block: Shape
    chunk: Shape
    pixel_bytes: int
    """The bytes of one decoded pixel in all bands, with its mask."""
    decoding: Decoding = Decoding()

    @classmethod
    def of(cls, raster: Raster) -> "InputBlocking":
        (bands, height, width), (block_height, block_width) = raster.shape, raster.block_shape
        columns = min(round_up(_CHUNK_WIDTH, block_width), width)
        rows = min(round_up(max(_TASK_VALUES // (bands * columns), 1), block_height), height)
        if block_height * block_width < _TASK_VALUES:
            # More rows would take more memory, and more columns do not.
            chunks = max(_task_values(raster.shape) // (bands * rows * columns), 1)
            columns = min(columns * chunks, width)
        pixel_bytes = bands * (raster.dtype.itemsize + raster.is_masked)
        return cls(raster.block_shape, (rows, columns), pixel_bytes, raster.decoding)


class StreamRequirements(NamedTuple):
    """Everything that a plan depends on. Bytes are those of one pixel in all bands."""

    shape: tuple[int, int, int]
    reach: tuple[Reach, ...]
    """How far the steps read beyond a window, along y and x."""
    inputs: tuple[InputBlocking, ...]
    output_file_block: Shape
    working_bytes: int
    output_bytes: int
    gpu_memory: int = 0
    """The bytes of a GPU that one window may take, or 0 on a CPU."""


class StreamPlan(NamedTuple):
    """One way to cut a scene into column strips, output blocks and windows."""

    block: Shape
    """The shape of an output block."""
    window: Shape
    """The shape of a window, without its halo."""
    strip_width: int
    in_flight: int
    """How many output blocks are being filtered or waiting to be written at once."""
    decodes_serially: bool
    """Whether one thread decodes each input, because GDAL's buffers for more would not fit."""
    memory: int
    """The estimated peak, in bytes."""
    cores: Mapping[tuple[int, int], list[tuple[slice, ...]]] | None = None
    """The windows of each output block by its corner, if they are not all of the shape `window`."""

    def strips(self, width: int) -> list[slice]:
        """Return the columns of each column strip."""
        return cut(slice(0, width), self.strip_width)

    def blocks(self, height: int, strip: slice) -> list[tuple[slice, slice]]:
        """Return the rows and columns of each output block in a strip, row by row."""
        rows = cut(slice(0, height), self.block[0])
        return list(itertools.product(rows, cut(strip, self.block[1])))

    def windows(self, rows: slice, columns: slice) -> Iterable[tuple[slice, ...]]:
        """Return the rows and columns of each window in an output block."""
        if self.cores is not None:
            return self.cores[rows.start, columns.start]
        return itertools.product(cut(rows, self.window[0]), cut(columns, self.window[1]))


def _task_values(shape: tuple[int, ...]) -> int:
    """Return how many values to decode or to filter at a time, in a scene of this shape.

    Each task holds the GIL for a moment, and the last ones leave cores idle. The sum of both losses
    is least if a task grows with the square root of the scene.
    """
    balanced = math.isqrt(math.prod(shape) * _TASK_VALUES // 4)
    return min(max(balanced, _TASK_VALUES), _MAX_TASK_VALUES)


def cut(span: slice, step: int) -> list[slice]:
    """Split a span into parts of length `step`. The last may be shorter."""
    starts = range(span.start, span.stop, step)
    return [slice(start, min(start + step, span.stop)) for start in starts]


@lru_cache(maxsize=64)
def plan_stream(
    needs: StreamRequirements, memory: int, threads: int, tile: int | None
) -> StreamPlan:
    """Return the quickest plan that fits in `memory` bytes, or a small one if none does."""
    plans = list(_candidates(needs, threads, tile))
    least = min(plan.memory for plan in plans)
    if least > memory:
        # The very smallest would decode a large strip again for each of its narrow column strips.
        memory = least + min(memory, buffer_bytes(needs, 1) // 4)
    fitting = [plan for plan in plans if plan.memory <= memory]
    return min(fitting, key=lambda plan: (_estimate_time(needs, plan, threads), plan.memory))


def _candidates(needs: StreamRequirements, threads: int, tile: int | None) -> Iterator[StreamPlan]:
    bands, *size = needs.shape
    halo = max(min(along.halo, side) for along, side in zip(needs.reach, size, strict=True))
    max_pixels = max(_task_values(needs.shape) // bands, (_HALOS_PER_WINDOW * halo) ** 2)
    has_buffers = any(blocking.decoding.buffer_bytes for blocking in needs.inputs)
    serial = (False, True) if has_buffers else (False,)
    options = [
        list(_sides(side, file_block, along, tile, bool(needs.gpu_memory)))
        for side, file_block, along in zip(size, needs.output_file_block, needs.reach, strict=True)
    ]
    if needs.gpu_memory:
        windows = [(rows[1], columns[1]) for rows, columns in itertools.product(*options)]
        max_pixels = max(max_pixels, _pixels_for_a_gpu(needs, windows))
    for number, (rows, columns) in enumerate(itertools.product(*options)):
        block, window = (rows[0], columns[0]), (rows[1], columns[1])
        if number and math.prod(window) > max_pixels:
            continue
        count = _count_blocks(needs, block)
        flights = {min(many, count) for many in (1, threads, 2 * threads + 1)}
        for choice in itertools.product(_doublings(block[1], size[1]), flights, serial):
            plan = StreamPlan(block, window, *choice, memory=0)
            yield plan._replace(memory=_estimate_memory(needs, plan, threads))


def _count_blocks(needs: StreamRequirements, block: Shape) -> int:
    return math.prod(-(-side // step) for side, step in zip(needs.shape[1:], block, strict=True))


def _pixels_for_a_gpu(needs: StreamRequirements, windows: list[Shape]) -> int:
    """Return the size of the smallest window with few edge tiles, as far as the GPU has room."""
    enough = (window for window in windows if _share_of_edge_tiles(needs, window) < _FEW_EDGE_TILES)
    wanted = min(map(math.prod, enough), default=math.prod(needs.shape[1:]))
    return min(wanted, needs.gpu_memory // needs.working_bytes)


def _share_of_edge_tiles(needs: StreamRequirements, window: Shape) -> float:
    """Return the share of a scene's GPU tiles whose halo leaves their window."""
    return 1 - math.prod(
        map(_share_of_inner_tiles, needs.shape[1:], window, needs.reach, _GPU_TILE)
    )


@lru_cache(maxsize=256)
def _share_of_inner_tiles(size: int, side: int, reach: Reach, tile: int) -> float:
    """Return the share of tiles that are clear of their window's ends, along one axis."""
    lengths = [Span.around(core, size, reach).size for core in cut(slice(0, size), side)]
    before = -(-reach.halo // tile)
    inner = sum(max((length - reach.halo) // tile - before, 0) for length in lengths)
    return inner / sum(-(-length // tile) for length in lengths)


def _sides(
    size: int, file_block: int, reach: Reach, tile: int | None, is_for_gpu: bool
) -> Iterator[tuple[int, int]]:
    """Yield the pairs of sides that an output block and its windows may have along one axis."""
    if reach.halo >= size:
        yield size, size
    elif tile is not None:
        yield min(round_up(tile, file_block), size), min(tile, size)
    elif file_block >= size > 2 * _CHUNK_WIDTH:  # an output in strips
        sides = _doublings(_CHUNK_WIDTH, size) if is_for_gpu else [_CHUNK_WIDTH]
        yield from ((size, side) for side in sides)
    else:
        yield from ((side, side) for side in _doublings(file_block, size))
        if min(file_block, size) > _SMALL_WINDOW:  # many bands may not fit in a COG's large blocks
            yield min(file_block, size), _SMALL_WINDOW


def _doublings(first: int, last: int) -> Iterator[int]:
    while first < last:
        yield first
        first *= 2
    yield last


def _add_halo(needs: StreamRequirements, core: Shape) -> Shape:
    """Return the largest shape that must be read to filter a core of this shape."""
    height, width = (
        min(side + 2 * (along.halo + along.alignment - 1), size)
        for side, along, size in zip(core, needs.reach, needs.shape[1:], strict=True)
    )
    return height, width


def _estimate_memory(needs: StreamRequirements, plan: StreamPlan, threads: int) -> int:
    """Return the peak bytes of chunks, working images, output blocks and GDAL's buffers."""
    height = needs.shape[1]
    rows_in_flight = -(-plan.in_flight * plan.block[1] // plan.strip_width)
    rows, columns = _add_halo(needs, ((1 + rows_in_flight) * plan.block[0], plan.strip_width))
    ends = 4 if needs.reach[0].wraps else 2
    decoded = sum(
        min(rows + ends * blocking.chunk[0], height) * columns * blocking.pixel_bytes
        for blocking in needs.inputs
    )
    working = math.prod(_add_halo(needs, plan.window)) * needs.working_bytes
    result = math.prod(map(round_up, plan.block, needs.output_file_block)) * needs.output_bytes
    # A result lies beside the working images at first, and later beside its encoded blocks.
    in_flight = plan.in_flight * (result + max(working, result))
    being_written = result * (plan.block != needs.shape[1:])
    buffers = buffer_bytes(needs, 1 if plan.decodes_serially else threads)
    return decoded + in_flight + being_written + buffers


def buffer_bytes(needs: StreamRequirements, threads: int) -> int:
    """Return what GDAL holds to decode and to encode file blocks that are large."""
    file_block = math.prod(needs.output_file_block) * needs.output_bytes
    total = _COPIES_TO_ENCODE * file_block if file_block > _LARGE_OUTPUT_BYTES else 0
    for blocking in needs.inputs:
        sides = zip(needs.shape[1:], blocking.chunk, strict=True)
        chunks = math.prod(-(-side // step) for side, step in sides)
        decoders = 1 if blocking.decoding.is_sequential else min(threads, chunks)
        total += decoders * blocking.decoding.buffer_bytes
    return total


def _estimate_time(needs: StreamRequirements, plan: StreamPlan, threads: int) -> float:
    """Return the rough cost of one value, where filtering, decoding and encoding each cost 1."""
    pixels = math.prod(plan.window)
    filtering = math.prod(_add_halo(needs, plan.window)) / pixels
    if needs.gpu_memory:
        filtering *= 1 + _share_of_edge_tiles(needs, plan.window)
    task = _TASK_VALUES / 16 / (pixels * needs.shape[0])
    columns = _add_halo(needs, (1, plan.strip_width))[1]
    decoded = max(columns + blocking.file_block[1] for blocking in needs.inputs)
    decoding = min(decoded, needs.shape[2]) / plan.strip_width
    decoding *= 2 if plan.decodes_serially else 1
    blocks = _count_blocks(needs, plan.block)
    # A GPU is kept busy by a few blocks, where a CPU wants one for each thread.
    never_waits = plan.in_flight > threads or blocks <= (plan.in_flight if needs.gpu_memory else 1)
    waiting = 1 if never_waits else 1.1 if plan.in_flight == threads else 1.5
    return (filtering + task + decoding + 1) * waiting
