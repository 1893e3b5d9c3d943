"""Describes each launch of a call, for whoever tunes a kernel."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from bench import kernel_estimate
from bench.gpu_model import WARP, Gpu, by_unit
from bench.kernel_counts import Call, Launched
from tests.virtual_gpu import sass

_COMMON_OPCODES = 12


def describe(call: Call, gpu: Gpu, pixels: int) -> Iterator[str]:
    """Yield a paragraph for each launch. Launches that are alike share one."""
    paragraphs = Counter("\n    ".join(_lines(it, gpu, pixels)) for it in call.launches)
    return (f"  {count} x {paragraph}" for paragraph, count in paragraphs.items())


def stages(launched: Launched) -> list[Counter[str]]:
    """The warp instructions of one block from each barrier to the next, by opcode."""
    kernel, trace = launched.launch.kernel, launched.trace
    return [
        sass.by_opcode(kernel, np.bincount(trace["instruction"][trace["stage"] == stage]))
        for stage in range(trace["stage"].max() + 1)
    ]


def _lines(launched: Launched, gpu: Gpu, pixels: int) -> Iterator[str]:
    work = launched.work
    traffic = f"{work.dram_bytes / pixels:.1f} bytes a pixel"
    yield f"{launched.name}: {_resources(launched, gpu)}{traffic}"
    times = (f"{unit} {1e6 * t:.0f}" for unit, t in gpu.seconds(work).items() if t >= 0.5e-6)
    estimate = kernel_estimate.seconds(launched, gpu)
    yield f"µs: {', '.join(times) or 0}; estimate {1e6 * estimate:.0f}"
    if not launched.launch:
        return
    scale = WARP / pixels
    yield f"slots: {_slots(work.issued, scale)}"
    common = work.issued.most_common(_COMMON_OPCODES)
    yield "opcodes: " + ", ".join(f"{opcode} {scale * count:.1f}" for opcode, count in common)
    scale *= math.prod(launched.launch.grid)
    for number, issued in enumerate(stages(launched)):
        wavefronts = launched.trace["wavefronts"][launched.trace["stage"] == number].sum()
        yield f"stage {number}: {_slots(issued, scale)}; L1 cycles {scale * wavefronts:.1f}"


def _resources(launched: Launched, gpu: Gpu) -> str:
    if not (launch := launched.launch):
        return ""
    threads, registers, shared_bytes = launched.resources
    blocks = "tiles of {} x {}".format(*launched.tile) if launched.tile else "blocks"
    local = f"{launch.kernel.local_bytes} local bytes, " if launch.kernel.local_bytes else ""
    return (
        f"{math.prod(launch.grid)} {blocks}, {threads} threads, {registers} registers, "
        f"{local}{shared_bytes} shared bytes, "
        f"occupancy {gpu.occupancy(*launched.resources):.0%}, "
    )


def _slots(issued: Counter[str], scale: float) -> str:
    units = (f"{unit} {scale * n:.1f}" for unit, n in by_unit(issued).most_common())
    return f"{scale * issued.total():.1f} ({', '.join(it for it in units if it[-4:] != ' 0.0')})"
