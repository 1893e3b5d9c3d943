"""Cuts an image into blocks that fit the cache, and reads each with what lies around it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.footprints import Footprint
from ...core.image import Source
from .pixels import Values, decode

Block = tuple[slice, ...]

_BLOCK_PIXELS = 1 << 15
OUTSIDE = -1


def blocks(shape: Sequence[int], window: Sequence[int] = ()) -> Iterator[Block]:
    """Cut an image into blocks, none of them small beside a window over the last axes."""
    min_sizes = [1] * (len(shape) - len(window)) + [2 * (size - 1) + 1 for size in window]
    sizes = list(shape)
    while math.prod(sizes) > _BLOCK_PIXELS:
        axis = max(range(len(sizes)), key=lambda axis: sizes[axis] / min_sizes[axis])
        if sizes[axis] < 2 * min_sizes[axis]:
            break
        sizes[axis] = -(-sizes[axis] // 2)
    starts = (range(0, length, size) for length, size in zip(shape, sizes, strict=True))
    for corner in itertools.product(*starts):
        yield tuple(
            slice(start, min(start + size, length))
            for start, size, length in zip(corner, sizes, shape, strict=True)
        )


class Neighbourhood:
    """The pixels that a window over the last axes meets as it moves over a block.

    `values` holds each of them once. `extend` repeats them as the border rule does, one axis at
    a time, so that a long mask on a small image needs little memory.
    """

    def __init__(self, source: Source, block: Block, window: Sequence[int]) -> None:
        self._places: dict[int, NDArray[np.intp]] = {}
        reads: list[Any] = list(block)
        for axis, size in enumerate(window, start=-len(window)):
            start, stop = block[axis].start - size // 2, block[axis].stop + (size - 1) // 2
            length = source.pixels.shape[axis]
            reads[axis] = slice(start, stop)
            if start < 0 or stop > length:
                indices = extended_indices(np.arange(start, stop), length, source.border.mode)
                reads[axis] = np.unique(indices[indices != OUTSIDE])
                places = np.searchsorted(reads[axis], indices)
                self._places[axis] = np.where(indices == OUTSIDE, OUTSIDE, places)
        source = source.part(tuple(r if isinstance(r, slice) else slice(None) for r in reads))
        for axis in self._places:
            source = source.part(along(axis, _as_slice(reads[axis])))
        self.values = decode(source)
        outside = any(OUTSIDE in places for places in self._places.values())
        self.has_missing = (outside and source.border.is_missing) or (
            source.may_have_missing and bool(np.isnan(self.values).any())
        )

    def extend(self, values: Values, axis: int, outside: float) -> Values:
        """Repeat `values` along an axis as the border does. A constant one gives `outside`."""
        if axis not in self._places:
            return values
        places = self._places[axis]
        extended = values.take(places, axis)
        extended[along(axis, places == OUTSIDE)] = outside
        return extended


def along(axis: int, index: Any) -> tuple[Any, ...]:
    """Return an index that applies to one axis, which is counted from the end."""
    return (..., index, *[slice(None)] * (-1 - axis))


def _as_slice(indices: NDArray[np.intp]) -> Any:
    """Return sorted indices as a slice if they have no gap, since that reads without a copy."""
    is_run = indices[-1] - indices[0] + 1 == len(indices)
    return slice(indices[0], indices[-1] + 1) if is_run else indices


def extended_indices(indices: NDArray[np.intp], length: int, mode: str) -> NDArray[np.intp]:
    """Return the index that the border rule reads for each position, or `OUTSIDE`."""
    if mode == "constant":
        return np.where((indices >= 0) & (indices < length), indices, OUTSIDE)
    if mode == "nearest" or length == 1:
        return np.clip(indices, 0, length - 1)
    if mode == "wrap":
        return indices % length
    repeats_edge = mode == "reflect"
    period = 2 * length if repeats_edge else 2 * length - 2
    indices = indices % period
    return np.where(indices < length, indices, period - indices - repeats_edge)


def padded_block(source: Source, block: Block, footprint: Footprint) -> Values:
    """Return the block and all that its windows cover, from the first window's corner on."""
    around = Neighbourhood(source, block, centred_window(footprint))
    values = around.values
    for axis in range(-len(footprint.shape), 0):
        values = extended_values(around, values, source, footprint, axis)
    return values


def centred_window(footprint: Footprint) -> list[int]:
    """Return the sides of the smallest centred window that covers the footprint."""
    return [2 * halo + 1 for halo in footprint.halo]


def extended_values(
    around: Neighbourhood, values: Values, source: Source, footprint: Footprint, axis: int
) -> Values:
    """Extend `values` along one axis, by just as much as the footprint reaches on each side."""
    values = around.extend(values, axis, source.border.cval)
    start = footprint.halo[axis] - footprint.centre[axis]
    length = values.shape[axis] - 2 * footprint.halo[axis] + footprint.shape[axis] - 1
    return np.asarray(values[along(axis, slice(start, start + length))])
