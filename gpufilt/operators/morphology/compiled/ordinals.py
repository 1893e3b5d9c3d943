"""Plans kernels/morphology/rank_by_ordinals.cu, which sorts each tile's pixels once."""

import math
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.neighbourhood import NeighbourhoodLaunch
from ....backends.compiled.tiles import Scratch, Shape, TileLayout, TileLimits
from ....core.footprints import Footprint
from ....core.image import Source
from ....core.memory import round_up


class _Processor(NamedTuple):
    """The first three are those of bits.cuh and radix_sort.cuh in kernels/runtime."""

    page_pixels: int
    spot_bytes: int
    sorters: int
    max_digit_bits: int
    heights: tuple[int, ...]
    widths: tuple[int, ...]
    # The work of each step, in multiplications.
    per_listed: float
    per_pass: float
    per_result: float
    per_page: float
    per_candidate: float
    """For each pixel of a page in the footprint's box, if the footprint is not that box."""


_CPU = _Processor(
    64, 4, 1, 11, (4, 16, 32, 48, 64, 96, 128, 192), (16, 32, 48, 64, 96, 128, 192),
    per_listed=120, per_pass=100, per_result=400, per_page=25, per_candidate=50,
)  # fmt: skip
_GPU = _Processor(
    32, 2, 256, 4, (8, 16, 32, 64), (8, 16, 32, 64),
    per_listed=100, per_pass=60, per_result=100, per_page=20, per_candidate=30,
)  # fmt: skip
# The kernel counts these in 16 bits. Scratch is too small for its pages or spots to overflow.
_MAX_EXCHANGES = 2**15 - 1
_COUNTER_GAPS = 9 / 8
_PAGE_NUMBER_BYTES = 2
_ALIGNMENT = 64


class _Task(NamedTuple):
    """All that a layout depends on."""

    shape: tuple[int, ...]
    cells: int
    exchanges: int
    itemsize: int
    key_bits: int
    averages: bool


class OrdinalPlan(NamedTuple):
    layout: TileLayout
    work_per_pixel: int


def plan_ordinals(
    limits: TileLimits, source: Source, window: Footprint, averages: bool
) -> OrdinalPlan | None:
    """Return the plan of the least work, or None if no tile has room."""
    exchanges, itemsize = len(_column_ends(window)), source.work_dtype.itemsize
    task = _Task(window.shape, window.count, exchanges, itemsize, _keys(source)[0], averages)
    return _plan(limits, task) if exchanges <= _MAX_EXCHANGES else None


def start_ordinals(
    backend: CompiledBackend,
    launch: NeighbourhoodLaunch,
    source: Source,
    window: Footprint,
    plan: OrdinalPlan,
) -> None:
    """Set the arguments that describe the source and the window, and run."""
    arguments, around, slots = launch.arguments, launch.arguments.around, plan.layout.slots
    slice_rows, (_, stride) = slots["around.slice_rows"], slots["around.slot"]
    around.depth, around.height, around.width = window.shape
    around.z, around.y, around.x = window.centre
    launch.read_resized(around.source, source)
    launch.set_spans(arguments.spans, window, slice_rows)
    arguments.sort.key_bias = _keys(source)[1]
    exchanges = (_column_ends(window) @ (slice_rows * stride, stride, 1)).astype(np.int32)
    arguments.exchanges = launch.address(backend.upload(exchanges))
    arguments.exchange_count = len(exchanges)
    if window.chosen is not None:
        chosen = np.zeros((around.depth, slice_rows, stride), bool)
        chosen[:, : around.height, : around.width] = window.chosen
        arguments.chosen = launch.address(backend.upload(chosen))
    launch.run(*plan)


def _keys(source: Source) -> tuple[int, float]:
    """Return how many low bits are enough to sort by, once the second number has been added."""
    dtype, work, (mode, cval) = source.pixels.dtype, np.finfo(source.work_dtype), source.border
    if dtype.kind in "ui" and (limits := np.iinfo(dtype)).bits < work.nmant:
        has_cval = mode == "constant" and not source.border.is_missing
        if not has_cval or (cval % 1 == 0 and limits.min <= cval <= limits.max):
            return limits.bits, 2.0**work.nmant - limits.min
    return work.bits, 0.0


