"""Cuts a scene up so that it streams within a budget of memory.

A file is decoded in *chunks* of its own blocks, and written in *pieces* of the output's blocks.
A piece is filtered as one *window*, unless smaller ones are asked for. Pieces go row by row down a
*panel*, which is the whole scene unless a few rows of that are already too much.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ..core.memory import round_up
from ..engine.windows import Reach
from ..io.reader import Raster, Shape

_CHUNK_VALUES = 1 << 20
_CHUNK_WIDTH = 2048
_WINDOW_VALUES = 1 << 20
"""Enough to make the cost of a task small, and few enough to stay in a shared cache."""
_HALOS_PER_WINDOW = 32


class InputBlocking(NamedTuple):
    """How one input is decoded."""

    block: Shape
    chunk: Shape
    pixel_bytes: int

    @classmethod
    def of(cls, raster: Raster) -> "InputBlocking":
        (bands, height, width), (block_height, block_width) = raster.shape, raster.block
        columns = min(round_up(_CHUNK_WIDTH, block_width), width)
        rows = min(round_up(max(_CHUNK_VALUES // (bands * columns), 1), block_height), height)
        pixel_bytes = bands * (raster.dtype.itemsize + raster.is_masked)
        return cls(raster.block, (rows, columns), pixel_bytes)


class StreamRequirements(NamedTuple):
    """All that a layout depends on. Bytes are those of one pixel in all bands."""

    shape: tuple[int, int, int]
    reach: tuple[Reach, ...]
    """Along y and x."""
    supplies: tuple[InputBlocking, ...]
    output_block: Shape
    working_bytes: int
    output_bytes: int


class StreamPlan(NamedTuple):
    piece: Shape
    window: Shape
    panel_width: int
    ahead: int
    """How many pieces are in work at once."""
    memory: int

    def panels(self, width: int) -> list[slice]:
        return cuts(slice(0, width), self.panel_width)

    def pieces(self, height: int, panel: slice) -> list[tuple[slice, slice]]:
        rows = cuts(slice(0, height), self.piece[0])
        return list(itertools.product(rows, cuts(panel, self.piece[1])))

    def windows(self, rows: slice, columns: slice) -> Iterator[tuple[slice, slice]]:
        return itertools.product(cuts(rows, self.window[0]), cuts(columns, self.window[1]))


def cuts(whole: slice, step: int) -> list[slice]:
    starts = range(whole.start, whole.stop, step)
    return [slice(start, min(start + step, whole.stop)) for start in starts]


@lru_cache(maxsize=64)
def plan(demand: StreamRequirements, memory: int, threads: int, tile: int | None) -> StreamPlan:
    """The quickest layout that fits; or, if none does, the smallest."""
    layouts = list(_candidates(demand, threads, tile))
    fitting = [layout for layout in layouts if layout.memory <= memory]
    if not fitting:
        return min(layouts, key=lambda layout: layout.memory)
    return min(fitting, key=lambda layout: (_time(demand, layout, threads), layout.memory))


def _candidates(demand: StreamRequirements, threads: int, tile: int | None) -> Iterator[StreamPlan]:
    bands, *size = demand.shape
    halo = max(min(along.halo, side) for along, side in zip(demand.reach, size, strict=True))
    max_pixels = max(_WINDOW_VALUES // bands, (_HALOS_PER_WINDOW * halo) ** 2)
    options = [
        list(_sides(side, block, along, tile))
        for side, block, along in zip(size, demand.output_block, demand.reach, strict=True)
    ]
    for number, (rows, columns) in enumerate(itertools.product(*options)):
        piece, window = (rows[0], columns[0]), (rows[1], columns[1])
        if number and math.prod(window) > max_pixels:
            continue
        count = math.prod(-(-side // step) for side, step in zip(size, piece, strict=True))
        for ahead in {min(many, count) for many in (1, threads, 2 * threads + 1)}:
            for panel in _doublings(piece[1], size[1]):
                layout = StreamPlan(piece, window, panel, ahead, 0)
                yield layout._replace(memory=_memory(demand, layout))


def _sides(size: int, block: int, reach: Reach, tile: int | None) -> Iterator[tuple[int, int]]:
    """The sides that a piece and its windows may have along one axis."""
    if reach.halo >= size:
        yield size, size
    elif tile is not None:
        yield min(round_up(tile, block), size), min(tile, size)
    elif block >= size > 2 * _CHUNK_WIDTH:  # an output in strips
        yield size, _CHUNK_WIDTH
    else:
        yield from ((side, side) for side in _doublings(block, size))


def _doublings(first: int, last: int) -> Iterator[int]:
    while first < last:
        yield first
        first *= 2
    yield last


def _with_halo(demand: StreamRequirements, core: Shape) -> Shape:
    height, width = (
        min(side + 2 * (along.halo + along.alignment - 1), size)
        for side, along, size in zip(core, demand.reach, demand.shape[1:], strict=True)
    )
    return height, width


def _memory(demand: StreamRequirements, layout: StreamPlan) -> int:
    height = demand.shape[1]
    rows_ahead = -(-layout.ahead * layout.piece[1] // layout.panel_width)
    rows, columns = _with_halo(demand, ((1 + rows_ahead) * layout.piece[0], layout.panel_width))
    ends = 4 if demand.reach[0].wraps else 2
    decoded = sum(
        min(rows + ends * supply.chunk[0], height) * columns * supply.pixel_bytes
        for supply in demand.supplies
    )
    working = math.prod(_with_halo(demand, layout.window)) * demand.working_bytes
    being_written = layout.piece != demand.shape[1:]
    results = math.prod(layout.piece) * demand.output_bytes * (layout.ahead + being_written)
    return decoded + layout.ahead * working + results


def _time(demand: StreamRequirements, layout: StreamPlan, threads: int) -> float:
    """Roughly, for one value, where filtering, decoding and encoding each take 1."""
    pixels = math.prod(layout.window)
    filtering = math.prod(_with_halo(demand, layout.window)) / pixels
    task = _WINDOW_VALUES / 16 / (pixels * demand.shape[0])
    columns = _with_halo(demand, (1, layout.panel_width))[1]
    decoded = max(columns + supply.block[1] for supply in demand.supplies)
    decoding = min(decoded, demand.shape[2]) / layout.panel_width
    is_whole = layout.piece == demand.shape[1:]
    waiting = 1 if is_whole or layout.ahead > threads else 1.1 if layout.ahead == threads else 1.5
    return (filtering + task + decoding + 1) * waiting
