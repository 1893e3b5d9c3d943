"""Chooses the tile of a chain, and lays out its scratch."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from ...core.memory import round_up
from .tiles import Shape, Slot, TileLimits

_MAX_HANDOVER_BYTES = 1 << 18  # so that a few of them stay in a CPU's cache
_MULTIPLES_OF_A_TILE = (0.25, 0.5, 1, 2, 4)
_QUAD = 4  # a GPU writes this many pixels at once


class LinkShape(NamedTuple):
    """What a layout needs to know of one link."""

    tile: Shape
    scratch_bytes: int
    halo: Shape
    reach: Shape
    """How far its region extends beyond the chain's tile."""
    work_per_pixel: int


class Lifetime(NamedTuple):
    """The indices of the link that first writes a handover, and of the last that uses it."""

    first: int
    last: int


class ChainLayout(NamedTuple):
    tile: Shape
    scratch_bytes: int
    handovers: list[Slot]
    work_per_pixel: float
    """That of all links, with what they compute twice or in vain."""


@lru_cache(maxsize=256)
def lay_out_chain(
    limits: TileLimits,
    itemsize: int,
    image: Shape,
    links: tuple[LinkShape, ...],
    handovers: tuple[Lifetime, ...],
) -> ChainLayout | None:
    """Return the layout that takes the least work, or None if none has room."""
    rows, columns = (_Axis(limits, itemsize, links, axis, image[axis]) for axis in (0, 1))

    def work(tile: Shape) -> float:
        factors = zip(links, rows.overheads[tile[0]], columns.overheads[tile[1]], strict=True)
        return sum(link.work_per_pixel * down * across for link, down, across in factors)

    for tile in sorted(product(rows.overheads, columns.overheads), key=work):
        strides = [limits.stride(columns.room(it.first, tile[1]), itemsize) for it in handovers]
        sizes = [
            rows.room(it.first, tile[0]) * stride * itemsize
            for it, stride in zip(handovers, strides, strict=True)
        ]
        if max(sizes, default=0) > _MAX_HANDOVER_BYTES:
            continue
        offsets = _place(links, handovers, sizes)
        ends = *(link.scratch_bytes for link in links), *map(int.__add__, offsets, sizes)
        if max(ends) <= max(limits.scratch_bytes, limits.most_scratch_bytes):
            return ChainLayout(tile, max(ends), [*zip(offsets, strides, strict=True)], work(tile))
    return None


def _place(
    links: Sequence[LinkShape], handovers: Sequence[Lifetime], sizes: Sequence[int]
) -> list[int]:
    """Return each handover's offset. The links take turns in the same scratch, below them."""
    offsets: list[int] = []
    for life, size in zip(handovers, sizes, strict=True):
        offset = max(link.scratch_bytes for link in links[life.first : life.last + 1])
        for start, length, other in sorted(zip(offsets, sizes, handovers, strict=False)):
            meets = other.first <= life.last and life.first <= other.last
            if meets and start < offset + size and offset < start + length:
                offset = start + length
        offsets.append(offset)
    return offsets


class _Axis:
    """The lengths that a chain's tile may have along one axis, and what each costs the links."""

    def __init__(
        self, limits: TileLimits, itemsize: int, links: Sequence[LinkShape], axis: int, length: int
    ) -> None:
        self._is_gpu, self._axis, self._links, self._length = limits.is_gpu, axis, links, length
        self._run = limits.fitted((1, 1), (1, 1), itemsize)[axis]
        self.overheads = {
            side: [self._overhead(link, side) for link in links]
            for side in sorted(set(self._sides()), reverse=True)
        }
        """For each length of tile and each link, its work as a multiple of the least."""

    def room(self, index: int, side: int) -> int:
        """Return the length that a link writes."""
        return round_up(self._region(self._links[index], side), self._run)

    def _region(self, link: LinkShape, side: int) -> int:
        region = side + 2 * link.reach[self._axis]
        return region if self._is_gpu else min(region, self._length)

    def _sides(self) -> Iterator[int]:
        """Yield the lengths at which some link's region is a simple multiple of its own tile."""
        unit = _QUAD if self._is_gpu and self._axis else 1
        for link, multiple in product(self._links, _MULTIPLES_OF_A_TILE):
            region = round_up(math.ceil(link.tile[self._axis] * multiple), self._run)
            if (side := (region - 2 * link.reach[self._axis]) // unit * unit) > 0:
                yield min(side, round_up(self._length, unit))

    def _overhead(self, link: LinkShape, side: int) -> float:
        def cost(core: int) -> float:
            """Each of the link's tiles costs some of its halo, and a little for its start."""
            region = self._region(link, core)
            tiles = math.ceil(region / link.tile[self._axis])
            computed = round_up(region, self._run * (tiles if self._is_gpu else 1))
            return computed + tiles * (link.halo[self._axis] + self._run / 4)

        if self._is_gpu:  # the image's size must not matter, or each would compile its own chain
            return cost(side) / side
        whole, rest = divmod(self._length, side)
        return (whole * cost(side) + (cost(rest) if rest else 0)) / self._length