@lru_cache(maxsize=64)
def _column_ends(window: Footprint) -> NDArray[np.intp]:
    """Return (z, y, x) of the first cell of each run down a column, and of the one after it."""
    steps = np.diff(window.cells.astype(np.int8), axis=1, prepend=0, append=0)
    return np.stack((np.argwhere(steps > 0), np.argwhere(steps < 0)), axis=1)


@lru_cache(maxsize=256)
def _plan(limits: TileLimits, task: _Task) -> OrdinalPlan | None:
    processor = _GPU if limits.is_gpu else _CPU
    tiles = product(processor.heights, processor.widths)
    for work, tile in sorted((_work(processor, task, tile), tile) for tile in tiles):
        if layout := _lay_out(limits, processor, task, tile):
            return OrdinalPlan(layout, round(work))
    return None


def _covered(task: _Task, tile: Shape) -> Shape:
    depth, height, width = task.shape
    return depth * (tile[0] + height - 1), tile[1] + width - 1


def _slide_rows(processor: _Processor, tile: Shape) -> int:
    """A window slides down all of a tile, unless that would leave threads of a GPU idle."""
    return math.ceil(math.prod(tile) / max(processor.sorters, tile[1]))


def _work(processor: _Processor, task: _Task, tile: Shape) -> float:
    """Estimate the work for each pixel. A larger tile sorts less twice, but turns more pages."""
    listed, box = math.prod(_covered(task, tile)), math.prod(task.shape)
    passes = math.ceil(task.key_bits / processor.max_digit_bits)
    sorting = listed * (processor.per_listed + passes * processor.per_pass) / math.prod(tile)
    share_turned = min(task.exchanges / task.cells, 1 / 3) + 0.5 / _slide_rows(processor, tile)
    turned = 1 + share_turned * listed / processor.page_pixels
    candidates = 0 if task.cells == box else processor.page_pixels * box / listed
    turning = turned * (processor.per_page + candidates * processor.per_candidate)
    return sorting + (1 + task.averages) * (processor.per_result + turning)


def _lay_out(
    limits: TileLimits, processor: _Processor, task: _Task, tile: Shape
) -> TileLayout | None:
    """Return the tile's layout if it has room. What only the sort needs is used again after it."""
    itemsize, spot_bytes, vector_bytes = (
        task.itemsize,
        processor.spot_bytes,
        limits.vector_bytes or 0,
    )
    (rows, columns), whole = _covered(task, tile), limits.fitted(tile, tile, itemsize)
    pages = math.ceil(rows * columns / processor.page_pixels)
    digit_bits = math.ceil(task.key_bits / math.ceil(task.key_bits / processor.max_digit_bits))
    scratch = Scratch(limits, itemsize)
    slots: dict[str, Any] = {
        "around.slot": scratch.plane(rows, whole[1] + task.shape[2] + vector_bytes // itemsize),
        "around.slice_rows": rows // task.shape[0],
        "sort.key_bits": task.key_bits,
        "sort.digit_bits": digit_bits,
        "slide_rows": _slide_rows(processor, tile),
    }
    plane = scratch.size // itemsize

    def place(name: str, count: float, item_bytes: int, stride: int = 0) -> None:
        slots[name] = round_up(scratch.size, _ALIGNMENT), stride
        scratch.size = slots[name][0] + round_up(math.ceil(count) * item_bytes, _ALIGNMENT)

    place("sort.spots", pages * processor.page_pixels, spot_bytes)
    reused_from = scratch.size
    place("sort.spare", rows * columns, spot_bytes)
    place("sort.keys", plane, itemsize)
    place("sort.counters", _COUNTER_GAPS * (processor.sorters << digit_bits), spot_bytes)
    place("sort.totals", 2 * processor.sorters, spot_bytes)
    while_sorting, scratch.size = scratch.size, reused_from
    place("pages", plane + vector_bytes, _PAGE_NUMBER_BYTES)
    stride = limits.stride(pages, processor.page_pixels // 8)
    place("tables", (sum(tile) + 2) * stride, processor.page_pixels // 8, stride)
    for name in ("result", "lowest")[: 1 + task.averages]:
        slots[name] = scratch.plane(*whole)
    size = max(scratch.size, while_sorting)
    has_room = size <= max(limits.scratch_bytes, limits.most_scratch_bytes)
    return TileLayout(tile, size, slots) if has_room else None
