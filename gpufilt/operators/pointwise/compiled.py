"""The primitives of this family as kernel launches."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...backends.compiled import sources
from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import Launch
from ...backends.compiled.tiles import Scratch, Shape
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
) -> None:
    launch = _reading(backend, "rescale", source)
    arguments = launch.arguments
    launch.write(arguments.target, target)
    arguments.zero, arguments.base = span[0], onto[0]
    arguments.gain = (onto[1] - onto[0]) / (span[1] - span[0]) if span[1] != span[0] else 0
    arguments.lowest, arguments.highest = sorted(onto)
    _run(backend, launch, source, launch.workers(_WORK_PER_PIXEL))


@primitives.histogram.compiled
def _histogram(
    backend: CompiledBackend, source: Source, first_keys: Sequence[int], shift: int
) -> NDArray[np.int64]:
    launch = _reading(backend, "histogram", source)
    arguments = launch.arguments
    arguments.rule = _key_rule(source)
    arguments.shift, arguments.ranges = shift, len(first_keys)
    arguments.first_keys = tuple(first_keys)
    workers = launch.workers(_WORK_PER_PIXEL)
    counts = backend.zeros((workers, len(first_keys), BINS), np.dtype(np.int64))
    arguments.counts = (launch.address(counts), len(first_keys) * BINS)
    _run(backend, launch, source, workers)
    return _joined(backend.download(counts))


@primitives.count_bins.compiled
def _count_bins(backend: CompiledBackend, source: Source, bins: AdaptiveBins) -> NDArray[np.int64]:
    launch = _reading(backend, "count_bins", source)
    _set_bins(backend, launch, source, bins)
    workers = launch.workers(_WORK_PER_PIXEL)
    counts = backend.zeros((workers, bins.size), np.dtype(np.int64))
    launch.arguments.counts = (launch.address(counts), counts.shape[1])
    _run(backend, launch, source, workers)
    return _joined(backend.download(counts))


@primitives.look_up.compiled
def _look_up(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    bins: AdaptiveBins,
    table: NDArray[np.float64],
) -> None:
    launch = _reading(backend, "look_up_bins", source)
    _set_bins(backend, launch, source, bins)
    launch.write(launch.arguments.target, target)
    launch.arguments.table = launch.address(backend.upload(table.astype(source.work_dtype)))
    _run(backend, launch, source, launch.workers(_WORK_PER_PIXEL))


@primitives.total.compiled
def _total(backend: CompiledBackend, source: Source) -> tuple[float, int]:
    launch = _reading(backend, "tile_totals", source)
    shape, tile = source.pixels.shape, _tile(backend, launch, source)
    tiles = tuple(-(-length // side) for length, side in zip(launch.image, tile, strict=True))
    totals = backend.empty((2, *shape[:-2], *tiles[-len(shape) :]), np.dtype(np.float64))
    launch.write(launch.arguments.sums, Target(totals[0]))
    launch.write(launch.arguments.counts, Target(totals[1]))
    _run(backend, launch, source, launch.workers(_WORK_PER_PIXEL))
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
    launch, operands = _launch(backend, "pixel_formula", source), (source, *others)
    arguments = launch.arguments
    arguments.rule = sources.enum("PixelRule")[formula.__name__]
    launch.write(arguments.target, target)
    tile = _tile(backend, launch, source, planes=sum(isinstance(it, Source) for it in operands))
    scratch = Scratch(backend.limits, source.work_dtype.itemsize)
    for index, operand in enumerate(operands):
        if isinstance(operand, Source):
            launch.read(arguments.images[index], operand)
            arguments.planes[index] = scratch.plane(*tile)
        else:
            arguments.numbers[index] = operand
    launch.run_tiles(tile, scratch.size, launch.workers(_WORK_PER_PIXEL))


def _launch(backend: CompiledBackend, kernel: str, source: Source) -> Launch:
    shape = source.pixels.shape
    return Launch(backend, kernel, source.work_dtype, shape, range(len(shape))[-2:])


def _reading(backend: CompiledBackend, kernel: str, source: Source) -> Launch:
    launch = _launch(backend, kernel, source)
    launch.read(launch.arguments.source, source)
    return launch


def _tile(backend: CompiledBackend, launch: Launch, source: Source, planes: int = 1) -> Shape:
    limits, itemsize = backend.limits, source.work_dtype.itemsize
    room = limits.scratch_bytes // (planes * itemsize)
    tile = next(t for t in limits.tiles if t[0] * limits.stride(t[1], itemsize) <= room)
    return limits.fitted(tile, launch.image, itemsize)


def _run(backend: CompiledBackend, launch: Launch, source: Source, workers: int) -> None:
    tile = _tile(backend, launch, source)
    scratch = Scratch(backend.limits, source.work_dtype.itemsize)
    launch.arguments.values = scratch.plane(*tile)
    launch.run_tiles(tile, scratch.size, workers)


def _joined(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    """The counts of all workers."""
    return np.asarray(counts[0] if len(counts) == 1 else counts.sum(axis=0))


def _key_rule(source: Source) -> tuple[bool, int]:
    min_value = RadixKeys.of_source(source).min_value
    return min_value is not None, min_value or 0


def _set_bins(backend: CompiledBackend, launch: Launch, source: Source, bins: AdaptiveBins) -> None:
    """The levels lie end to end, and each bin names its first part by its place among them all."""
    field, levels = launch.arguments.bins, []
    field.rule, field.key_bits = _key_rule(source), RadixKeys.of_source(source).bits
    for split in bins.splits:
        field.last_level += len(split)
        levels.append(32 * (field.last_level + first_parts(split)) + split)
    if levels:
        field.levels = len(levels)
        field.splits = launch.address(backend.upload(np.concatenate(levels, dtype=np.int32)))


@primitives.copy.compiled
def _copy(
    backend: CompiledBackend, source: Source, target: Target, missing_in: Sequence[Source] = ()
) -> None:
    launch = Launch(backend, "copy", source.work_dtype, target.pixels.shape)
    launch.arguments.count = 1 + len(missing_in)
    launch.read_all(launch.arguments.sources, (source, *missing_in))
    launch.write(launch.arguments.target, target)
    launch.run_with_planes("values", "other")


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
