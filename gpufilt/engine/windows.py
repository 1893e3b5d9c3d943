"""Windows: parts of an image that can be filtered as if they were the whole of it.

A window holds its core and enough around it. Where it ends inside the image, the border rule
invents wrong pixels, but their effect dies out within the halo. Where the image ends, so does the
window, and each step extends anew there just as it would on the whole image.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.optional import is_masked
from .operation import FULL_AXIS, Region


class Reach(NamedTuple):
    """What a result needs of the input along one axis."""

    halo: int = 0
    wraps: bool = False
    alignment: int = 1

    def then(self, other: "Reach") -> "Reach":
        wraps, alignment = self.wraps or other.wraps, math.lcm(self.alignment, other.alignment)
        # The far end of a window that wraps cannot be aligned too.
        halo = FULL_AXIS if wraps and alignment > 1 else min(self.halo + other.halo, FULL_AXIS)
        return Reach(halo, wraps, alignment)


class Span(NamedTuple):
    """A window along one axis."""

    core: slice
    parts: tuple[slice, ...]
    """What to read. Two parts, one at each end of the image, serve a border that wraps."""
    inner: slice
    """Where the core lies in what was read."""

    @classmethod
    def around(cls, core: slice, size: int, reach: Reach) -> "Span":
        start, stop = core.start - reach.halo, core.stop + reach.halo
        start, stop = start - start % reach.alignment, stop + -stop % reach.alignment
        parts = [slice(max(start, 0), min(stop, size))]
        if reach.wraps and stop - start >= size:
            parts = [slice(0, size)]
        elif reach.wraps and start < 0:
            parts.append(slice(size + start, size))
        elif reach.wraps and stop > size:
            parts.insert(0, slice(0, stop - size))
        before = sum(length(slice(part.start, min(part.stop, core.start))) for part in parts)
        return cls(core, tuple(parts), slice(before, before + length(core)))

    @property
    def size(self) -> int:
        return sum(map(length, self.parts))

    def indices(self) -> list[int]:
        return [index for part in self.parts for index in range(part.start, part.stop)]


class Window(NamedTuple):
    spans: tuple[Span, ...]

    @classmethod
    def around(cls, core: Region, shape: Sequence[int], reach: Sequence[Reach]) -> "Window":
        return cls(tuple(itertools.starmap(Span.around, zip(core, shape, reach, strict=True))))

    @property
    def core(self) -> Region:
        return tuple(span.core for span in self.spans)

    @property
    def inner(self) -> Region:
        return tuple(span.inner for span in self.spans)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.size for span in self.spans)

    def read(self, image: Any) -> Any:
        """The window's part of anything that can be sliced. An axis of length 1 is broadcast."""
        one = Span(slice(0, 1), (slice(0, 1),), slice(0, 1))
        sizes = zip(self.spans, image.shape, strict=True)
        return Window(tuple(one if n == 1 else span for span, n in sizes)).assemble(
            image.__getitem__
        )

    def assemble(self, read: Callable[[Region], Any], chosen: Region = ()) -> Any:
        """The window's pixels, given a way to read any rectangle of the image."""
        axis = len(chosen)
        if axis == len(self.spans):
            return read(chosen)
        pieces = [self.assemble(read, (*chosen, part)) for part in self.spans[axis].parts]
        join = np.ma.concatenate if is_masked(pieces[0]) else np.concatenate
        return pieces[0] if len(pieces) == 1 else join(pieces, axis=axis)


def length(part: slice) -> int:
    return int(max(part.stop - part.start, 0))


def everything(shape: Sequence[int]) -> Region:
    return tuple(slice(0, size) for size in shape)


def halves(core: Region, reach: Sequence[Reach], min_halos: float) -> list[Region]:
    """The cut that adds the least halo. None is made that leaves fewer than so many halos."""
    sizes = list(map(length, core))
    axes = [a for a, size in enumerate(sizes) if size // 2 >= max(1, min_halos * reach[a].halo)]
    if not axes:
        return []
    axis = min(axes, key=lambda axis: reach[axis].halo / sizes[axis])
    middle = core[axis].start + sizes[axis] // 2
    parts = slice(core[axis].start, middle), slice(middle, core[axis].stop)
    return [(*core[:axis], part, *core[axis + 1 :]) for part in parts]


def pieces(core: Region, reach: Sequence[Reach], max_pixels: int) -> Iterator[Region]:
    """Parts of up to so many pixels, unless their halos would be a large share of them."""
    cut = halves(core, reach, 16) if math.prod(map(length, core)) > max_pixels else []
    if not cut:
        yield core
    for half in cut:
        yield from pieces(half, reach, max_pixels)
