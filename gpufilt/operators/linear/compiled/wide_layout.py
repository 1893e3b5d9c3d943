"""When running sums pay, and the tiles of kernels/linear/wide.cu. Costs are in direct taps."""

from functools import lru_cache
from typing import Any, NamedTuple

from ....backends.compiled.tiles import Scratch, Shape, TileLayout, TileLimits, first_fitting
from ....core.masks import Weights
from ....core.memory import round_up
from .layout import Needs
from .running_sums import RunningSums, running_sums

AxisSums = tuple[RunningSums | None, RunningSums | None]


class _Costs(NamedTuple):
    multiplication: float
    result: float
    """Besides its multiplications."""
    beyond: float
    """For each pixel beyond the ends of a line, which is fetched and added to moments."""
    longest_block: int


# The CPU's were timed with AVX2. The GPU's are counts of instructions, and its short blocks give
# all threads work.
_ON_CPU, _ON_GPU = _Costs(1.08, 5, 15, 256), _Costs(1.8, 70, 30, 32)

_FEWEST_FOR_A_BOX, _FEWEST_FOR_CURVES = 5, 40  # multiplications
_FEWEST_ROWS = 8  # sums along x take many rows side by side, so a lone signal would leave most idle
_LARGE_OVERHEAD = 2.3  # above it, two passes are quicker


def paying_sums(limits: TileLimits, itemsize: int, taps: Weights, size: int) -> RunningSums | None:
    """Return running sums for lines of `size` pixels, if they are quicker than direct sums."""
    fewest = _FEWEST_FOR_A_BOX if taps.min() == taps.max() else _FEWEST_FOR_CURVES
    if _cost(limits, fewest, len(taps), size) >= len(taps):  # which spares the search for curves
        return None
    sums = running_sums(taps, itemsize, _costs(limits).longest_block)
    pays = sums and _cost(limits, sums.multiplications, len(taps), size) < len(taps)
    return sums if pays else None


def cost_of_taps(limits: TileLimits, itemsize: int, taps: Weights, size: int) -> float:
    """Return the cost of a result by the quicker of the two methods."""
    sums = paying_sums(limits, itemsize, taps, size)
    return _cost(limits, sums.multiplications, len(taps), size) if sums else len(taps)


def _costs(limits: TileLimits) -> _Costs:
    return _ON_GPU if limits.is_gpu else _ON_CPU


def _cost(limits: TileLimits, multiplications: float, taps: int, size: int) -> float:
    costs = _costs(limits)
    return costs.multiplication * multiplications + costs.result + costs.beyond * taps / size


@lru_cache(maxsize=256)
def lay_out_wide(
    limits: TileLimits,
    itemsize: int,
    image: Shape,
    taps: Shape,
    sums: AxisSums,
    is_identity: tuple[bool, bool],
    needs: Needs,
) -> TileLayout | None:
    """Lay out the kernel. Return None if the mask is too long for one launch to fit, or to pay."""
    if sums[1] and image[0] < _FEWEST_ROWS:
        return None
    lanes = (limits.vector_bytes or itemsize) // itemsize
    strip_height = limits.run_height if limits.is_gpu else 2 * lanes
    skips_y, skips_x = is_identity[0] and limits.is_gpu, is_identity[1]

    def moments(axis: int, length: int) -> int:
        plan = sums[axis]
        return plan.rank * ((length - 1) // plan.block + plan.whole_blocks) if plan else 0

    def lay_out(tile: Shape) -> TileLayout:
        height, width = tile[0] + taps[0] - 1, tile[1] + taps[1] - 1
        scratch = Scratch(limits, itemsize)
        slots: dict[str, Any] = {"y.is_skipped": skips_y, "x.is_skipped": skips_x}
        slots["strip_height"] = height if skips_x else strip_height
        if not skips_y:
            slots["rows"] = scratch.plane(height + lanes, tile[1])  # the last square may run over
        if not skips_x:
            slots["strip"] = scratch.plane(strip_height, width)
        slots["row_moments"] = scratch.plane(moments(1, tile[1]), strip_height)
        slots["column_moments"] = scratch.plane(moments(0, tile[0]), tile[1])
        if not limits.is_gpu:
            slots["transposed"] = scratch.plane(tile[1] + round_up(width, lanes), strip_height)
            slots["band"] = scratch.plane(sums[0].block if sums[0] else 0, tile[1])
        slots |= {path: scratch.plane(*tile) for path in needs.planes}
        return TileLayout(tile, scratch.size, slots)

    tiles = (_tiles_of_a_gpu if limits.is_gpu else _tiles_of_a_cpu)(image, taps)
    tiles = [limits.fitted(tile, image, itemsize) for tile in tiles]
    if min(taps) > 1:
        tiles = [
            tile for tile in tiles if max(map(_overhead, tile, taps, image)) <= _LARGE_OVERHEAD
        ]
    layouts = [lay_out(tile) for tile in tiles]
    roomy = (it for it in layouts if it.scratch_bytes <= limits.most_scratch_bytes)
    return first_fitting(limits, layouts) or next(roomy, None)


def _overhead(side: int, taps: int, size: int) -> float:
    """Return the pixels of the image that a tile reads along one axis, for each of its own."""
    return min(side + taps - 1, size) / side


def _tiles_of_a_cpu(image: Shape, taps: Shape) -> list[Shape]:
    """Return tiles that are some windows long and divide the image evenly, best first."""

    def even(axis: int, longest: int) -> int:
        return -(-image[axis] // -(-image[axis] // longest))

    if taps[0] == 1:
        return [(height, even(1, max(8 * taps[1], 4096))) for height in (32, 4)]
    if taps[1] == 1:
        return [(even(0, max(4 * taps[0] // n, 256)), 256 // n) for n in (1, 2, 4)]
    height = even(0, min(max(4 * taps[0], 128), 1024))
    widest = 1024 if height <= 256 else 512
    if height == image[0] and image[1] >= 512:  # a second thread is worth a halo
        widest = min(widest, -(-image[1] // 2))
    return [(height, even(1, widest // n)) for n in (1, 2)]


def _tiles_of_a_gpu(image: Shape, taps: Shape) -> list[Shape]:
    """Return tiles of a few long lines, best first. Shared memory has no room for two wide axes."""
    lengths = [length for length in (1024, 768, 512, 384, 256) if 3 * length >= max(taps)]
    if taps[0] == 1:
        return [(8, length) for length in lengths]
    return [(length, 8) for length in lengths] if taps[1] == 1 else []
