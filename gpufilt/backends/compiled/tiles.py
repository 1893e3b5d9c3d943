"""Tile shapes, and the layout of a tile's scratch."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.memory import round_up
from . import sources

Shape = tuple[int, int]
Slot = tuple[int, int]
"""A plane's offset in bytes and its stride in values."""

LEAST_GPU_SCRATCH_BYTES = 32_000
"""This leaves room for half of a multiprocessor's threads on every GPU from sm_75 on."""

_CACHE_LINE = 64
_MAX_WORK_PER_TILE = 1 << 31  # multiplications


@dataclass(frozen=True, eq=False)
class TileLimits:
    """The shapes and sizes of tiles that suit one processor."""

    vector_bytes: int | None
    """The size of a CPU's vectors. It is None on a GPU, where a thread holds one value."""
    run_vectors: int
    run_height: int
    tiles: tuple[Shape, ...]
    """Tile shapes, best first."""
    strips: tuple[int, ...]
    """How many rows to fetch at a time, best first."""
    scratch_bytes: int
    most_scratch_bytes: int = 0
    """What a GPU can give a kernel whose halo makes a large tile worth a loss of occupancy."""
    specialised_from: float = math.inf
    """The number of pixels from which a launch gets an instance of its own."""

    @property
    def is_gpu(self) -> bool:
        return self.vector_bytes is None

    def specialises(self, shape: Sequence[int]) -> bool:
        """Return whether a launch over an image of this shape gets a specialised instance."""
        return math.prod(shape) >= self.specialised_from

    def chains(self, shape: Sequence[int]) -> bool:
        """Return whether launches over such an image may be joined. A GPU must compile for it."""
        return not self.is_gpu or self.specialises(shape)

    @cached_property
    def for_links(self) -> "TileLimits":
        """The limits of a chain's links, which on a GPU must leave room for the handovers."""
        if not self.is_gpu:
            return self
        return replace(self, most_scratch_bytes=self.scratch_bytes)

    @cached_property
    def for_general(self) -> "TileLimits":
        """The limits of a GPU's general instance, whose small image is better cut up finely."""
        return replace(self, scratch_bytes=LEAST_GPU_SCRATCH_BYTES) if self.is_gpu else self

    def fitted(self, tile: Shape, image: Shape, itemsize: int) -> Shape:
        """Shrink a tile to the image, and round it up to whole runs."""
        run_width = self.run_vectors * (self.vector_bytes or itemsize) // itemsize
        return (
            round_up(min(tile[0], image[0]), self.run_height),
            round_up(min(tile[1], image[1]), run_width),
        )

    def interruptible(self, tile: Shape, work_per_pixel: int, itemsize: int) -> Shape:
        """Shrink a CPU's tile until it takes less than a second, since Ctrl-C waits for it."""
        pixels = _MAX_WORK_PER_TILE // max(work_per_pixel, 1)
        if self.is_gpu or tile[0] * tile[1] <= pixels:
            return tile
        height = max(pixels // tile[1], self.run_height)
        height, width = self.fitted(tile, (height, max(pixels // height, 1)), itemsize)
        return min(height, tile[0]), min(width, tile[1])

    def candidates(self, itemsize: int) -> Iterator[Shape]:
        return (self.fitted(tile, tile, itemsize) for tile in self.tiles)

    def stride(self, width: int, itemsize: int) -> int:
        """Return a row's stride in values: odd in banks or cache lines, to avoid collisions."""
        if self.is_gpu:
            return width | 1
        return (round_up(width * itemsize, _CACHE_LINE) | _CACHE_LINE) // itemsize


def rounded_taps(count: int) -> int:
    """Return the length to which a specialised launch pads a list of taps; see gpu/slide.cuh.

    The length is a constant of the instance, so rounding it lets most new masks compile nothing.
    The shortest lists are few, and stay as they are.
    """
    step, radius = sources.constant("runtime/gpu/slide.cuh", "RADIUS_STEP"), count // 2
    return count if radius <= step // 2 else 2 * round_up(radius, step) + 1


def padded_taps(taps: NDArray[np.float64]) -> NDArray[np.float64]:
    """Pad a list of taps with zeros to its rounded length, about the same centre."""
    count = rounded_taps(len(taps))
    before = count // 2 - len(taps) // 2
    return np.pad(taps, (before, count - len(taps) - before))


class TileLayout(NamedTuple):
    """The shape of a launch's tiles, and what lies where in their scratch."""

    tile: Shape
    scratch_bytes: int
    slots: Mapping[str, Any]
    """Values for the kernel's arguments, each under its path, such as "linear.sum"."""


class Scratch:
    """Places planes one after another, and knows how much room they take."""

    def __init__(self, limits: TileLimits, itemsize: int) -> None:
        self._limits, self._itemsize = limits, itemsize
        self.size = 0

    def plane(self, height: int, width: int) -> Slot:
        return self.overlaid((height, width))[0]

    def overlaid(self, *shapes: Shape) -> list[Slot]:
        """Place planes that are never needed together in the same memory."""
        offset = self.size
        strides = [self._limits.stride(width, self._itemsize) for _, width in shapes]
        values = max(height * stride for (height, _), stride in zip(shapes, strides, strict=True))
        self.size += values * self._itemsize
        return [(offset, stride) for stride in strides]

    @property
    def fits(self) -> bool:
        return self.size <= self._limits.scratch_bytes


class TilePlanes(Scratch):
    """Scratch for one shape of tile, whose planes are given by their halos.

    A halo along x is the same as along y unless it is given. On a CPU each row has a vector to
    spare, because a stage ends a row with a whole vector wherever the row began.
    """

    def __init__(self, limits: TileLimits, itemsize: int, tile: Shape) -> None:
        super().__init__(limits, itemsize)
        self.tile = tile
        self._spare = (limits.vector_bytes or 0) // itemsize

    def shape(self, halo_y: int = 0, halo_x: int | None = None) -> Shape:
        halo_x = halo_y if halo_x is None else halo_x
        return self.tile[0] + 2 * halo_y, self.tile[1] + 2 * halo_x + self._spare

    def around(self, halo_y: int = 0, halo_x: int | None = None) -> Slot:
        return self.plane(*self.shape(halo_y, halo_x))

    def several(self, count: int, halo_y: int = 0, halo_x: int | None = None) -> tuple[Slot, ...]:
        return tuple(self.around(halo_y, halo_x) for _ in range(count))

    def layout(self, **slots: Any) -> TileLayout:
        return TileLayout(self.tile, self.size, slots)


def first_fitting(limits: TileLimits, layouts: Iterable[TileLayout]) -> TileLayout | None:
    """Return the first layout whose scratch the processor has room for, or None."""
    return next((it for it in layouts if it.scratch_bytes <= limits.scratch_bytes), None)


def best_layout(
    limits: TileLimits, itemsize: int, image: Shape, lay_out: Callable[[Shape], TileLayout]
) -> TileLayout:
    """Lay out the best tile that has room, as the smallest must, and shrink it to the image."""
    best = first_fitting(limits, map(lay_out, limits.candidates(itemsize)))
    assert best is not None
    return lay_out(limits.fitted(best.tile, image, itemsize))


@lru_cache(maxsize=256)
def plain_layout(
    limits: TileLimits, itemsize: int, image: Shape, names: tuple[str, ...]
) -> TileLayout:
    """Lay out a plane without a halo for each name, on the best tile that has room for them."""

    def lay_out(tile: Shape) -> TileLayout:
        scratch = Scratch(limits, itemsize)
        slots = {name: scratch.plane(*tile) for name in names}
        return TileLayout(tile, scratch.size, slots)

    return best_layout(limits, itemsize, image, lay_out)
