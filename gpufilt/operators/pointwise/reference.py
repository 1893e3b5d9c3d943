"""The pointwise primitives in NumPy."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import blocks
from ...backends.reference.pixels import Values, decode, encode
from ...core.image import Array, DType, Source, Target
from ...core.masks import Weights
from . import primitives
from .formulas import Formula
from .primitives import Operand, Pair, PerPlane
from .radix import BIN_BITS, BINS, SOUGHT, RadixKeys, padded_length


@primitives.rescale.reference
def _rescale(
    backend: NumpyBackend, source: Source, target: Target, ndim: int, spans: Array, onto: Pair
) -> None:
    for plane, block in _blocks_of_planes(source, ndim):
        start, end = spans[plane, :2] / 2  # halves, whose differences cannot overflow
        distance = decode(source.part(block)) / 2 - source.work_dtype.type(start)
        with np.errstate(all="ignore"):
            share = np.where(distance == 0, spans[plane, 2], distance / (end - start)).clip(0, 1)
        encode(onto[0] * (1 - share) + onto[1] * share, target.part(block))


@primitives.look_up.reference
def _look_up(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    ndim: int,
    tables: Array,
    splits: Sequence[Array] = (),
    edges: Array | None = None,
) -> None:
    keys = RadixKeys.of_source(source)
    for plane, block in _blocks_of_planes(source, ndim):
        values = decode(source.part(block))
        valid = values[~np.isnan(values)]
        if edges is None:
            found = _split_bins(keys, valid, [level[plane] for level in splits])
        else:
            found = edges[plane, 1:].searchsorted(valid, "right")
        values[~np.isnan(values)] = tables[plane][found]
        encode(values, target.part(block))


@primitives.evaluate.reference
def _evaluate(
    backend: NumpyBackend, formula: Formula, source: Source, target: Target, *others: Operand
) -> None:
    for block in blocks(source.pixels.shape):
        operands = (_operand(it, source, block) for it in (source, *others))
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


@primitives.histogram.reference
def _histogram(
    backend: NumpyBackend,
    source: Source,
    ndim: int,
    shift: int,
    brackets: Array | None = None,
    splits: Sequence[Array] = (),
) -> Array:
    keys = RadixKeys.of_source(source)
    bins = keys.bins(len(splits)) if brackets is None else SOUGHT * BINS
    counts = np.zeros((math.prod(source.pixels.shape[:-ndim]), 1, bins), np.int64)
    for plane, block in _blocks_of_planes(source, ndim):
        values = decode(source.part(block))
        valid, own = values[~np.isnan(values)], counts[plane, 0]
        if brackets is None:
            np.add.at(own, _split_bins(keys, valid, [level[plane] for level in splits]), 1)
            continue
        firsts = brackets[plane, :SOUGHT].view(np.uint64)
        for first, bracket in zip(*np.unique(firsts, return_index=True), strict=True):
            found = (keys.from_values(valid) - first) >> np.uint64(shift)
            np.add.at(own[bracket * BINS :], found[found < BINS], 1)
    return counts


@primitives.narrow.reference
def _narrow(
    backend: NumpyBackend,
    counts: Array,
    keys: RadixKeys,
    shift: int,
    shares: Pair,
    brackets: Array | None = None,
) -> Array:
    results: list[Any] = []
    for plane, parts in enumerate(counts):
        histograms = parts.sum(axis=0).reshape(-1, keys.bins())
        old = (
            [0] * 2 * SOUGHT + [int(parts.sum())] if brackets is None else brackets[plane].tolist()
        )
        firsts, valid, found, below = old[:SOUGHT], old[-1], [], []
        places = np.multiply(shares, max(valid - 1, 0))
        ranks = np.transpose([np.floor(places), np.ceil(places)]).ravel().astype(np.int64)
        for first, skipped, rank in zip(firsts, old[SOUGHT:-1], ranks, strict=True):
            histogram = histograms[firsts.index(first)]
            running = skipped + histogram.cumsum()
            at = int(running[:-1].searchsorted(rank, "right")) if valid else 0
            found.append((first + (at << shift)) % 2**64)
            below.append(int(running[at] - histogram[at]))
        narrowed = np.array([*found, *below, valid], np.uint64)
        if shift:
            results.append(narrowed.view(np.int64))
        else:
            beside = keys.to_values(narrowed[:SOUGHT]) if valid else np.zeros(SOUGHT)
            results.append(_span(beside, places, below[0] > 0, running[at] < valid))
    return np.array(results)


@primitives.select.reference
def _select(backend: NumpyBackend, lists: Array, shares: Pair) -> Array:
    spans = np.zeros((len(lists), 3))
    for span, pixels in zip(spans, lists, strict=True):
        if len(valid := np.sort(pixels[~np.isnan(pixels)])):
            places = np.multiply(shares, len(valid) - 1)
            beside = valid[np.transpose([np.floor(places), np.ceil(places)]).ravel().astype(int)]
            span[:] = _span(beside, places, valid[0] < beside[0], valid[-1] > beside[-1])
    return spans


@primitives.sort.reference
def _sort(backend: NumpyBackend, lists: Array) -> tuple[Array, Array]:
    ordered: Values = np.full((len(lists), padded_length(lists.shape[-1])), np.inf, lists.dtype)
    counts: Values = np.zeros(ordered.shape, np.int64)
    for pixels, edges, own in zip(lists, ordered, counts, strict=True):
        valid = np.sort(pixels[~np.isnan(pixels)])
        edges[: len(valid)] = valid
        lengths = np.unique(valid, return_counts=True)[1]
        own[lengths.cumsum() - 1] = lengths
    return ordered, counts[:, None]


@primitives.split_crowded.reference
def _split_crowded(backend: NumpyBackend, counts: Array) -> Array:
    levels = []
    for histogram in (parts.sum(axis=0) for parts in counts):
        bits = np.frexp(np.maximum(BINS * histogram // max(histogram.sum(), 1), 1))[1] - 1
        levels.append(32 * ((1 << bits).cumsum() - (1 << bits)) + bits)
    return np.array(levels, np.uint32)


@primitives.equalising_table.reference
def _equalising_table(
    backend: NumpyBackend, counts: Array, onto: Pair, background: float, dtype: DType
) -> Array:
    shares = (_equalised_shares(parts.sum(axis=0), background) for parts in counts)
    return np.array([(onto[0] * (1 - it) + onto[1] * it).astype(dtype) for it in shares])


@primitives.total_excess.reference
@np.errstate(over="ignore")
def _total_excess(backend: NumpyBackend, source: Source, floor: Source | float, ndim: int) -> Array:
    totals = np.zeros((math.prod(source.pixels.shape[:-ndim]), 2, 1))
    for plane, block in _blocks_of_planes(source, ndim):
        excess = decode(source.part(block)) - _operand(floor, source, block)
        valid = excess[(excess > 0) & np.isfinite(excess)]
        totals[plane, :, 0] += valid.sum(dtype=np.float64), len(valid)
    return totals


@primitives.mean.reference
def _mean(backend: NumpyBackend, totals: Array) -> Array:
    sums, counts = totals.sum(axis=2).T
    return (sums / np.maximum(counts, 1))[:, None]


def _blocks_of_planes(source: Source, ndim: int) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Yield the number of each plane with the index of each of its blocks."""
    shape = source.pixels.shape
    for number, plane in enumerate(np.ndindex(shape[:-ndim])):
        for block in blocks(shape[-ndim:]):
            yield number, (*plane, *block)


