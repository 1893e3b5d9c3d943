"""The statistics of planes as kernel launches. None of them waits for a GPU."""

import math
from collections.abc import Sequence

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import WIDEST_VECTOR, Launch
from ....backends.compiled.tiles import Scratch, Shape, Slot, TileLayout, plain_layout
from ....core.dtypes import FLOAT64
from ....core.image import Array, DType, Source
from .. import primitives
from ..primitives import Pair
from ..radix import BINS, BRACKET_WORDS, SOUGHT, RadixKeys, padded_length
from .records import PlanesLaunch, key_rule
from .rows import flat_tile, in_long_rows

_COUNT = np.dtype(np.int64)
_WORK_PER_PIXEL = 16
_WORK_PER_BIN = 8
_WORK_PER_LISTED_PIXEL = 64
_STRIP_PIXELS = 4096  # they stay in a CPU's first cache
_TOTALLED_PIXELS = 1 << 14  # in a CPU's tile


@primitives.histogram.compiled
def _histogram(
    backend: CompiledBackend,
    source: Source,
    ndim: int,
    shift: int,
    brackets: Array | None = None,
    splits: Sequence[Array] = (),
) -> Array:
    ndim, source = in_long_rows(ndim, source)
    launch = PlanesLaunch(backend, "histogram", source, ndim)
    arguments, limits, shape = launch.arguments, backend.limits, source.pixels.shape
    bins = launch.set_keys(splits).bins(len(splits))
    if brackets is not None:
        launch.point_to_planes(arguments.brackets, brackets)
        bins = SOUGHT * BINS
    planes, slices = math.prod(shape[:-ndim]), math.prod(shape[-ndim:-2])
    itemsize, work = source.work_dtype.itemsize, _WORK_PER_PIXEL
    strip = tile = plain_layout(limits, itemsize, launch.image, ("values",)).tile
    if not limits.is_gpu:
        width = limits.fitted((1, _STRIP_PIXELS), launch.image, itemsize)[1]
        strip = _STRIP_PIXELS // width, width
        threads = math.ceil(launch.workers(work) / (planes * slices))
        tile = limits.interruptible(_counting_tile(launch.image, bins, threads), work, itemsize)

    # A CPU's tiles count apart, unless their counters would outnumber the pixels of thin slices.
    arguments.counts_apart = not limits.is_gpu and (slices == 1 or math.prod(tile) >= bins)
    if arguments.counts_apart:
        counts = backend.empty((planes, slices * _tiles(launch.image, tile), bins), _COUNT)
        launch.point_to_slices(arguments.counts, counts)
    else:
        counts, work = backend.zeros((planes, 1, bins), _COUNT), 0  # which takes a single thread
        launch.point_to_planes(arguments.counts, counts)
    arguments.shift, arguments.bins = shift, bins
    arguments.strip_rows, arguments.strip_columns = strip
    scratch = Scratch(limits, itemsize)
    slots = {"values": scratch.plane(*strip)}
    launch.run(TileLayout(tile, scratch.size, slots), work)
    return counts


