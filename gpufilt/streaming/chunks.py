"""Decodes each block of a raster once, however many windows overlap it."""

from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

import numpy as np

from ..engine.operation import Region
from ..engine.windows import Span, Window, length
from ..io.reader import Raster
from .plan import InputBlocking

Bounds = tuple[int, int, int, int]
"""The top, bottom, left and right of a chunk, in pixels. Bottom and right are exclusive."""
Decode = Callable[[Raster, slice, slice], Future[Any]]
"""Starts to read some rows and columns."""


class ChunkCache:
    """The decoded chunks of one raster in one column strip.

    A chunk is decoded when the first of `windows` needs it, and leaves the cache with the last.
    """

    def __init__(
        self,
        raster: Raster,
        strip: Span,
        windows: Iterable[Window],
        decode: Decode,
    ) -> None:
        self._raster, self._strip, self._decode = raster, strip, decode
        self._chunk = InputBlocking.of(raster).chunk
        self._uses = Counter(bounds for window in windows for bounds in self._chunks_under(window))
        self._decoded: dict[Bounds, Future[Any]] = {}

    def take(self, window: Window) -> "ChunkView":
        """Return a view of the chunks under a window, and start to decode those that are new."""
        chunks = {}
        for bounds in self._chunks_under(window):
            if bounds not in self._decoded:
                rows, columns = slice(*bounds[:2]), slice(*bounds[2:])
                self._decoded[bounds] = self._decode(self._raster, rows, columns)
            self._uses[bounds] -= 1
            chunks[bounds] = (
                self._decoded[bounds] if self._uses[bounds] else self._decoded.pop(bounds)
            )
        return ChunkView(self._raster, chunks)

    def _chunks_under(self, window: Window) -> list[Bounds]:
        _, rows, columns = window.spans
        everywhere = [slice(0, self._raster.shape[1])]
        return [
            (*vertical, *horizontal)
            for vertical in _grid_cells(rows.parts, self._chunk[0], everywhere)
            for horizontal in _grid_cells(columns.parts, self._chunk[1], self._strip.parts)
        ]


def _grid_cells(
    parts: Iterable[slice], step: int, limits: Iterable[slice]
) -> list[tuple[int, int]]:
    """Return (start, stop) of each cell of size `step` that a part touches, cut to the limits."""
    cells = {
        (max(start, limit.start), min(start + step, limit.stop))
        for part in parts
        for limit in limits
        if limit.start <= part.start < limit.stop
        for start in range(part.start - part.start % step, part.stop, step)
    }
    return sorted(cells)


class ChunkView:
    """Some chunks of a raster, which can be sliced in the coordinates of the whole raster.

    A slice must lie within the chunks, and waits until they are decoded.
    """

    def __init__(
        self, raster: Raster, chunks: dict[Bounds, Future[Any]], masks_nodata: bool = False
    ) -> None:
        self.shape = raster.shape
        self._raster, self._chunks, self._masks_nodata = raster, chunks, masks_nodata

    def with_nodata_masked(self) -> "ChunkView":
        """Return a view whose slices also mask the pixels that equal the raster's nodata value."""
        return ChunkView(self._raster, self._chunks, masks_nodata=True)

    def wait(self) -> None:
        """Wait until all the chunks are decoded."""
        for chunk in self._chunks.values():
            chunk.result()

    def __getitem__(self, region: Region) -> Any:
        pixels = self._join(*region[1:])
        return self._raster.mask_nodata(pixels) if self._masks_nodata else pixels

    def _join(self, rows: slice, columns: slice) -> Any:
        """Return a rectangle in all bands. It is copied only if it spans several chunks."""
        shape = (self.shape[0], length(rows), length(columns))
        joined: Any = None
        for (top, bottom, left, right), chunk in self._chunks.items():
            y = slice(max(top, rows.start), min(bottom, rows.stop))
            x = slice(max(left, columns.start), min(right, columns.stop))
            if not length(y) or not length(x):
                continue
            part = chunk.result()[:, shift(y, top), shift(x, left)]
            if part.shape == shape:
                return part
            if joined is None:
                joined = np.empty(shape, part.dtype)
                if self._raster.is_masked:
                    joined = np.ma.MaskedArray(joined, np.empty(shape, bool))
            joined[:, shift(y, rows.start), shift(x, columns.start)] = part
        return joined


class UncachedView(ChunkView):
    """A raster that decodes each slice when it is asked for, and keeps nothing."""

    def __init__(self, raster: Raster, decode: Decode, masks_nodata: bool = False) -> None:
        super().__init__(raster, {}, masks_nodata)
        self._decode = decode

    def with_nodata_masked(self) -> "UncachedView":
        return UncachedView(self._raster, self._decode, masks_nodata=True)

    def _join(self, rows: slice, columns: slice) -> Any:
        return self._decode(self._raster, rows, columns).result()


def shift(part: slice, origin: int) -> slice:
    """Return the slice in coordinates that start at `origin`."""
    return slice(part.start - origin, part.stop - origin)
