"""Tile shapes, and the layout of a tile's scratch."""

from collections.abc import Iterator
from dataclasses import dataclass

from ...core.memory import round_up

Shape = tuple[int, int]
Slot = tuple[int, int]
"""A plane's offset in bytes and its stride in values."""

_CACHE_LINE = 64


@dataclass(frozen=True, eq=False)
class TileLimits:
    """What a processor wants of tiles."""

    vector_bytes: int | None
    """None on a GPU, where a thread holds one value."""
    run_vectors: int
    run_height: int
    tiles: tuple[Shape, ...]
    """Tile shapes, best first."""
    strips: tuple[int, ...]
    """How many rows to fetch at a time, best first."""
    scratch_bytes: int

    @property
    def is_gpu(self) -> bool:
        return self.vector_bytes is None

    def fitted(self, tile: Shape, image: Shape, itemsize: int) -> Shape:
        """The tile, no larger than the image needs, in whole runs."""
        run_width = self.run_vectors * (self.vector_bytes or itemsize) // itemsize
        return (
            round_up(min(tile[0], image[0]), self.run_height),
            round_up(min(tile[1], image[1]), run_width),
        )

    def candidates(self, itemsize: int) -> Iterator[Shape]:
        return (self.fitted(tile, tile, itemsize) for tile in self.tiles)

    def stride(self, width: int, itemsize: int) -> int:
        """Odd, in banks or in cache lines, so that the rows of a column do not collide."""
        if self.is_gpu:
            return width | 1
        return (round_up(width * itemsize, _CACHE_LINE) | _CACHE_LINE) // itemsize


class Scratch:
    """Places planes one after another, and knows how much room they take."""

    def __init__(self, limits: TileLimits, itemsize: int) -> None:
        self._limits, self._itemsize = limits, itemsize
        self.size = 0

    def plane(self, height: int, width: int) -> Slot:
        return self.overlaid((height, width))[0]

    def overlaid(self, *shapes: Shape) -> list[Slot]:
        """Planes that are never needed together, and so share their memory."""
        offset = self.size
        strides = [self._limits.stride(width, self._itemsize) for _, width in shapes]
        values = max(height * stride for (height, _), stride in zip(shapes, strides, strict=True))
        self.size += values * self._itemsize
        return [(offset, stride) for stride in strides]

    @property
    def fits(self) -> bool:
        return self.size <= self._limits.scratch_bytes
