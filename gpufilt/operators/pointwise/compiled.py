"""The pointwise primitives as kernel launches."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...backends.compiled import sources
from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import Launch
from ...backends.compiled.tiles import TileLayout, plain_layout
from ...backends.threads import limit_threads
from ...core.image import Source, Target
from ...core.masks import Weights
from . import primitives
from .formulas import Formula
from .radix import BINS, AdaptiveBins, RadixKeys, first_parts

_WORK_PER_PIXEL = 16


@primitives.rescale.compiled
def _rescale(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    span: tuple[float, float],
    onto: tuple[float, float],
    tie: float = 0,
) -> None:
    launch = Launch(backend, "rescale", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    arguments = launch.arguments
    launch.write(arguments.target, target)
    arguments.start, arguments.width = span[0] / 2, span[1] / 2 - span[0] / 2
    arguments.tie, (arguments.first, arguments.last) = tie, onto
    launch.run_with_planes("values")


@primitives.histogram.compiled
def _histogram(
    backend: CompiledBackend, source: Source, first_keys: Sequence[int], shift: int
) -> NDArray[np.int64]:
    launch = Launch(backend, "histogram", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    arguments = launch.arguments
    arguments.rule = _key_rule(source)
    arguments.shift, arguments.ranges = shift, len(first_keys)
    arguments.first_keys = tuple(first_keys)
    return _tally(backend, launch, source, len(first_keys) * BINS).reshape(-1, BINS)


@primitives.count_bins.compiled
def _count_bins(backend: CompiledBackend, source: Source, bins: AdaptiveBins) -> NDArray[np.int64]:
    launch = Launch(backend, "count_bins", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    _set_bins(backend, launch, source, bins)
    return _tally(backend, launch, source, bins.size)


@primitives.look_up.compiled
def _look_up(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    bins: AdaptiveBins,
    table: NDArray[np.float64],
) -> None:
    launch = Launch(backend, "look_up_bins", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    _set_bins(backend, launch, source, bins)
    launch.write(launch.arguments.target, target)
    launch.arguments.table = launch.address(backend.upload(table.astype(source.work_dtype)))
    launch.run_with_planes("values")


@primitives.total.compiled
def _total(backend: CompiledBackend, source: Source) -> tuple[float, int]:
    launch = Launch(backend, "tile_totals", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    shape, layout = source.pixels.shape, _plain_layout(backend, launch, source, "values")
    tiles = tuple(
        -(-length // side) for length, side in zip(launch.image, layout.tile, strict=True)
    )
    totals = backend.empty((2, *shape[:-2], *tiles[-len(shape) :]), np.dtype(np.float64))
    launch.write(launch.arguments.sums, Target(totals[0]))
    launch.write(launch.arguments.counts, Target(totals[1]))
    launch.run(layout, _WORK_PER_PIXEL)
    sums, counts = backend.download(totals)
    return float(sums.sum()), int(counts.sum())


@primitives.evaluate.compiled
def _evaluate(
    backend: CompiledBackend,
    formula: Formula,
    source: Source,
    target: Target,
    *others: Source | float,
) -> None:
    launch = Launch(backend, "pixel_formula", source.work_dtype, source.pixels.shape)
    arguments = launch.arguments
    arguments.rule = sources.enum("PixelRule")[formula.__name__]
    arguments.largest = np.finfo(source.work_dtype).max
    launch.write(arguments.target, target)
    images = []
    for index, operand in enumerate((source, *others)):
        if isinstance(operand, Source):
            launch.read(arguments.images[index], operand)
            images.append(str(index))
        else:
            arguments.numbers[index] = operand
    # The slots are elements of an array, which a layout cannot name by a path.
    layout = _plain_layout(backend, launch, source, *images)
    for name, slot in layout.slots.items():
        arguments.planes[int(name)] = slot
    launch.run(layout._replace(slots={}), _WORK_PER_PIXEL)


@primitives.copy.compiled
def _copy(
    backend: CompiledBackend, source: Source, target: Target, missing_in: Source | None = None
) -> None:
    launch = Launch(backend, "copy", source.work_dtype, target.pixels.shape)
    launch.read(launch.arguments.source, source)
    if missing_in is not None:
        launch.read(launch.arguments.missing_in, missing_in)
    launch.write(launch.arguments.target, target)
    launch.run_with_planes("values", *["other"] * (missing_in is not None))


@primitives.classify.compiled
def _classify(
    backend: CompiledBackend, source: Source, target: Target, thresholds: Weights, levels: Weights
) -> None:
    launch = Launch(backend, "classify", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    launch.write(launch.arguments.target, target)
    launch.arguments.thresholds = len(thresholds)
    table = np.insert(levels, np.arange(1, len(levels)), thresholds)
    launch.set_weights(launch.arguments.table, table)
    launch.run_with_planes("values")


def _plain_layout(
    backend: CompiledBackend, launch: Launch, source: Source, *names: str
) -> TileLayout:
    """Lay out one plane without a halo for each name."""
    return plain_layout(backend.limits, source.work_dtype.itemsize, launch.image, names)


def _tally(
    backend: CompiledBackend, launch: Launch, source: Source, bins: int
) -> NDArray[np.int64]:
    """Run a kernel that counts pixels in `bins` bins, and return the counts on the host."""
    workers = launch.workers(_WORK_PER_PIXEL)
    counts = backend.zeros((workers, bins), np.dtype(np.int64))
    launch.arguments.counts = (launch.address(counts), bins)
    with limit_threads(workers):  # each thread counts in its own row, so there must be no more
        launch.run(_plain_layout(backend, launch, source, "values"), _WORK_PER_PIXEL)
    rows = backend.download(counts)
    return np.asarray(rows[0] if workers == 1 else rows.sum(axis=0))


def _key_rule(source: Source) -> tuple[bool, int]:
    """Return the members of the `KeyRule` in kernels/pointwise/radix.cuh."""
    min_value = RadixKeys.of_source(source).min_value
    return min_value is not None, min_value or 0


def _set_bins(backend: CompiledBackend, launch: Launch, source: Source, bins: AdaptiveBins) -> None:
    """Pass the bins to the kernel, as one table in which the levels lie end to end.

    A bin's entry is 32 times the index of its first part in that table, plus its number of bits.
    """
    field, levels = launch.arguments.bins, []
    field.rule, field.key_bits = _key_rule(source), RadixKeys.of_source(source).bits
    for split in bins.splits:
        field.last_level += len(split)
        levels.append(32 * (field.last_level + first_parts(split)) + split)
    if levels:
        field.levels = len(levels)
        field.splits = launch.address(backend.upload(np.concatenate(levels, dtype=np.int32)))
