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
"""Top, bottom, left, right."""


class ChunkCache:
    """The chunks of one panel. Each is asked for by its first window, and dropped by its last."""

    def __init__(
        self,
        raster: Raster,
        panel: Span,
        windows: Iterable[Window],
        decode: Callable[[Raster, slice, slice], Future[Any]],
    ) -> None:
        self._raster, self._panel, self._decode = raster, panel, decode
        self._chunk = InputBlocking.of(raster).chunk
        self._uses = Counter(bounds for window in windows for bounds in self._under(window))
        self._decoded: dict[Bounds, Future[Any]] = {}

    def take(self, window: Window) -> "ChunkView":
        """Start to decode what the window still lacks."""
        chunks = {}
        for bounds in self._under(window):
            if bounds not in self._decoded:
                rows, columns = slice(*bounds[:2]), slice(*bounds[2:])
                self._decoded[bounds] = self._decode(self._raster, rows, columns)
            self._uses[bounds] -= 1
            chunks[bounds] = (
                self._decoded[bounds] if self._uses[bounds] else self._decoded.pop(bounds)
            )
        return ChunkView(self._raster, chunks)

    def _under(self, window: Window) -> list[Bounds]:
        _, rows, columns = window.spans
        everywhere = [slice(0, self._raster.shape[1])]
        return [
            (*vertical, *horizontal)
            for vertical in _cells(rows.parts, self._chunk[0], everywhere)
            for horizontal in _cells(columns.parts, self._chunk[1], self._panel.parts)
        ]


def _cells(parts: Iterable[slice], step: int, limits: Iterable[slice]) -> list[tuple[int, int]]:
    """The cells of a grid that the parts touch, cut off at the limits."""
    cells = {
        (max(start, limit.start), min(start + step, limit.stop))
        for part in parts
        for limit in limits
        if limit.start <= part.start < limit.stop
        for start in range(part.start - part.start % step, part.stop, step)
    }
    return sorted(cells)


class ChunkView:
    """Can be sliced like the whole raster, wherever it has chunks. Slicing waits for them."""

    def __init__(
        self, raster: Raster, chunks: dict[Bounds, Future[Any]], masks_nodata: bool = False
    ) -> None:
        self.shape = raster.shape
        self._raster, self._chunks, self._masks_nodata = raster, chunks, masks_nodata

    def masking_nodata(self) -> "ChunkView":
        return ChunkView(self._raster, self._chunks, masks_nodata=True)

    def wait(self) -> None:
        for chunk in self._chunks.values():
            chunk.result()

    def __getitem__(self, region: Region) -> Any:
        pixels = self._joined(*region[1:])
        return self._raster.with_nodata_masked(pixels) if self._masks_nodata else pixels

    def _joined(self, rows: slice, columns: slice) -> Any:
        shape = (self.shape[0], length(rows), length(columns))
        joined: Any = None
        for (top, bottom, left, right), chunk in self._chunks.items():
            y = slice(max(top, rows.start), min(bottom, rows.stop))
            x = slice(max(left, columns.start), min(right, columns.stop))
            if not length(y) or not length(x):
                continue
            part = chunk.result()[:, shifted(y, top), shifted(x, left)]
            if part.shape == shape:
                return part
            if joined is None:
                joined = np.empty(shape, part.dtype)
                if self._raster.is_masked:
                    joined = np.ma.MaskedArray(joined, np.empty(shape, bool))
            joined[:, shifted(y, rows.start), shifted(x, columns.start)] = part
        return joined


def shifted(part: slice, origin: int) -> slice:
    return slice(part.start - origin, part.stop - origin)
