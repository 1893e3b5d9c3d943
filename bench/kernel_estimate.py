"""Estimates a launch's time with its latencies, barriers and occupancy, which a bound leaves out.

kernel_estimate.cpp replays the trace of one block, as many times at once as a multiprocessor holds
it, and with the compiler's own stall counts and scoreboards. It assumes:

- All blocks are like that one, and a launch takes no time to begin or to drain.
- The latencies at the top of that file, which are the same for every GPU.
- The first load of a sector in a block takes DRAM's latency, and later ones find it in L1.
- Each multiprocessor has an equal share of DRAM's bandwidth, and halos take none of it.
- Instructions and constants are always in their caches.

It has never been held against a GPU. It shows which of two kernels hides its latencies better.
"""

import ctypes
import math
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench.gpu_model import REACHED_BANDWIDTH, SCHEDULERS, WARP, Gpu, unit_of
from bench.kernel_counts import Launched
from tests.virtual_gpu.sass import Kernel, library, listing

_NONE, _SHARED, _LOAD, _STORE = range(4)
_INTEGERS = "access", "pipe", "pipe_cycles", "schedule", "jumps", "waits_at_barrier", "wavefronts"
_EVENT = np.dtype([*((name, np.int32) for name in _INTEGERS), ("dram_cycles", np.float32)])

# A short trace is replayed more often, so that its blocks fall out of step.
_EVENTS_PER_PLACE, _MIN_ROUNDS, _MAX_ROUNDS = 60_000, 3, 30


def seconds(launched: Launched, gpu: Gpu) -> float:
    """It is never less than the bound, and for a transform by cuFFT it is the bound."""
    bound = max(gpu.seconds(launched.work).values())
    if not (launch := launched.launch):
        return bound
    blocks = math.prod(launch.grid) / gpu.multiprocessors
    resident = min(gpu.resident_blocks(*launched.resources), math.ceil(blocks))
    trace = launched.trace[np.argsort(launched.trace["warp"], kind="stable")]
    starts = np.cumsum([0, *np.bincount(trace["warp"])], dtype=np.int32)
    cycles = _cycles_per_block(_events(launched, trace, gpu).tobytes(), starts.tobytes(), resident)
    return max(cycles * max(blocks, resident) / gpu.boost_hertz, bound)


def _events(launched: Launched, trace: NDArray[Any], gpu: Gpu) -> NDArray[Any]:
    """The trace has the steps of one warp after those of another."""
    events = _instructions(launched.launch.kernel, gpu)[trace["instruction"]]
    events["jumps"][:-1] = np.diff(trace["instruction"]) != 1
    events["waits_at_barrier"][:-1] = np.diff(trace["stage"]) == 1
    events["wavefronts"] = trace["wavefronts"]
    bytes_per_cycle = REACHED_BANDWIDTH * gpu.bytes_per_second / gpu.boost_hertz
    cycles_per_byte = gpu.multiprocessors / bytes_per_cycle / math.prod(launched.launch.grid)
    for access, size in (_LOAD, launched.work.read_bytes), (_STORE, launched.work.written_bytes):
        sectors = np.where(events["access"] == access, trace["new_sectors"], 0)
        events["dram_cycles"] += sectors * (size * cycles_per_byte / max(sectors.sum(), 1))
    return events


@cache
def _instructions(kernel: Kernel, gpu: Gpu) -> NDArray[Any]:
    """An event for each instruction, with what does not depend on the run."""
    # For each unit: a scheduler's pipe, and the multiprocessor's lanes for it.
    pipes = {
        "control": (0, SCHEDULERS * WARP),
        "fp32": (1, gpu.fp32_lanes),
        "imad": (1 if gpu.fp32_lanes == 64 else 2, 64),
        "alu": (3, 64),
        "xu": (4, 16),
        "fp64": (5, gpu.fp64_lanes),
        "uniform": (6, 64),
        **dict.fromkeys(("shared", "global", "constant"), (7, 32)),
    }
    opcodes, places = np.unique(listing.opcodes(kernel), return_inverse=True)
    kinds = np.zeros(len(opcodes), _EVENT)
    for kind, opcode in zip(kinds, opcodes, strict=True):
        unit = unit_of(opcode)
        kind["pipe"], lanes = pipes[unit]
        kind["pipe_cycles"] = SCHEDULERS * WARP // lanes
        to_global = _LOAD if opcode.startswith("LD") else _STORE
        kind["access"] = {"shared": _SHARED, "global": to_global}.get(unit, _NONE)
    events = kinds[places]
    events["schedule"] = np.frombuffer(kernel.code, "<u8")[1::2] >> 41 & 0x1FFFF
    return events


@lru_cache(maxsize=16)  # an iteration repeats its launches
def _cycles_per_block(events: bytes, starts: bytes, resident: int) -> float:
    rounds = _EVENTS_PER_PLACE * _EVENT.itemsize // len(events)
    warps = len(starts) // 4 - 1
    return _replay()(events, starts, warps, resident, min(max(rounds, _MIN_ROUNDS), _MAX_ROUNDS))


@cache
def _replay() -> Any:
    function = library.compiled(Path(__file__).with_suffix(".cpp")).cycles_per_block
    function.argtypes = [ctypes.c_char_p] * 2 + [ctypes.c_int] * 3
    function.restype = ctypes.c_double
    return function
