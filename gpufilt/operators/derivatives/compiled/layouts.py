"""Chooses the tile and lays out the scratch of each kernel of this family.

Each public function is named for its kernel. `image` is the height and width of the launch.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

from ....backends.compiled.tiles import Scratch, Shape, Slot, TileLayout, TileLimits, first_fitting
from ....core.memory import round_up
from ...linear.compiled.fit_arguments import shape_of_tables, width_for_row_sums

# An overhead is a tile's work with its halo, divided by its work without. Below the first limit,
# fitting the cache matters more than the overhead. Above the second, separate launches are cheaper.
_SMALL_OVERHEAD = 1.3
_LARGE_OVERHEAD = 2.75
_OVERHEAD_WORTH_SCRATCH = 1.6  # above this, a large image gets all the scratch that a GPU can give
_MAX_REACH = 80  # beyond it, running sums or folded masks are quicker, even in several launches
_MAX_DEPTH = 13  # of a 3-D mask, because every tile fetches all the planes that the mask covers

# These kernels hold many planes, so their tiles are smaller than those of a single mask.
_CPU_TILES = ((32, 512), (64, 512), (128, 512), (256, 512), (512, 512))
_GPU_TILES = tuple(itertools.product((32, 24, 16, 8, 48, 64), (64, 48, 32, 24, 16)))

_UNUSED = (0, 0)


@lru_cache(maxsize=256)
def filter_bank(
    limits: TileLimits, itemsize: int, image: Shape, halo: tuple[int, ...], planes: int
) -> TileLayout | None:
    """Lay out a bank, or return None if one launch does not pay.

    `halo` is along (y, x) or (z, y, x), and `planes` counts the responses and the guides.
    """
    is_3d = len(halo) == 3
    depth = 2 * halo[0] + 1 if is_3d else 1

    def fetched(tile: Shape) -> Shape:
        return _grow(tile, (halo[-2], halo[-1]))

    def lay_out(tile: Shape) -> TileLayout:
        scratch, window = Scratch(limits, itemsize), fetched(tile)
        slots = _place_responses(scratch, tile, planes)
        pixels, *_ = [scratch.plane(*window) for _ in range(depth)]
        layer = scratch.plane(*window) if is_3d else _UNUSED
        slots["pixels"], slots["pixels_pitch"] = pixels, window[0] * pixels[1] if is_3d else 0
        slots["fit.places"] = scratch.plane(*shape_of_tables(window, depth))
        slots["scratch"] = (layer, *_place_partial_sums(limits, itemsize, scratch, tile, window))
        return TileLayout(tile, scratch.size, slots)

    if depth > _MAX_DEPTH or max(halo) > _MAX_REACH:
        return None
    return _choose(limits, itemsize, image, lay_out, fetched, _LARGE_OVERHEAD)


@lru_cache(maxsize=256)
def structure_tensor(
    limits: TileLimits, itemsize: int, image: Shape, halo: Shape, radius: Shape, pooled: bool
) -> TileLayout | None:
    """Lay out a 2-D tensor, or return None if one launch does not pay.

    `halo` is that of the gradient, and `radius` that of the window.
    """
    run = limits.fitted((1, 1), (1, 1), itemsize)

    def windowed(tile: Shape) -> Shape:
        height, width = map(round_up, _grow(tile, radius), run)
        return height, width

    def fetched(tile: Shape) -> Shape:
        return _grow(windowed(tile), halo)

    def lay_out(tile: Shape) -> TileLayout:
        scratch, region = Scratch(limits, itemsize), windowed(tile)
        pixels = scratch.plane(*fetched(tile))
        gradient = scratch.plane(*region), scratch.plane(*region)
        tables = shape_of_tables(fetched(tile))
        if pooled:
            *products, valid = (scratch.plane(*region) for _ in range(4))
            support, places = pixels, scratch.plane(*tables)
        else:  # a single band's products can overwrite the planes that they come from
            products, valid = [*gradient, pixels], pixels
            support, places = scratch.overlaid(tile, tables)
        partial_sums = _place_partial_sums(limits, itemsize, scratch, region, fetched(tile))
        slots = {
            "pixels": pixels,
            "gradient": gradient,
            "products": tuple(products),
            "valid": valid,
            "support": support,
            "fit.places": places,
            "scratch": (_UNUSED, *partial_sums),
        }
        return TileLayout(tile, scratch.size, slots)

    if max(halo) + max(radius) > _MAX_REACH:
        return None
    return _choose(limits, itemsize, image, lay_out, fetched, _LARGE_OVERHEAD)


@lru_cache(maxsize=256)
def combine(limits: TileLimits, itemsize: int, image: Shape, planes: int) -> TileLayout:
    def lay_out(tile: Shape) -> TileLayout:
        scratch = Scratch(limits, itemsize)
        slots = _place_responses(scratch, tile, planes)
        return TileLayout(tile, scratch.size, slots)

    return _choose_always(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def mean_product(limits: TileLimits, itemsize: int, image: Shape) -> TileLayout:
    def lay_out(tile: Shape) -> TileLayout:
        scratch = Scratch(limits, itemsize)
        *planes, total, count = (scratch.plane(*tile) for _ in range(6))
        slots = {"planes": tuple(planes), "sum": total, "count": count}
        return TileLayout(tile, scratch.size, slots)

    return _choose_always(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def steered_average(limits: TileLimits, itemsize: int, image: Shape, radius: int) -> TileLayout:
    halo = (radius, radius)

    def lay_out(tile: Shape) -> TileLayout:
        scratch = Scratch(limits, itemsize)
        slots = {"pixels": scratch.plane(*_grow(tile, halo)), "work": scratch.plane(*tile)}
        return TileLayout(tile, scratch.size, slots)

    return _choose_always(limits, itemsize, image, lay_out, halo)


def _grow(shape: Shape, halo: Shape) -> Shape:
    return shape[0] + 2 * halo[0], shape[1] + 2 * halo[1]


def _place_partial_sums(
    limits: TileLimits, itemsize: int, scratch: Scratch, region: Shape, fetched: Shape
) -> list[Slot]:
    """Place `columns` and `rows` of a `BankScratch`, which hold the sums along one axis.

    They must come last in scratch, because a CPU's runs overshoot the plane before them.
    """
    _, width = fetched if limits.is_gpu else limits.fitted(fetched, fetched, itemsize)
    row_width = width_for_row_sums(limits, itemsize, region[1])
    return scratch.overlaid((region[0], width), (fetched[0], row_width))


def _place_responses(scratch: Scratch, tile: Shape, planes: int) -> dict[str, Any]:
    """Place the planes of a `Combination`, which must come first in scratch."""
    first, *_ = [scratch.plane(*tile) for _ in range(planes)]
    return {"combination.first": first, "combination.plane_bytes": scratch.size // planes}


def _choose(
    limits: TileLimits,
    itemsize: int,
    image: Shape,
    lay_out: Callable[[Shape], TileLayout],
    fetched: Callable[[Shape], Shape],
    max_overhead: float = float("inf"),
) -> TileLayout | None:
    """Return the layout of the least overhead that fits, or None if that exceeds `max_overhead`.

    `fetched` gives the shape that a tile reads.
    """

    def overhead(tile: Shape) -> float:
        """Average the overheads of the fetch and of the sums along each axis."""
        taller, wider = (read / made for read, made in zip(fetched(tile), tile, strict=True))
        return max((taller * wider + max(taller, wider) + 1) / 3, _SMALL_OVERHEAD)

    shapes = _GPU_TILES if limits.is_gpu else _CPU_TILES
    tiles = sorted((limits.fitted(tile, tile, itemsize) for tile in shapes), key=overhead)
    best = first_fitting(limits, map(lay_out, tiles))
    if limits.specialises(image) and (not best or overhead(best.tile) > _OVERHEAD_WORTH_SCRATCH):
        roomy = replace(limits, scratch_bytes=limits.most_scratch_bytes)
        best = first_fitting(roomy, map(lay_out, tiles))
    if best is None or overhead(best.tile) > max_overhead:
        return None
    return lay_out(limits.fitted(best.tile, image, itemsize))


def _choose_always(
    limits: TileLimits,
    itemsize: int,
    image: Shape,
    lay_out: Callable[[Shape], TileLayout],
    halo: Shape = (0, 0),
) -> TileLayout:
    """Return the best layout of a kernel whose scratch is small enough for every processor."""
    layout = _choose(limits, itemsize, image, lay_out, lambda tile: _grow(tile, halo))
    assert layout is not None
    return layout
