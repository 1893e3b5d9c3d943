"""The registers, shared memory and occupancy of the kernels that an operator's examples launch."""

import math
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rich.table import Table

import gpufilt as gf
from bench.gpu_model import GPUS
from gpufilt.core.synthetic import synthetic_image
from gpufilt.operators.registry import OPERATORS
from tests.virtual_gpu import virtual_gpus

SHAPE = (1, 192, 192)
GPU = "A100"


class Row(NamedTuple):
    kernel: str
    launches: int
    registers: int
    shared_bytes: int
    occupancy: float
    global_loads: float
    shared_loads: float


def rows(function: Callable[[Any], object], image: NDArray[Any]) -> Iterator[Row]:
    """One for each kernel that the function launches. Loads are per pixel, over its launches."""
    with virtual_gpus(architecture=GPUS[GPU].architecture) as machine, gf.use_backend("cuda"):
        machine.launches.clear()  # of the probe
        function(sys.modules["cupy"].asarray(image))
    by_kernel = defaultdict(list)
    for record in machine.launches:
        by_kernel[record.kernel].append(record)
    for name, records in by_kernel.items():
        kernel, threads = records[0].launch.kernel, math.prod(records[0].launch.block)
        shared_bytes = kernel.static_shared_bytes + max(r.launch.shared_bytes for r in records)
        yield Row(
            name,
            len(records),
            kernel.registers,
            shared_bytes,
            GPUS[GPU].occupancy(threads, kernel.registers, shared_bytes),
            sum(record.execution.traffic.global_loads for record in records) / image.size,
            sum(record.execution.traffic.shared_loads for record in records) / image.size,
        )


def table(operators: list[str]) -> Table:
    """The examples run on float32 and float64, and on bytes for kernels that only those reach."""
    title = f"For an {GPU}. Loads are per pixel, and are counted, never timed."
    result = Table("call", "kernel", title=title, box=None)
    for heading in ("launches", "registers", "shared bytes", "occupancy", "global", "shared"):
        result.add_column(heading, justify="right")
    for label, function in _calls(operators):
        shown = set()
        for dtype in (np.float32, np.float64, np.uint8):
            for row in rows(function, synthetic_image(SHAPE).astype(dtype)):
                if dtype == np.uint8 and row.kernel in shown:
                    continue
                shown.add(row.kernel)
                loads = (f"{row.global_loads:.1f}", f"{row.shared_loads:.1f}")
                result.add_row(label, *map(str, row[:4]), f"{row.occupancy:.0%}", *loads)
    return result


def _calls(operators: list[str]) -> Iterator[tuple[str, Callable[[Any], object]]]:
    if "gaussian" in operators:
        for sigma in (2, 16):
            yield f"gaussian(sigma={sigma})", partial(gf.gaussian, sigma=sigma)
    for name in operators:
        entry = OPERATORS[name]
        for number, example in enumerate(entry.examples, start=1):
            keywords = example.keywords(entry, SHAPE)
            yield f"{name}, example {number}", partial(entry.function, **keywords)
