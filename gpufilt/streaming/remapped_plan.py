"""Plans how to stream steps that remap, whose windows lie anywhere in the input.

Each window reads its own rectangle, and no decoded chunk is kept for another. An output block is
halved until the rectangle of each of its windows fits, so the budget holds for any map.
"""

import math
from collections.abc import Sequence

from ..core.memory import round_up
from ..engine.operation import Region
from ..engine.routes import Tracer
from ..engine.windows import everything, length
from ..io.reader import Shape
from .plan import StreamPlan, StreamRequirements, buffer_bytes

_MIN_VALUES, _MAX_VALUES = 1 << 20, 1 << 23
"""The size of a window that memory does not limit. Larger ones decode fewer file blocks twice."""
_FEW_VALUES = 1 << 18
"""Fewer windows are at work at once, rather than each being smaller than this."""
_HALOS_PER_SIDE = 3


def plan_remapped(
    tracer: Tracer, needs: StreamRequirements, memory: int, threads: int, tile: int | None
) -> StreamPlan:
    """Return a plan that fits in `memory` bytes, or a small one if none does."""
    is_serial = 2 * buffer_bytes(needs, threads) > memory
    buffers = buffer_bytes(needs, 1 if is_serial else threads)
    least = (
        2 * max(_FEW_VALUES, _values_for_the_halo(tracer)) * needs.working_bytes // needs.shape[0]
    )
    for in_flight in sorted({min(max((memory - buffers) // least, 1), threads + 1), 1})[::-1]:
        plan = _plan(tracer, needs, (memory - buffers) // in_flight, in_flight, tile)
        plan = plan._replace(decodes_serially=is_serial, memory=plan.memory + buffers)
        if plan.memory <= memory:
            break
    return plan


def _plan(
    tracer: Tracer, needs: StreamRequirements, share: int, in_flight: int, tile: int | None
) -> StreamPlan:
    """Plan for output blocks that may each take `share` bytes."""
    bands, height, width = tracer.grid
    file_block = needs.inputs[0].file_block

    def decoded(extent: Sequence[int]) -> float:
        return (extent[1] + file_block[0]) * (extent[2] + file_block[1])

    total = max(math.prod(needs.shape), math.prod(tracer.grid))
    wanted = min(max(total // (2 * in_flight), _MIN_VALUES), _MAX_VALUES)
    wanted = max(wanted, _values_for_the_halo(tracer))
    per_pixel = needs.working_bytes + 3 * needs.output_bytes
    max_values = min(wanted, max(bands * share // per_pixel, _FEW_VALUES // 4))

    core, units = everything(tracer.grid), (bands, *needs.output_file_block)
    while tile is None and _nominal_values(tracer, core) > max_values:
        if not (halves := tracer.halves(core, 0, units, decoded)):
            break
        sides = (round_up(length(part), unit) for part, unit in zip(halves[1], units, strict=True))
        core = tuple(map(_in_the_middle, sides, tracer.grid))
    window = (length(core[1]), length(core[2])) if tile is None else (tile, tile)
    block: Shape = (
        min(round_up(window[0], units[1]), height),
        min(round_up(window[1], units[2]), width),
    )

    plan, cores, largest = StreamPlan(block, window, width, in_flight, False, 0), {}, 0
    for rows, columns in plan.blocks(height, slice(0, width)):
        pieces = [
            piece
            for part in plan.windows(rows, columns)
            for piece in tracer.pieces((core[0], *part), max_values, (bands, 1, 1), cost=decoded)
        ]
        cores[rows.start, columns.start] = [piece[1:] for piece in pieces]
        largest = max(largest, *map(tracer.pixels, pieces))
    in_flight = min(in_flight, len(cores))
    result = math.prod(map(round_up, block, needs.output_file_block)) * needs.output_bytes
    memory = in_flight * (largest // bands * needs.working_bytes + 2 * result) + result
    return plan._replace(in_flight=in_flight, memory=memory, cores=cores)


def _values_for_the_halo(tracer: Tracer) -> int:
    """Return the size of a window of which no more than about half is its halo."""
    bands, *size = tracer.grid
    pixel = slice(0, bands), *(_in_the_middle(1, side) for side in size)
    return bands * math.prod(_HALOS_PER_SIDE * side for side in tracer.extent(pixel)[1:])


def _nominal_values(tracer: Tracer, core: Region) -> int:
    """Return the size of a core or of what it reads, wherever in the result it may lie."""
    return max(length(core[0]) * math.prod(tracer.extent(core)[1:]), math.prod(map(length, core)))


def _in_the_middle(side: int, size: int) -> slice:
    start = max(size - side, 0) // 2
    return slice(start, min(start + side, size))
