"""What the CUDA kernels cost, counted without a GPU: python -m bench.kernel_report [CASE...]

The machine code of each launch runs on the virtual GPU for the tile in the middle of the image.
Slots are warp instructions times 32. The bound is the time that a launch's busiest unit needs,
summed over launches, and the floor is the time that DRAM alone needs. Both take boost clocks, treat
all tiles as inner ones, and leave out the cost of launching, Python, and what L2 keeps between
launches. A transform by cuFFT counts as one launch that moves its input and its output once.
"""

import argparse
import json
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rich.console import Console
from rich.table import Table

import gpufilt as gf
from bench import kernel_counts, kernel_resources
from bench.gpu_model import GPUS, WARP
from gpufilt.operators.registry import OPERATORS

SIDE = 4096


class Case(NamedTuple):
    function: Callable[[Any], object]
    dtype: type = np.float32


def _second_frame(first: Any) -> Any:
    """It comes by way of the host, because a copy on the device would count as a launch."""
    return sys.modules["cupy"].asarray(first.get())


_MASK = np.random.default_rng(1).normal(size=(65, 65))
CASES = {
    **{f"gaussian{sigma}": Case(partial(gf.gaussian, sigma=sigma)) for sigma in (1, 2, 4, 8, 16)},
    "gaussian2_u16": Case(lambda a: gf.gaussian(a, 2, dtype=np.uint16), np.uint16),
    "gaussian2_u16_nodata": Case(lambda a: gf.gaussian(a, 2, dtype=np.uint16, nodata=0), np.uint16),
    "gradient_magnitude": Case(gf.gradient_magnitude),
    "structure_tensor": Case(lambda a: gf.structure_tensor(a, 2)),
    "diffusion_step": Case(lambda a: gf.coherence_diffusion(a, 1, contrast=20)),
    "median3": Case(lambda a: gf.median(a, 3)),
    "median5": Case(lambda a: gf.median(a, 5)),
    "correlate65": Case(lambda a: gf.correlate(a, _MASK)),
    "optical_flow": Case(lambda a: gf.optical_flow(a, _second_frame(a))),
}


class Figures(NamedTuple):
    case: str
    gpu: str
    launches: int
    slots: float
    """Issue slots for each pixel."""
    bytes: float
    """To and from DRAM, for each pixel."""
    bound_us: float
    floor_us: float
    limit: str
    """The unit that sets most of the bound."""


def figures(case: str, gpu: str) -> Figures:
    function, dtype = CASES[case]
    image = (np.random.default_rng(0).random((SIDE, SIDE), np.float32) * 4000 + 100).astype(dtype)
    launches = kernel_counts.count(function, image, GPUS[gpu].architecture)
    bounds: Counter[str] = Counter()
    floor = 0.0
    for seconds in map(GPUS[gpu].seconds, launches):
        busiest = max(seconds, key=seconds.__getitem__)
        bounds[busiest] += seconds[busiest]
        floor += seconds["DRAM"]
    return Figures(
        case,
        gpu,
        len(launches),
        WARP * sum(work.issued.total() for work in launches) / image.size,
        sum(work.dram_bytes for work in launches) / image.size,
        1e6 * bounds.total(),
        1e6 * floor,
        bounds.most_common(1)[0][0],
    )


def table(rows: list[Figures]) -> Table:
    title = f"{SIDE} x {SIDE} pixels. These figures are counted, never timed."
    result = Table("case", "GPU", title=title, box=None)
    for heading in ("launches", "slots/pixel", "bytes/pixel", "bound, µs", "set by", "floor, µs"):
        result.add_column(heading, justify="right")
    for row in rows:
        per_pixel = f"{row.slots:.0f}", f"{row.bytes:.1f}"
        times = f"{row.bound_us:.0f}", row.limit, f"{row.floor_us:.0f}"
        result.add_row(row.case, row.gpu, str(row.launches), *per_pixel, *times)
    return result


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m bench.kernel_report",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default, all")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--json", type=Path, metavar="FILE", help="write the figures there too")
    output.add_argument(
        "--kernels",
        nargs="*",
        choices=OPERATORS,
        metavar="OPERATOR",
        help="instead, list each kernel's registers, shared memory and occupancy",
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]}; the cases are {', '.join(CASES)}")
    if options.json and not options.json.parent.is_dir():
        parser.error(f"there is no folder {options.json.parent}")
    if options.kernels is not None:
        if options.cases:
            parser.error("--kernels is followed by operators, and takes no cases")
        Console(width=140).print(kernel_resources.table(options.kernels or list(OPERATORS)))
        return

    rows = [figures(case, gpu) for case in options.cases or CASES for gpu in GPUS]
    Console(width=100).print(table(rows))
    if options.json:
        records = [{k: v for k, v in row._asdict().items() if k != "limit"} for row in rows]
        options.json.write_text(json.dumps(records, indent=1) + "\n")


if __name__ == "__main__":
    main()
