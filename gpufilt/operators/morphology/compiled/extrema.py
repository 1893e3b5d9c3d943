"""Launches kernels/morphology/extremum.cu: once if a box's halo is modest, and else for one axis at a time."""

import math
from collections.abc import Iterator
from functools import lru_cache

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.neighbourhood import Arrangement, NeighbourhoodLaunch, arranged
from ....backends.compiled.tiles import Scratch, Shape, Slot, TileLimits
from ....core.footprints import Footprint
from ....core.image import Source, Target
from ..primitives import copies_integers

# Pixels fetched for each one of the result. Up to the first is as good as it gets; beyond the
# second, one launch for each axis does less work.
_SMALL_OVERHEAD = 1.4
_LARGE_OVERHEAD = 4.0
# Best first. The last few are for boxes that are long along one axis.
_CPU_TILES = ((32, 1024), (64, 1024), (128, 1024), (256, 1024), (16, 4096), (2048, 128))
_GPU_TILES = ((32, 64), (64, 32), (32, 32), (16, 32), (8, 128), (8, 256), (64, 16), (128, 8))
_WORK_PER_PIXEL = 32


def extremum(
    backend: CompiledBackend, source: Source, target: Target, box: Footprint, is_maximum: bool
) -> None:
    *earlier, last = _parts(backend.limits, source, target, box)
    image = source
    for part in earlier:
        between = Target(backend.empty(source.pixels.shape, source.pixels.dtype))
        if source.may_have_missing or not copies_integers(source, between):
            between = Target(backend.empty(source.pixels.shape, source.work_dtype))
        _run(backend, image, between, part, is_maximum, None)
        image = Source(between.pixels, source.work_dtype, source.border)
    _run(backend, image, target, last, is_maximum, source if source.may_have_missing else None)


def _parts(
    limits: TileLimits, source: Source, target: Target, box: Footprint
) -> Iterator[Footprint]:
    """Boxes whose extrema, one after another, give this one's.

    All but the last along an axis are symmetric. Each border rule then shows the parts the same
    pixels as the whole, though every part extends its input anew.
    """
    itemsize, lengths = source.work_dtype.itemsize, source.pixels.shape[-len(box.shape) :]
    if sum(size > 1 for size in box.shape) <= 2:
        _, height, width = arranged(box, Arrangement.of(target.pixels, box.shape, room=2)).shape
        if _best_tile(limits, itemsize, (height, width)):
            yield box
            return
    longest = _longest_side(limits, itemsize)
    for axis, (size, centre, length) in enumerate(zip(box.shape, box.centre, lengths, strict=True)):
        before, after = centre, size - 1 - centre
        if min(before, after) >= length:  # no window can see more than all of the axis
            before = after = length
        while before + after:
            shares = (before, after) if before + after < longest else (longest // 2,) * 2
            shape, place = [1] * len(lengths), [0] * len(lengths)
            shape[axis], place[axis] = sum(shares) + 1, shares[0]
            yield Footprint(tuple(shape), tuple(place))
            before, after = before - shares[0], after - shares[1]


def _run(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    box: Footprint,
    is_maximum: bool,
    holes: Source | None,
) -> None:
    arrangement = Arrangement.of(target.pixels, box.shape, room=2)
    source, target = source.viewed(arrangement), target.viewed(arrangement)
    window, limits, itemsize = (
        arranged(box, arrangement),
        backend.limits,
        source.work_dtype.itemsize,
    )
    launch = NeighbourhoodLaunch(backend, "extremum", source, target)
    arguments, around = launch.arguments, launch.arguments.around
    sides = window.shape[1], window.shape[2]
    tile = _best_tile(limits, itemsize, sides)
    assert tile
    tile = limits.fitted(tile, launch.image, itemsize)
    scratch, around.slot, arguments.spare = _layout(limits, itemsize, tile, sides)
    around.depth, around.height, around.width = window.shape
    around.z, around.y, around.x = window.centre
    launch.read(around.source, source)
    launch.write(arguments.target, target)
    if holes is not None:
        launch.read(arguments.holes, holes.viewed(arrangement))
    arguments.is_maximum, arguments.in_integers = is_maximum, copies_integers(source, target)
    launch.run_tiles(tile, scratch.size, launch.workers(_WORK_PER_PIXEL))


@lru_cache(maxsize=256)
def _best_tile(limits: TileLimits, itemsize: int, sides: Shape) -> Shape | None:
    def overhead(tile: Shape) -> float:
        return math.prod(1 + (side - 1) / length for side, length in zip(sides, tile, strict=True))

    shapes = _GPU_TILES if limits.is_gpu else _CPU_TILES
    tiles = (limits.fitted(tile, tile, itemsize) for tile in shapes)
    options = [
        tile
        for tile in tiles
        if overhead(tile) <= _LARGE_OVERHEAD and _layout(limits, itemsize, tile, sides)[0].fits
    ]
    return min(options, key=lambda tile: max(overhead(tile), _SMALL_OVERHEAD), default=None)


@lru_cache(maxsize=16)
def _longest_side(limits: TileLimits, itemsize: int) -> int:
    """That a launch can take along either axis. It is odd."""
    side = 2**12 + 1
    while not all(_best_tile(limits, itemsize, sides) for sides in ((side, 1), (1, side))):
        side = side * 3 // 4 | 1
    return side


def _layout(
    limits: TileLimits, itemsize: int, tile: Shape, sides: Shape
) -> tuple[Scratch, Slot, Slot]:
    """Rows have a vector to spare, since the stages' widths are not whole vectors."""
    scratch = Scratch(limits, itemsize)
    shape = (
        tile[0] + sides[0] - 1,
        tile[1] + sides[1] - 1 + (limits.vector_bytes or 0) // itemsize,
    )
    first, second = scratch.plane(*shape), scratch.plane(*shape)
    return scratch, first, second
