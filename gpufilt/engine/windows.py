"""Windows: parts of an image that can be filtered as if they were the whole of it.

A window holds its core, whose results are kept, and a halo around it. Where a window ends inside
the image, the border rule invents wrong pixels, but their effect dies out within the halo. Where
the image ends, so does the window, and each step applies its border rule there just as it would on
the whole image.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.optional import carry_fill_value, is_masked
from .operation import FULL_AXIS, Region


class Reach(NamedTuple):
    """The input that a result depends on along one axis.

    It extends `halo` pixels to each side, and around the image's ends if it `wraps`. A window must
    start at a multiple of `alignment`.
    """

    halo: int = 0
    wraps: bool = False
    alignment: int = 1

    def then(self, other: "Reach") -> "Reach":
        """Return the reach of this step followed by `other`."""
        wraps, alignment = self.wraps or other.wraps, math.lcm(self.alignment, other.alignment)
        # The far end of a window that wraps cannot be aligned too.
        halo = FULL_AXIS if wraps and alignment > 1 else min(self.halo + other.halo, FULL_AXIS)
        return Reach(halo, wraps, alignment)


class Span(NamedTuple):
    """The extent of a window along one axis."""

    core: slice
    """The position of the core within the image."""
    parts: tuple[slice, ...]
    """The slices of the image to read. A border that wraps may need one at each end."""
    inner: slice
    """The position of the core within the window."""
    image_size: int
    """The length of the whole axis."""

    @classmethod
    def around(cls, core: slice, size: int, reach: Reach) -> "Span":
        """Return the span that `core` needs along an axis of `size` pixels."""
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
        return cls(core, tuple(parts), slice(before, before + length(core)), size)

    @classmethod
    def of_one(cls) -> "Span":
        """Return the span of an axis of length 1."""
        return cls(slice(0, 1), (slice(0, 1),), slice(0, 1), 1)

    @property
    def size(self) -> int:
        return sum(map(length, self.parts))

    def indices(self) -> list[int]:
        """Return the index in the image of each pixel that is read."""
        return [index for part in self.parts for index in range(part.start, part.stop)]

    def in_image(self, pixels: Sequence[int]) -> Sequence[int]:
        """Return the index in the image of some of the window's pixels."""
        if len(self.parts) == 1 and isinstance(pixels, range):
            start = self.parts[0].start
            return range(pixels.start + start, pixels.stop + start)
        indices = self.indices()
        return [indices[pixel] for pixel in pixels]


class Window(NamedTuple):
    """A window, as one span for each axis of the image."""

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
        """Slice the window out of an array. An axis of length 1 is left to broadcast."""
        return self.broadcasting(image.shape).assemble(image.__getitem__)

    def broadcasting(self, shape: Sequence[int]) -> "Window":
        """Return the window in an array that has length 1 along some of the image's axes."""
        sizes = zip(self.spans, shape, strict=True)
        return Window(tuple(Span.of_one() if size == 1 else span for span, size in sizes))

    def assemble(self, read: Callable[[Region], Any], chosen: Region = ()) -> Any:
        """Return the window's pixels, given a function that reads any rectangle of the image."""
        axis = len(chosen)
        if axis == len(self.spans):
            return read(chosen)
        pieces = [self.assemble(read, (*chosen, part)) for part in self.spans[axis].parts]
        return join(pieces, axis)


def join(arrays: Sequence[Any], axis: int) -> Any:
    """Concatenate arrays, with their masks and their fill value if they have any."""
    if len(arrays) == 1:
        return arrays[0]
    masked = next(filter(is_masked, arrays), None)
    if masked is None:
        return np.concatenate(arrays, axis)
    joined = np.ma.concatenate(arrays, axis)  # type: ignore[no-untyped-call]
    carry_fill_value(masked, joined)
    return joined


def length(part: slice) -> int:
    return int(max(part.stop - part.start, 0))


def everything(shape: Sequence[int]) -> Region:
    """Return the region that covers an image of this shape."""
    return tuple(slice(0, size) for size in shape)


def halves(
    core: Region, reach: Sequence[Reach], min_halos: float, blocks: Sequence[int] | None = None
) -> list[Region]:
    """Split `core` in two along the axis that adds the least overlap, between `blocks` if given.

    Return [] if along every axis a half would be narrower than `min_halos` halos.
    """
    sizes = list(map(length, core))
    units = blocks or [1] * len(sizes)
    firsts = list(map(_first_half, sizes, units))
    axes = [a for a, first in enumerate(firsts) if first >= max(1, min_halos * reach[a].halo)]
    if not axes:
        return []
    axis = min(axes, key=lambda axis: reach[axis].halo / sizes[axis])
    return halves_along(core, axis, units[axis])


def halves_along(core: Region, axis: int, block: int) -> list[Region]:
    """Split `core` between two blocks along an axis, or return [] if it has only one."""
    start, stop = core[axis].start, core[axis].stop
    middle = start + _first_half(stop - start, block)
    parts = (slice(start, middle), slice(middle, stop)) if middle > start else ()
    return [(*core[:axis], part, *core[axis + 1 :]) for part in parts]


def _first_half(size: int, block: int) -> int:
    return math.ceil(size / block) // 2 * block


def pieces(
    core: Region,
    reach: Sequence[Reach],
    max_pixels: int,
    blocks: Sequence[int] | None = None,
    min_halos: float = 16,
) -> Iterator[Region]:
    """Split `core` into parts of at most `max_pixels`, but cut none narrower than `min_halos`."""
    is_large = math.prod(map(length, core)) > max_pixels
    cut = halves(core, reach, min_halos, blocks) if is_large else []
    if not cut:
        yield core
    for half in cut:
        yield from pieces(half, reach, max_pixels, blocks, min_halos)
