"""Builds the overviews of a result from its parts, in whatever order these come.

Each level is made from the one before it, as GDAL does. Where a side is odd, a pixel of the next
level reaches into three pixels. So a part comes with a *margin*: one more row or column.
"""

import itertools
import math
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends.base import Backend
from ..core.dtypes import resolve_types
from ..core.image import Array, Border, Number, Source, Target
from ..engine.windows import length
from ..io.profile import OutputBlock, OutputProfile
from ..io.reader import Shape
from .blocks.primitives import halve
from .chunks import shift

_MISSING_BEYOND = Border("constant", math.nan)


class Part(NamedTuple):
    """A rectangle of one level, where 0 is the full image. `block` may also hold a margin."""

    level: int
    rows: slice
    columns: slice
    block: OutputBlock


def margin_of(sizes: Sequence[Shape], level: int) -> Shape:
    """Return how many rows and columns beyond a part of this level it takes to halve the part."""
    height, width = sizes[level]
    return (height % 2, width % 2) if level + 1 < len(sizes) else (0, 0)


def with_margin(span: slice, margin: int, size: int) -> slice:
    return slice(span.start, min(span.stop + margin, size))


def halved(backend: Backend, part: Part, size: Shape, profile: OutputProfile) -> Part | None:
    """Return what a part of a level of this size gives to the next level, if anything."""
    rows, columns = map(_halved_span, (part.rows, part.columns), size)
    if not length(rows) or not length(columns):
        return None
    shape = length(rows), length(columns)
    block = profile.allocate_block(*shape, allocator=backend)
    if profile.can_be_averaged:
        for source, target in _images_to_average(part.block, block, profile):
            halve(backend, source, target, (rows.start, columns.start), size)
    else:
        for (y, from_y), (x, from_x) in itertools.product(*map(_picks, (rows, columns), size)):
            block.part(y, x).assign(part.block.part(from_y, from_x))
    return Part(part.level + 1, rows, columns, block)


