"""Counts the work of each launch of a call, by running a few of its tiles on the virtual GPU."""

import ctypes
import math
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpufilt as gf
from bench.gpu_model import Work
from gpufilt.backends.compiled import sources
from tests.virtual_gpu import sass, virtual_gpus

Memory = list[tuple[int, int]]

_SECTOR_BYTES = 32
_UNWRITTEN = 0xFFFFFFFF  # what the virtual GPU fills new memory with
_NOISE = np.random.default_rng(0).random(100_003, np.float32) + 0.1


def count(function: Callable[[Any], object], image: NDArray[Any], architecture: int) -> list[Work]:
    """The work of each launch of a call on a device array. Of cuFFT, only the bytes are known."""
    launches: list[Work] = []

    def execute(launch: sass.Launch, memory: Memory, **_: Any) -> sass.Execution:
        work, execution = _sample(launch, memory)
        launches.append(work)
        return execution

    with (
        virtual_gpus(architecture=architecture, memory=16 << 30) as machine,
        gf.use_backend("cuda"),
    ):
        on_device = sys.modules["cupy"].asarray(image)
        machine.execute = execute
        machine.computes_transforms = False  # cuFFT would refuse a spectrum of a few tiles
        function(on_device)
    transforms = [Work(Counter(), 0, t.read_bytes + t.written_bytes) for t in machine.transforms]
    return launches + transforms


def _sample(launch: sass.Launch, memory: Memory) -> tuple[Work, sass.Execution]:
    """Count our own launches as if every tile were like the middle one, and others in full."""
    if launch.kernel.name not in sources.kernels():
        execution = sass.run(launch, memory, counting=True)
        return _work(execution.counts, 1, execution.accesses, memory), execution
    _fill_with_noise(memory)
    arguments = sources.struct(sources.kernels()[launch.kernel.name].arguments)
    grid, tiles = arguments.from_buffer_copy(launch.parameters[0]).grid, math.prod(launch.grid)
    middle = grid.tiles_down // 2 * grid.tiles_across + grid.tiles_across // 2
    execution = sass.run(launch, memory, blocks=[middle], counting=True)
    # The first and the last tile show how far the images reach.
    ends = sass.run(launch, memory, blocks=sorted({0, tiles - 1} - {middle}))
    return _work(execution.counts, tiles, execution.accesses + ends.accesses, memory), execution


def _work(counts: sass.Counts, copies: int, accesses: list[sass.Access], memory: Memory) -> Work:
    """Each image passes DRAM once, since halos come from L2, and only as far as tiles touch it."""
    dram_bytes = 0
    for writes, sectors in enumerate((counts.sectors_read, counts.sectors_written)):
        spanned = _spanned([access for access in accesses if access.writes == writes], memory)
        dram_bytes += min(spanned, copies * sectors * _SECTOR_BYTES)
    issued = Counter({opcode: copies * number for opcode, number in counts.issued.items()})
    return Work(issued, copies * (counts.shared_wavefronts + counts.global_wavefronts), dram_bytes)


def _spanned(accesses: list[sass.Access], memory: Memory) -> int:
    """The bytes from the first access to the last, summed over allocations."""
    total = 0
    for address, size in memory:
        if inside := [access for access in accesses if 0 <= access.start - address < size]:
            total += max(access.stop for access in inside) - min(access.start for access in inside)
    return total


def _fill_with_noise(memory: Memory) -> None:
    """Most tiles never run, so new arrays would stay NaN, which kernels take for holes."""
    for address, size in memory:
        words = np.frombuffer((ctypes.c_uint32 * (size // 4)).from_address(address), np.uint32)
        if words.size and words[0] == words[-1] == _UNWRITTEN:
            for start in range(0, words.size, _NOISE.size):
                part = words[start : start + _NOISE.size].view(np.float32)
                part[...] = _NOISE[: part.size]
