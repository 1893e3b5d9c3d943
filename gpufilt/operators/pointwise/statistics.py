"""Reductions over the valid pixels of each plane: exact percentiles, and an equalising table.

A large plane is counted in histograms. A small one has fewer pixels than those have bins, so its
pixels are listed instead. The choice depends on the whole plane's size, and on no window's.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...core.image import Array, Source, Target
from ...engine.operation import BatchReduction, Context
from . import primitives
from .primitives import Pair
from .radix import BIN_BITS, BINS, SOUGHT, RadixKeys, padded_length

# The largest planes that are listed, by the bits of a key. Bytes are always counted.
_MAX_BISECTED_PIXELS = {16: 1 << 16, 32: 1 << 17, 64: 1 << 17}
_MAX_SORTED_PIXELS = {16: 1 << 12, 32: 1 << 14, 64: 1 << 14}

_BACKGROUND = 0.9  # a value that more than this share of the pixels have is a background
_COUNT_BYTES = 8


def count_valid(backend: Backend, source: Source) -> int:
    """Return the number of valid pixels, without fill values near the ends of their type."""
    floor = float(np.finfo(source.work_dtype).min) / 2
    totals = primitives.total_excess(backend, source, floor, source.pixels.ndim)
    return int(backend.download(totals)[0, 1].sum())


@dataclass(frozen=True)
class _Counts:
    """A histogram that is stored without its empty bins, since a scene may have many bands."""

    size: int
    bins: NDArray[np.int32]
    counts: NDArray[np.int64]

    @classmethod
    def of(cls, parts: NDArray[np.int64]) -> "_Counts":
        histogram = parts[0] if len(parts) == 1 else parts.sum(axis=0)
        bins = np.flatnonzero(histogram != 0).astype(np.int32)
        return cls(len(histogram), bins, histogram[bins])

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[np.int64]:
        parts = np.zeros((1, self.size), np.int64)
        parts[0][self.bins] = self.counts
        return parts

    def __add__(self, other: "_Counts") -> "_Counts":
        parts = np.asarray(self)
        parts[0][other.bins] += other.counts
        return _Counts.of(parts)


@dataclass(frozen=True)
class _Pixels:
    """The pixels that some windows hold of a plane."""

    pieces: tuple[NDArray[Any], ...]

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        return np.concatenate(self.pieces)

    def __add__(self, other: "_Pixels") -> "_Pixels":
        return _Pixels(self.pieces + other.pieces)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Distribution(BatchReduction):
    """A statistic of the pixels' values, for which they are counted or else listed."""

    keys: RadixKeys
    is_listed: bool = False

    def _listed_up_to(self, most: dict[int, int], pixels: int) -> Self:
        is_listed = pixels <= most.get(self.keys.bits, 0)
        return replace(self, is_listed=is_listed, passes=1 if is_listed else self.keys.digits)

    def _list(self, context: Context, ndim: int) -> Array:
        backend, source, shape = context.backend, context.source, context.source.pixels.shape
        lists = backend.empty(
            (math.prod(shape[:-ndim]), math.prod(shape[-ndim:])), source.work_dtype
        )
        primitives.copy(backend, source, Target(lists.reshape(shape)))
        return lists

    def partial(self, measured: NDArray[Any]) -> _Counts | _Pixels:
        return _Pixels((measured,)) if self.is_listed else _Counts.of(measured)

    @property
    def _shift(self) -> int:
        """The number of a key's bits that are left for later passes."""
        return BIN_BITS * (self.passes - 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Percentiles(_Distribution):
    """Two exact percentiles. Each pass of a radix selection finds 16 more bits of their pixels."""

    wanted: Pair
    """From 0 to 100."""

    def for_planes_of(self, pixels: int) -> Self:
        return self._listed_up_to(_MAX_BISECTED_PIXELS, pixels)

    def bytes_per_plane(self, pixels: int) -> int:
        if self.is_listed:
            return pixels * self.keys.work_dtype.itemsize
        return _COUNT_BYTES * (self.keys.bins() if self.keys.digits == 1 else SOUGHT * BINS)

    def measure(self, context: Context, ndim: int) -> Array:
        if self.is_listed:
            return self._list(context, ndim)
        return primitives.histogram(context.backend, context.source, ndim, self._shift, *self.known)

    def advance(self, backend: Backend, measured: Array) -> Self:
        shares = self.wanted[0] / 100, self.wanted[1] / 100
        if self.is_listed:
            found = primitives.select(backend, measured, shares)
        else:
            found = primitives.narrow(
                backend, measured, self.keys, self._shift, shares, *self.known
            )
        return replace(self, passes=self.passes - 1, known=(found,))

    @property
    def spans(self) -> Array:
        """After the last pass, what the primitive `select` returns."""
        return self.known[0]


@dataclass(frozen=True, kw_only=True, eq=False)
class Equaliser(_Distribution):
    """The table that flattens a histogram. Crowded bins are split before each further pass."""

    onto: Pair

    def for_planes_of(self, pixels: int) -> Self:
        return self._listed_up_to(_MAX_SORTED_PIXELS, pixels)

    def bytes_per_plane(self, pixels: int) -> int:
        itemsize = self.keys.work_dtype.itemsize
        if self.is_listed:
            return padded_length(pixels) * (_COUNT_BYTES + 4 * itemsize)
        return self.keys.bins(self.keys.digits - 1) * (_COUNT_BYTES + 2 * itemsize)

    def measure(self, context: Context, ndim: int) -> Array:
        if self.is_listed:
            return self._list(context, ndim)
        backend, source = context.backend, context.source
        return primitives.histogram(backend, source, ndim, self._shift, splits=self.known)

    def advance(self, backend: Backend, measured: Array) -> Self:
        known, counts = self.known, measured
        if self.is_listed:
            edges, counts = primitives.sort(backend, measured)
            known = (edges,)
        if self.passes > 1:
            found = primitives.split_crowded(backend, counts)
        else:
            dtype = self.keys.work_dtype
            found = primitives.equalising_table(backend, counts, self.onto, _BACKGROUND, dtype)
        return replace(self, passes=self.passes - 1, known=(*known, found))

    def look_up(self, backend: Backend, source: Source, target: Target, ndim: int) -> None:
        """Map the planes through their tables, after the last pass."""
        *bins, tables = self.known
        if self.is_listed:
            primitives.look_up(backend, source, target, ndim, tables, edges=bins[0])
        else:
            primitives.look_up(backend, source, target, ndim, tables, splits=bins)