def _halved_span(span: slice, size: int) -> slice:
    return slice(span.start // 2, span.stop // 2 if size > 1 else 1)


def _images_to_average(
    block: OutputBlock, into: OutputBlock, profile: OutputProfile
) -> Iterator[tuple[Source, Target]]:
    """Yield the bands, the alpha band and the mask, each with what marks its missing pixels."""

    def pair(old: Array, new: Array, nodata: Number | None, mask: Array) -> tuple[Source, Target]:
        types = resolve_types(old.dtype, nodata, old.dtype, nodata)
        source = Source(old, types.work_dtype, _MISSING_BEYOND, types.missing, mask)
        return source, Target(new, types.result_nodata)

    bands, missing = slice(profile.bands - profile.has_alpha), None
    if profile.nodata is None and profile.needs_nodata_mask:
        coverage = block.pixels[-1] if block.valid is None else block.valid
        missing = np.broadcast_to(coverage == 0, block.pixels[bands].shape)
    yield pair(block.pixels[bands], into.pixels[bands], profile.types.result_nodata, missing)
    if profile.has_alpha:
        yield pair(block.pixels[-1], into.pixels[-1], 0, None)
    if block.valid is not None and into.valid is not None:
        yield pair(block.valid.view(np.uint8), into.valid.view(np.uint8), 0, None)


def _picks(span: slice, size: int) -> list[tuple[slice, slice]]:
    """Return slices of a span of an overview, each with the slice of pixels that it picks.

    As in GDAL, pixel i picks the one that begins nearest to where it begins. That is pixel 2i, but
    2i + 1 in the second half of an odd side.
    """
    count = length(span)
    second_half = math.ceil(size // 2 / 2) if size % 2 and size > 1 else size
    split = min(max(second_half - span.start, 0), count)
    return [
        (slice(0, split), slice(0, 2 * split, 2)),
        (slice(split, count), slice(2 * split + 1, 2 * count, 2)),
    ]


class _Shelved(NamedTuple):
    """A piece of a file block, and the offsets of its arrays on the shelf."""

    rows: slice
    columns: slice
    offsets: list[int]


class Assembler:
    """Gathers the pieces of the overviews into whole file blocks. Any thread may add some.

    Pieces that wait for their neighbours take up to `memory` bytes, and then move to a nameless
    file in `folder`.
    """

    def __init__(
        self,
        profile: OutputProfile,
        sizes: Sequence[Shape],
        block_shape: Shape,
        memory: int,
        folder: Path,
    ) -> None:
        self._profile, self._sizes, self._block_shape = profile, sizes, block_shape
        self._shelf = _Shelf(memory, folder)
        self._waiting: dict[tuple[int, int, int], list[_Shelved]] = defaultdict(list)
        self._lock = threading.Lock()

    def add(self, piece: Part) -> Iterator[Part]:
        """Take a piece, and yield the file blocks that it completes, with their margins."""
        level, margins = piece.level, margin_of(self._sizes, piece.level)
        axes = (piece.rows, piece.columns), self._block_shape, margins, self._sizes[level]
        if all(map(_needs_no_neighbour, *axes)):
            yield piece
            return
        for vertical, horizontal in itertools.product(*map(_blocks_along, *axes)):
            (rows, all_rows, y), (columns, all_columns, x) = vertical, horizontal
            own = piece.block.part(shift(y, piece.rows.start), shift(x, piece.columns.start))
            key, lacking = (level, rows.start, columns.start), _area(all_rows, all_columns)
            with self._lock:
                lacking -= _area(y, x) + sum(
                    _area(it.rows, it.columns) for it in self._waiting[key]
                )
                if lacking:
                    offsets = [self._shelf.put(array) for array in own.arrays]
                    self._waiting[key].append(_Shelved(y, x, offsets))
                    continue
                others = [(it.rows, it.columns, self._take(it)) for it in self._waiting.pop(key)]
            whole = self._join(all_rows, all_columns, [(y, x, own), *others]) if others else own
            yield Part(level, rows, columns, whole)

    def close(self) -> None:
        self._shelf.close()

    def _take(self, shelved: _Shelved) -> OutputBlock:
        block = self._profile.allocate_block(length(shelved.rows), length(shelved.columns))
        for offset, array in zip(shelved.offsets, block.arrays, strict=True):
            self._shelf.take(offset, array)
        return block

    def _join(
        self, rows: slice, columns: slice, pieces: list[tuple[slice, slice, OutputBlock]]
    ) -> OutputBlock:
        whole = self._profile.allocate_block(length(rows), length(columns))
        for y, x, block in pieces:
            whole.part(shift(y, rows.start), shift(x, columns.start)).assign(block)
        return whole


def _needs_no_neighbour(span: slice, side: int, margin: int, size: int) -> bool:
    """Return whether a span consists of whole blocks, and no block needs pixels across its ends."""
    return all(
        end in (0, size) or (end % side == 0 and not margin) for end in (span.start, span.stop)
    )


def _blocks_along(
    span: slice, side: int, margin: int, size: int
) -> list[tuple[slice, slice, slice]]:
    """For each block that needs some of a span, return it, it with its margin, and that need."""
    found = []
    for start in range(max(span.start - margin, 0) // side * side, span.stop, side):
        block = slice(start, min(start + side, size))
        grown = with_margin(block, margin, size)
        found.append((block, grown, slice(max(start, span.start), min(grown.stop, span.stop))))
    return found


def _area(rows: slice, columns: slice) -> int:
    return length(rows) * length(columns)


class _Shelf:
    """Keeps arrays for a while. The room of one that was taken goes to the next of its size."""

    def __init__(self, memory: int, folder: Path) -> None:
        self._file = tempfile.SpooledTemporaryFile(max(memory, 1), dir=str(folder))  # noqa: SIM115
        self._free: dict[int, list[int]] = defaultdict(list)
        self._end = 0

    def put(self, array: NDArray[Any]) -> int:
        if free := self._free[array.nbytes]:
            offset = free.pop()
        else:
            offset, self._end = self._end, self._end + array.nbytes
        self._file.seek(offset)
        self._file.write(np.ascontiguousarray(array).data)
        return offset

    def take(self, offset: int, into: NDArray[Any]) -> None:
        self._file.seek(offset)
        self._file.readinto(into.data)
        self._free[into.nbytes].append(offset)

    def close(self) -> None:
        with suppress(OSError):  # what it could not flush is no longer needed
            self._file.close()