def _operand(operand: Operand, like: Source, block: tuple[Any, ...]) -> Any:
    if isinstance(operand, Source):
        return decode(operand.part(block))
    if isinstance(operand, PerPlane):
        shape = like.pixels.shape
        numbers = operand.numbers.reshape(*shape[: -operand.ndim], *[1] * operand.ndim)
        return np.broadcast_to(numbers.astype(like.work_dtype), shape)[block]
    return like.work_dtype.type(operand)


def _split_bins(keys: RadixKeys, valid: Values, levels: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Return the bin of each value."""
    unread = keys.from_values(valid) << (64 - BIN_BITS * keys.digits)
    found, unread = unread >> (64 - BIN_BITS), unread << BIN_BITS
    for level in levels:
        first, bits = np.divmod(level[found], 32)
        found, unread = first + (unread >> (64 - bits)), unread << bits
    return np.asarray(found)


def _span(beside: Values, places: Values, has_darker: bool, has_brighter: bool) -> list[float]:
    """Interpolate between the pixels below and above each of two fractional ranks."""
    below, above = beside.astype(float).reshape(2, 2).T / 2  # no difference overflows
    low, high = 2 * (below + (above - below) * (places % 1))
    return [low, high, _background_share(has_darker, has_brighter) if low == high else 0]


def _background_share(has_darker: bool, has_brighter: bool) -> float:
    """Return how far up the range to put a flat background, so that the pixels beside it show."""
    return 0 if not has_darker else 0.5 if has_brighter else 1


def _equalised_shares(histogram: NDArray[np.int64], background: float) -> NDArray[np.float64]:
    running, fullest = histogram.cumsum(), int(histogram.argmax())
    valid, up_to_fullest = int(running[-1]), int(running[fullest])
    darker, brighter = up_to_fullest - int(histogram[fullest]), valid - up_to_fullest
    if not brighter or histogram[fullest] <= background * valid:
        return running / max(valid, 1)
    level = _background_share(darker > 0, brighter > 0)
    below = level * (running - histogram)[:fullest] / max(darker, 1)
    above = level + (1 - level) * (running[fullest:] - up_to_fullest) / brighter
    return np.concatenate((below, above))
