"""Runs one launch of a kernel."""

import ctypes
import math
import struct
import weakref
from array import array
from collections import Counter
from itertools import chain
from typing import NamedTuple

import numpy as np

from tests.virtual_gpu.errors import GpuFault
from tests.virtual_gpu.sass import decoder, listing
from tests.virtual_gpu.sass.cubin import Kernel
from tests.virtual_gpu.sass.library import NativeLaunch, TakeTrace, entry_point
from tests.virtual_gpu.sass.records import Instruction, constant

ARCHITECTURES = range(75, 91)
STEP = np.dtype(
    [(name, np.uint32) for name in ("warp", "instruction", "stage", "wavefronts", "new_sectors")]
)
"""The Step of launch.h."""

_programs = weakref.WeakKeyDictionary()


class Launch(NamedTuple):
    kernel: Kernel
    grid: tuple[int, int, int]
    block: tuple[int, int, int]
    parameters: list[bytes]
    shared_bytes: int
    """Of dynamic shared memory."""


class Access(NamedTuple):
    """The bounds of what was read of one allocation, or of what was written. Atomics write."""

    start: int
    stop: int
    writes: bool


class Traffic(NamedTuple):
    """Accesses by single threads, whatever their sizes."""

    global_loads: int
    global_stores: int
    shared_loads: int
    shared_stores: int


class Counts(NamedTuple):
    issued: Counter
    """Warp instructions, by opcode."""
    shared_wavefronts: int
    """Cycles of the path to shared memory: bank conflicts add to them."""
    global_wavefronts: int
    """Cycles of the same path for global and local memory."""
    sectors: int
    """The pieces of 32 bytes that each access to global memory touches, summed over accesses."""
    sectors_read: int
    """The same, but each counts only once in a block."""
    sectors_written: int
    trace: np.ndarray
    """A `STEP` for each instruction that the last block issued, in order for each warp."""


class Execution(NamedTuple):
    accesses: list[Access]
    traffic: Traffic
    counts: Counts | None = None


def run(launch, memory, *, backwards=False, blocks=None, counting=False):
    """Runs a launch, or only its `blocks`, given by their flat indices. Raises GpuFault.

    `memory` is a sorted list of the (address, size) that the kernel may touch. `backwards`
    reverses the order of blocks and of warps.
    """
    kernel = launch.kernel
    program, variables = _program(kernel), kernel.module.memory.variables
    instructions = len(program.code) // Instruction.LAYOUT.size
    parameter_bank = _parameter_bank(launch)
    banks = array("Q", bytes(16 * constant("BANKS")))
    for number, data in (kernel.banks | {0: parameter_bank}).items():
        banks[2 * number], banks[2 * number + 1] = data.ctypes.data, data.size
    allocations = array("Q", chain.from_iterable(memory))
    chosen = None if blocks is None else array("Q", blocks)
    if chosen and max(chosen) >= math.prod(launch.grid):
        raise ValueError(f"a grid of {launch.grid} has no block {max(chosen)}")
    touched = np.zeros((len(memory), 2, 2), np.uint64)
    issued = array("Q", bytes(8 * instructions)) if counting else None
    trace = bytearray()

    def take_trace(address, steps):
        trace.extend(ctypes.string_at(address, steps * STEP.itemsize))

    native = NativeLaunch(
        code=program.code,
        constants=program.constants,
        banks=_address(banks),
        allocations=_address(allocations),
        blocks=_address(chosen),
        instruction_count=instructions,
        constant_count=len(program.constants) // 8,
        allocation_count=len(memory),
        block_count=math.prod(launch.grid) if chosen is None else len(chosen),
        rows=program.rows,
        local_bytes=kernel.local_bytes,
        shared_start=kernel.reserved_shared_bytes,
        shared_stop=kernel.reserved_shared_bytes + kernel.static_shared_bytes + launch.shared_bytes,
        backwards=backwards,
        grid=tuple(launch.grid),
        block=tuple(launch.block),
        module_data=(variables.ctypes.data, variables.size),
        touched=touched.ctypes.data,
        issued=_address(issued),
        take_trace=TakeTrace(take_trace) if counting else TakeTrace(),
    )
    entry_point()(ctypes.byref(native))
    if native.fault:
        raise GpuFault(_describe_fault(launch, native))
    accesses = [
        Access(*touched[entry, writes].tolist(), bool(writes))
        for entry, writes in zip(*touched[:, :, 1].nonzero(), strict=True)
    ]
    counts = None
    if counting:
        counts = Counts(by_opcode(kernel, issued), *native.costs, np.frombuffer(trace, STEP))
    return Execution(accesses, Traffic(*native.traffic), counts)


def by_opcode(kernel, issued):
    """Sum counts, of which there is one for each of a kernel's first instructions."""
    counts, opcodes = Counter(), listing.opcodes(kernel)
    for index in np.flatnonzero(issued):
        counts[opcodes[index]] += int(issued[index])
    return counts


def _program(kernel):
    if kernel.architecture not in ARCHITECTURES:
        raise GpuFault(f"{kernel.name}: code for sm_{kernel.architecture} cannot be run")
    if kernel not in _programs:
        _programs[kernel] = decoder.program(kernel)
    return _programs[kernel]


def _address(numbers):
    return None if numbers is None else numbers.buffer_info()[0]


def _parameter_bank(launch):
    """Constant bank 0: what the driver tells a kernel of its launch, and then the parameters."""
    kernel, sizes = launch.kernel, [len(parameter) for parameter in launch.parameters]
    if sizes != kernel.parameter_sizes:
        raise GpuFault(
            f"{kernel.name}: arguments of {sizes} bytes for parameters of {kernel.parameter_sizes}"
        )
    bank = kernel.banks[0].copy()
    windows = constant("SHARED_WINDOW") << 32, constant("LOCAL_WINDOW") << 32
    memory_sizes = kernel.local_bytes, launch.shared_bytes
    struct.pack_into("<6I2Q2I", bank, 0, *launch.block, *launch.grid, *windows, *memory_sizes)
    for offset, parameter in zip(kernel.parameter_offsets, launch.parameters, strict=True):
        bank.data[offset : offset + len(parameter)] = parameter
    return bank


def _describe_fault(launch, native):
    def position(index, shape):
        x, y, z = (int(k) for k in np.unravel_index(index, shape, order="F"))
        return x if shape[1] == shape[2] == 1 else (x, y, z)

    index = native.fault_instruction
    return (
        f"{launch.kernel.name}: {native.fault.decode()}; "
        f"block {position(native.fault_block, launch.grid)}, "
        f"thread {position(native.fault_thread, launch.block)}, "
        f"at {index * listing.INSTRUCTION_BYTES:#x}: {listing.lines(launch.kernel)[index].text}"
    )
