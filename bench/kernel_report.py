"""What the CUDA kernels cost, counted without a GPU: python -m bench.kernel_report [CASE...]

A case is one of those in bench/kernel_cases.py, or an operator's name, which stands for its first
example. Where a case has taken that name, the example is NAME_example.

The machine code of each launch runs on the virtual GPU for one tile, which stands for all. Slots
are warp instructions times 32. The bound is the time that a launch's busiest unit needs, summed
over launches, and the floor is the time that DRAM alone needs. Both take boost clocks, and leave
out the cost of launching, Python, and what L2 keeps between launches. A transform by cuFFT counts
as one launch that moves its input and its output once. The estimate adds latencies, barriers and
occupancy to the bound. It is a hint, and bench/kernel_estimate.py lists what it assumes.

A case that waits for the device may choose its launches by what it reads. Flags and surveys read as
if all tiles were like the counted one. Histograms, spectra and samples hold a few tiles and noise,
so the figures of an operator that depends on them are approximate.
"""

import argparse
import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rich.console import Console
from rich.table import Table

from bench import kernel_cases, kernel_counts, kernel_estimate, kernel_launches, kernel_resources
from bench.gpu_model import GPUS, WARP
from bench.kernel_cases import CASES, PIXELS, SIDE
from bench.kernel_counts import Call
from gpufilt.core.checks import did_you_mean
from gpufilt.operators.registry import OPERATORS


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
    estimate_us: float
    limit: str
    """The unit that sets most of the bound."""
    waits: int
    kernels: dict[str, int]
    """How often each was launched."""


def figures(case: str, gpu: str) -> Figures:
    call = kernel_counts.count(kernel_cases.all_cases()[case].run, GPUS[gpu].architecture)
    return _figures_of(call, case, gpu)


def _figures_of(call: Call, case: str, gpu: str) -> Figures:
    works = [launched.work for launched in call.launches]
    bounds: Counter[str] = Counter()
    floor = 0.0
    for seconds in map(GPUS[gpu].seconds, works):
        busiest = max(seconds, key=seconds.__getitem__)
        bounds[busiest] += seconds[busiest]
        floor += seconds["DRAM"]
    return Figures(
        case,
        gpu,
        len(works),
        WARP * sum(work.issued.total() for work in works) / PIXELS,
        sum(work.dram_bytes for work in works) / PIXELS,
        1e6 * bounds.total(),
        1e6 * floor,
        1e6 * sum(kernel_estimate.seconds(launched, GPUS[gpu]) for launched in call.launches),
        bounds.most_common(1)[0][0],
        call.waits,
        Counter(launched.name for launched in call.launches),
    )


def table(rows: list[Figures]) -> Table:
    title = f"{SIDE} x {SIDE} pixels. These figures are counted, never timed."
    result = Table("case", "GPU", title=title, box=None)
    counts = "launches", "waits", "slots/pixel", "bytes/pixel"
    for heading in (*counts, "bound, µs", "set by", "floor, µs", "estimate, µs"):
        result.add_column(heading, justify="right")
    for row in rows:
        per_pixel = f"{row.slots:.0f}", f"{row.bytes:.1f}"
        times = f"{row.bound_us:.0f}", row.limit, f"{row.floor_us:.0f}", f"{row.estimate_us:.0f}"
        result.add_row(row.case, row.gpu, str(row.launches), str(row.waits), *per_pixel, *times)
    return result


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m bench.kernel_report",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"by default {', '.join(CASES)}")
    add("--operators", action="store_true", help="count every operator's first example")
    add("--gpu", choices=GPUS, action="append", help="by default, all")
    add("--tile", choices=kernel_counts.TILES, default="inner", help="the tile that is counted")
    add("--holes", type=float, metavar="SHARE", help="scatter missing pixels over the image")
    add("--launches", action="store_true", help="describe each launch, stage by stage")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--json", type=Path, metavar="FILE", help="write the figures there too")
    output.add_argument(
        "--kernels",
        nargs="*",
        choices=OPERATORS,
        metavar="OPERATOR",
        help="instead, list each kernel's registers, shared memory and occupancy",
    )
    return parser


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser, cases = _parser(), kernel_cases.all_cases()
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.cases if name not in cases]:
        advice = did_you_mean(unknown[0], cases) or "; --help lists them"
        parser.error(f"there is no case {unknown[0]}{advice}")
    if options.holes is not None and not 0 <= options.holes <= 1:
        parser.error(f"--holes is a share from 0 to 1, not {options.holes:g}")
    if options.json and not options.json.parent.is_dir():
        parser.error(f"there is no folder {options.json.parent}")
    if options.kernels is not None and options.cases:
        parser.error("--kernels is followed by operators, and takes no cases")
    if options.operators:
        options.cases += kernel_cases.examples()
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options, console = _parse(arguments), Console(width=140)
    if options.kernels is not None:
        console.print(kernel_resources.table(options.kernels or list(OPERATORS)))
        return

    rows = []
    for name in options.cases or CASES:
        case = kernel_cases.all_cases()[name]
        if options.holes is not None:
            case = case._replace(holes=options.holes)
        for gpu in options.gpu or GPUS:
            call = kernel_counts.count(case.run, GPUS[gpu].architecture, options.tile)
            rows.append(_figures_of(call, name, gpu))
            if options.launches:
                paragraphs = kernel_launches.describe(call, GPUS[gpu], PIXELS)
                print(f"{name}, {gpu}, {options.tile} tile", *paragraphs, "", sep="\n")
    console.print(table(rows))
    if options.json:
        options.json.write_text(json.dumps([row._asdict() for row in rows], indent=1) + "\n")


if __name__ == "__main__":
    main()