def _counting_tile(image: Shape, bins: int, threads: int) -> Shape:
    """Cut an image into a part for each thread, as far as that repays adding up their counts."""
    height, width = image
    parts = max(min(threads, math.isqrt(2 * height * width // bins)), 1)
    if height >= parts:
        return math.ceil(height / parts), width
    return height, math.ceil(width / parts)


@primitives.narrow.compiled
def _narrow(
    backend: CompiledBackend,
    counts: Array,
    keys: RadixKeys,
    shift: int,
    shares: Pair,
    brackets: Array | None = None,
) -> Array:
    launch = _CountsLaunch(backend, "narrow_brackets", FLOAT64, counts)
    arguments = launch.arguments
    arguments.rule, arguments.shift, arguments.shares = key_rule(keys), shift, shares
    if brackets is not None:
        arguments.brackets = launch.address(brackets)
    result = launch.result("narrowed", BRACKET_WORDS, _COUNT)
    if not shift:
        result = launch.result("spans", 3, FLOAT64)
    launch.start()
    return result


@primitives.split_crowded.compiled
def _split_crowded(backend: CompiledBackend, counts: Array) -> Array:
    launch = _CountsLaunch(backend, "split_crowded", FLOAT64, counts)
    splits = launch.result("splits", counts.shape[-1], np.dtype(np.uint32))
    launch.arguments.firsts = launch.scratch.plane(1, launch.chunks)
    launch.start()
    return splits


@primitives.equalising_table.compiled
def _equalising_table(
    backend: CompiledBackend, counts: Array, onto: Pair, background: float, dtype: DType
) -> Array:
    launch = _CountsLaunch(backend, "equalising_table", dtype, counts)
    arguments = launch.arguments
    arguments.background, (arguments.first, arguments.last) = background, onto
    table = launch.result("table", counts.shape[-1], dtype)
    launch.start()
    return table


@primitives.select.compiled
def _select(backend: CompiledBackend, lists: Array, shares: Pair) -> Array:
    launch = _ListsLaunch(backend, "bisect_percentiles", lists)
    launch.arguments.shares = shares
    launch.arguments.combining = _combining_slot(launch.scratch)
    spans = launch.result("spans", 3, FLOAT64)
    launch.start()
    return spans


@primitives.sort.compiled
def _sort(backend: CompiledBackend, lists: Array) -> tuple[Array, Array]:
    launch = _ListsLaunch(backend, "sort_lists", lists)
    launch.arguments.padded = padded = padded_length(lists.shape[-1])
    assert padded >= 2 * WIDEST_VECTOR
    launch.result("work", padded, lists.dtype)
    ordered = launch.result("sorted", padded, lists.dtype)
    counts = launch.result("counts", padded, _COUNT)
    launch.start()
    return ordered, counts[:, None]


@primitives.total_excess.compiled
def _total_excess(
    backend: CompiledBackend, source: Source, floor: Source | float, ndim: int
) -> Array:
    launch = PlanesLaunch(backend, "excess_totals", source, ndim)
    arguments, limits, shape = launch.arguments, backend.limits, source.pixels.shape
    itemsize = source.work_dtype.itemsize
    tile = plain_layout(limits, itemsize, launch.image, ("values", "floors", "spare")).tile
    if not limits.is_gpu:
        tile = flat_tile(limits, itemsize, launch.image, _TOTALLED_PIXELS)
    scratch = Scratch(limits, itemsize)
    slots = {"combining": _combining_slot(scratch), "values": scratch.plane(*tile)}
    if isinstance(floor, Source):
        launch.read(arguments.floor, floor)
        slots["floors"] = scratch.plane(*tile)
    else:
        arguments.level = floor
    parts = math.prod(shape[-ndim:-2]) * _tiles(launch.image, tile)
    totals = backend.empty((math.prod(shape[:-ndim]), 2, parts), FLOAT64)
    launch.point_to_slices(arguments.sums, totals[:, 0])
    launch.point_to_slices(arguments.counts, totals[:, 1])
    launch.run(TileLayout(tile, scratch.size, slots), _WORK_PER_PIXEL)
    return totals


@primitives.mean.compiled
def _mean(backend: CompiledBackend, totals: Array) -> Array:
    launch = _TilePerPlane(backend, "mean_of_totals", FLOAT64, totals, _WORK_PER_BIN)
    arguments = launch.arguments
    arguments.totals, arguments.parts = launch.address(totals), totals.shape[-1]
    arguments.combining = _combining_slot(launch.scratch)
    means = launch.result("means", 1, FLOAT64)
    launch.start()
    return means


class _TilePerPlane(Launch):
    """A launch that has one tile for each record of an array, and does `work` for each value."""

    def __init__(
        self, backend: CompiledBackend, kernel: str, dtype: DType, records: Array, work: int
    ) -> None:
        super().__init__(backend, kernel, dtype, (len(records), 1, 1))
        self.scratch = Scratch(backend.limits, _COUNT.itemsize)
        self._work_per_plane = work * math.prod(records.shape[1:])

    def result(self, member: str, length: int, dtype: DType) -> Array:
        """Allocate a record for each plane, and point a member of the arguments to them."""
        records = self._backend.empty((self._shape[0], length), dtype)
        setattr(self.arguments, member, self.address(records))
        return records

    def start(self) -> None:
        self.run(TileLayout((1, 1), self.scratch.size, {}), self._work_per_plane)


class _CountsLaunch(_TilePerPlane):
    """For a kernel that takes `Histograms`; see kernels/pointwise/running_counts.cuh."""

    def __init__(self, backend: CompiledBackend, kernel: str, dtype: DType, counts: Array) -> None:
        super().__init__(backend, kernel, dtype, counts, _WORK_PER_BIN)
        self.chunks = sources.constant("pointwise/running_counts.cuh", "MAX_CHUNKS")
        before = self.scratch.plane(1, self.chunks + 1)
        self.arguments.histograms = self.address(counts), *counts.shape[1:], before


class _ListsLaunch(_TilePerPlane):
    def __init__(self, backend: CompiledBackend, kernel: str, lists: Array) -> None:
        super().__init__(backend, kernel, lists.dtype, lists, _WORK_PER_LISTED_PIXEL)
        self.arguments.lists, self.arguments.length = self.address(lists), lists.shape[-1]


def _combining_slot(scratch: Scratch) -> Slot:
    """Place what kernels/runtime/reduce.cuh needs. It must come first, where doubles align."""
    return scratch.plane(2, sources.constant("runtime/reduce.cuh", "MAX_WARPS"))


def _tiles(image: Shape, tile: Shape) -> int:
    return math.ceil(image[0] / tile[0]) * math.ceil(image[1] / tile[1])
