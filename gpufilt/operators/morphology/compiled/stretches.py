"""The tiles of the kernels that are built on kernels/morphology/stretches.cuh."""

import math
from dataclasses import dataclass
from functools import lru_cache

from ....backends.compiled.tiles import Scratch, Shape, TileLayout, TileLimits, first_fitting

# An overhead is the number of pixels fetched for each pixel of the result. All overheads up to the
# first limit are equally good. Above the second, it is less work to take the window in parts.
_SMALL_OVERHEAD = 1.4
_LARGE_OVERHEAD = 4.0


@dataclass(frozen=True, eq=False)
class Tiling:
    """The tiles that a kernel may have, best first. It alternates between two planes."""

    cpu_tiles: tuple[Shape, ...]
    gpu_tiles: tuple[Shape, ...]
    has_result: bool = False
    """Whether the result needs a third plane."""


@lru_cache(maxsize=256)
def best_layout(
    tiling: Tiling, limits: TileLimits, itemsize: int, sides: Shape
) -> TileLayout | None:
    """Return the layout of the least overhead that fits, or None if the window is too large."""

    def overhead(tile: Shape) -> float:
        ratios = (1 + (side - 1) / length for side, length in zip(sides, tile, strict=True))
        return max(math.prod(ratios), _SMALL_OVERHEAD)

    shapes = tiling.gpu_tiles if limits.is_gpu else tiling.cpu_tiles
    tiles = sorted((limits.fitted(tile, tile, itemsize) for tile in shapes), key=overhead)
    cheap = (tile for tile in tiles if overhead(tile) <= _LARGE_OVERHEAD)
    return first_fitting(limits, (_lay_out(tiling, limits, itemsize, it, sides) for it in cheap))


@lru_cache(maxsize=256)
def fitted_layout(
    tiling: Tiling, limits: TileLimits, itemsize: int, sides: Shape, image: Shape
) -> TileLayout:
    """Return the best layout, which there must be, shrunk to the image."""
    best = best_layout(tiling, limits, itemsize, sides)
    assert best is not None
    tiles = [limits.fitted(best.tile, image, itemsize)]
    if limits.is_gpu:  # across a few bands, a wider tile keeps the block's threads busy
        height = tiles[0][0]
        tiles.insert(0, limits.fitted((height, math.prod(best.tile) // height), image, itemsize))
    return (
        first_fitting(limits, (_lay_out(tiling, limits, itemsize, it, sides) for it in tiles))
        or best
    )


def _lay_out(
    tiling: Tiling, limits: TileLimits, itemsize: int, tile: Shape, sides: Shape
) -> TileLayout:
    """Each row has a vector to spare, because the stages' widths are not whole vectors."""
    scratch, spare = Scratch(limits, itemsize), (limits.vector_bytes or 0) // itemsize
    shape = tile[0] + sides[0] - 1, tile[1] + sides[1] - 1 + spare
    slots = {"around.slot": scratch.plane(*shape), "spare": scratch.plane(*shape)}
    if tiling.has_result:
        slots["result"] = scratch.plane(*tile)
    return TileLayout(tile, scratch.size, slots)
