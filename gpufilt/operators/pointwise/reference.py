"""The pointwise primitives in NumPy."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import Block, blocks
from ...backends.reference.pixels import Values, decode, encode
from ...core.image import Source, Target
from ...core.masks import Weights
from . import primitives
from .formulas import Formula
from .radix import BIN_BITS, BINS, AdaptiveBins, RadixKeys, first_parts


@primitives.rescale.reference
def _rescale(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    span: tuple[float, float],
    onto: tuple[float, float],
    tie: float = 0,
) -> None:
    start, end = np.divide(span, 2)  # halves, whose differences cannot overflow
    for block in blocks(source.pixels.shape):
        distance = decode(source.part(block)) / 2 - source.work_dtype.type(start)
        with np.errstate(all="ignore"):
            share = np.where(distance == 0, tie, distance / (end - start)).clip(0, 1)
        encode(onto[0] * (1 - share) + onto[1] * share, target.part(block))


@primitives.histogram.reference
def _histogram(
    backend: NumpyBackend, source: Source, first_keys: Sequence[int], shift: int
) -> NDArray[np.int64]:
    counts = np.zeros((len(first_keys), BINS), np.int64)
    for block in blocks(source.pixels.shape):
        values = decode(source.part(block))
        keys = RadixKeys.of_source(source).from_values(values[~np.isnan(values)])
        for row, first in zip(counts, first_keys, strict=True):
            bins = (keys - np.uint64(first)) >> np.uint64(shift)
            np.add.at(row, bins[bins < BINS], 1)
    return counts


@primitives.count_bins.reference
def _count_bins(backend: NumpyBackend, source: Source, bins: AdaptiveBins) -> NDArray[np.int64]:
    counts = np.zeros(bins.size, np.int64)
    for _, _, found in _find_bins(source, bins):
        np.add.at(counts, found, 1)
    return counts


@primitives.look_up.reference
def _look_up(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    bins: AdaptiveBins,
    table: NDArray[np.float64],
) -> None:
    for block, values, found in _find_bins(source, bins):
        values[~np.isnan(values)] = table[found]
        encode(values, target.part(block))


@primitives.total.reference
def _total(backend: NumpyBackend, source: Source) -> tuple[float, int]:
    total, count = 0.0, 0
    for block in blocks(source.pixels.shape):
        values = decode(source.part(block))
        total += float(np.nansum(values, dtype=np.float64))
        count += int(np.count_nonzero(~np.isnan(values)))
    return total, count


@primitives.evaluate.reference
def _evaluate(
    backend: NumpyBackend, formula: Formula, source: Source, target: Target, *others: Source | float
) -> None:
    for block in blocks(source.pixels.shape):
        operands = (
            decode(it.part(block)) if isinstance(it, Source) else source.work_dtype.type(it)
            for it in (source, *others)
        )
        with np.errstate(all="ignore"):
            encode(formula(*operands), target.part(block))


@primitives.copy.reference
def _copy(
    backend: NumpyBackend, source: Source, target: Target, missing_in: Source | None = None
) -> None:
    values = decode(source)
    if missing_in is not None:
        values[np.isnan(decode(missing_in))] = np.nan
    encode(values, target)


@primitives.classify.reference
def _classify(
    backend: NumpyBackend, source: Source, target: Target, thresholds: Weights, levels: Weights
) -> None:
    for block in blocks(source.pixels.shape):
        values = decode(source.part(block))
        passed = np.searchsorted(thresholds.astype(source.work_dtype), values, side="right")
        encode(np.where(np.isnan(values), np.nan, levels[passed]), target.part(block))


def _find_bins(
    source: Source, bins: AdaptiveBins
) -> Iterator[tuple[Block, Values, NDArray[np.int32]]]:
    """Yield each block, its values, and the bin of each valid value."""
    keys, firsts = RadixKeys.of_source(source), [first_parts(split) for split in bins.splits]
    for block in blocks(source.pixels.shape):
        values = decode(source.part(block))
        unread = keys.from_values(values[~np.isnan(values)]) << (64 - keys.bits)
        found, unread = (unread >> (64 - BIN_BITS)).astype(np.int32), unread << BIN_BITS
        for split, first in zip(bins.splits, firsts, strict=True):
            bits = split[found]
            found, unread = first[found] + (unread >> (64 - bits)).astype(np.int32), unread << bits
        yield block, values, found
