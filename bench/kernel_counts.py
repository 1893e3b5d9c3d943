"""Counts the work of each launch of a call, by running three of its tiles on the virtual GPU.

One is counted, and stands for all. The first and the last show how far the images reach. The rest
of each result is noise, with no holes. Where tiles leave a record each, as a survey does, all get
that of the counted one. So a call that waits for a flag or a survey takes the path that it would
take on an image that is everywhere like that tile.
"""

import ctypes
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import gpufilt as gf
from bench.gpu_model import Work
from gpufilt.backends.compiled import sources
from tests.virtual_gpu import sass, virtual_gpus

Memory = list[tuple[int, int]]

TILES = {"inner": (0.5, 0.5), "top": (0, 0.5), "left": (0.5, 0), "corner": (0, 0)}
"""The tiles that can be counted, by how far down and across the image they lie."""

_SECTOR_BYTES = 32
_MAX_RECORD_BYTES = 128  # a tile of an image has more
_NOISE = (np.random.default_rng(0).random(1 << 18, np.float32) + 0.1).tobytes()


class Launched(NamedTuple):
    """A launch of a kernel, or else a transform by cuFFT, of which only the bytes are known."""

    name: str
    work: Work
    launch: sass.Launch | None = None
    trace: NDArray[Any] | None = None
    """What the warps of one block issued."""
    tile: tuple[int, int] | None = None
    """CuPy's own kernels have none."""

    @property
    def resources(self) -> tuple[int, int, int]:
        """The threads of a block, the registers of each, and the block's shared bytes."""
        launch, kernel = self.launch, self.launch.kernel
        shared_bytes = kernel.static_shared_bytes + launch.shared_bytes
        return math.prod(launch.block), kernel.registers, shared_bytes


class Call(NamedTuple):
    launches: list[Launched]
    waits: int
    """How often the host read from the device, which may have decided what it launched."""


def count(function: Callable[[], object], architecture: int, tile: str = "inner") -> Call:
    """Count a call as if all tiles were like one of `TILES`. It makes its own device arrays."""
    launches: list[Launched] = []

    def execute(launch: sass.Launch, memory: Memory, **_: Any) -> sass.Execution:
        if grid := _grid_of(launch):
            execution = _sample(launch, memory, grid, tile)
            copies, shape = math.prod(launch.grid), (grid.tile_height, grid.tile_width)
        else:
            execution, copies, shape = sass.run(launch, memory, counting=True), 1, None
        work = _work(execution, copies, memory)
        launches.append(Launched(launch.kernel.name, work, launch, execution.counts.trace, shape))
        return execution

    with (
        virtual_gpus(architecture=architecture, memory=16 << 30, new_memory=_NOISE) as machine,
        gf.use_backend("cuda"),
    ):
        machine.copies.clear()  # of the probe
        machine.execute = execute
        machine.computes_transforms = False  # cuFFT would refuse a spectrum of a few tiles
        function()
    launches += [
        Launched("cuFFT", Work(Counter(), 0, transform.read_bytes, transform.written_bytes))
        for transform in machine.transforms
    ]
    return Call(launches, sum(copy.direction == "to host" for copy in machine.copies))


def _grid_of(launch: sass.Launch) -> Any:
    """Our kernels take one struct, which begins with a Grid that has a tile for each block."""
    grid_type = sources.struct("Grid")
    if len(launch.parameters) != 1 or len(launch.parameters[0]) < ctypes.sizeof(grid_type):
        return None
    grid = grid_type.from_buffer_copy(launch.parameters[0])
    tiles = grid.batch * grid.depth * grid.tiles_down * grid.tiles_across
    return grid if tiles == math.prod(launch.grid) else None


def _sample(launch: sass.Launch, memory: Memory, grid: Any, tile: str) -> sass.Execution:
    """Return the counts of one tile, with the accesses of all that ran."""
    tiles, (down, across) = math.prod(launch.grid), TILES[tile]
    row = grid.batch * grid.depth // 2 * grid.tiles_down + int(down * grid.tiles_down)
    counted = row * grid.tiles_across + int(across * grid.tiles_across)
    first, last = int(counted == 0), tiles - 1 - (counted == tiles - 1)
    ends = {end: sass.run(launch, memory, blocks=[end]) for end in {first, last} if tiles > 1}
    accesses = [access for end in sorted(ends) for access in ends[end].accesses]
    tables = [(it, it.copy(), stride) for it, stride in _tables(accesses, last - first, memory)]
    execution = sass.run(launch, memory, blocks=[counted], counting=True)
    for table, before, stride in tables:
        record, others = np.flatnonzero(table != before), np.arange(first + 1, last)[:, None]
        table[record + stride * (others - counted)] = table[record]
    return execution._replace(accesses=execution.accesses + accesses)


def _tables(
    accesses: list[sass.Access], distance: int, memory: Memory
) -> Iterator[tuple[NDArray[Any], int]]:
    """Find the arrays that have a record for each tile, by the accesses of two distant tiles.

    Yield the words of each, and the stride of its records.
    """
    for address, size in memory:
        starts = [it.start for it in accesses if it.writes and 0 <= it.start - address < size]
        if len(starts) == 2 and size <= distance * _MAX_RECORD_BYTES:
            stride, rest = divmod(starts[1] - starts[0], 4 * distance)
            if stride > 0 and not rest:
                words = (ctypes.c_uint32 * (size // 4)).from_address(address)
                yield np.frombuffer(words, np.uint32), stride


def _work(execution: sass.Execution, copies: int, memory: Memory) -> Work:
    """Each image passes DRAM once, since halos come from L2, and only as far as tiles touch it."""
    counts, dram_bytes = execution.counts, []
    for writes, sectors in enumerate((counts.sectors_read, counts.sectors_written)):
        spanned = _spanned([it for it in execution.accesses if it.writes == writes], memory)
        dram_bytes.append(min(spanned, copies * sectors * _SECTOR_BYTES))
    issued = Counter({opcode: copies * number for opcode, number in counts.issued.items()})
    return Work(issued, copies * (counts.shared_wavefronts + counts.global_wavefronts), *dram_bytes)


def _spanned(accesses: list[sass.Access], memory: Memory) -> int:
    """The bytes from the first access to the last, summed over allocations."""
    total = 0
    for address, size in memory:
        if inside := [access for access in accesses if 0 <= access.start - address < size]:
            total += max(access.stop for access in inside) - min(access.start for access in inside)
    return total
