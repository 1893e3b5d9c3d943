"""Picks tiles for the kernels of banks and tensors, and lays out their scratch."""

import itertools
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from ....backends.compiled.tiles import Scratch, Shape, Slot, TileLimits
from ....core.memory import round_up

# The work with a halo over that without. Up to the first, a small tile's place in the cache counts
# for more; beyond the second, launches of their own do less work.
_SMALL_OVERHEAD = 1.3
_LARGE_OVERHEAD = 2.75
_MAX_DEPTH = 13  # every result fetches all of its planes along z

# With this many planes, tiles are smaller than those of a single mask.
_CPU_TILES = ((32, 256), (64, 256), (64, 512), (128, 512), (256, 512), (512, 512))
_GPU_TILES = tuple(itertools.product((32, 24, 16, 8), (64, 48, 32, 24, 16)))

_UNUSED = (0, 0)


class Layout(NamedTuple):
    tile: Shape
    scratch: Scratch
    fetched: Shape
    slots: dict[str, Any]
    """Members of the kernel's arguments, or of its `Combination`."""


@lru_cache(maxsize=256)
def filter_bank(
    limits: TileLimits, itemsize: int, image: Shape, reach: tuple[int, ...], planes: int
) -> Layout | None:
    """`reach` is along y and x, or along z, y and x."""
    depth = 2 * reach[0] + 1 if len(reach) == 3 else 1

    def layout(tile: Shape) -> Layout:
        scratch, fetched = Scratch(limits, itemsize), _grown(tile, (reach[-2], reach[-1]))
        slots = _series(scratch, tile, planes)
        pixels, *_ = [scratch.plane(*fetched) for _ in range(depth)]
        layer = scratch.plane(*fetched) if len(reach) == 3 else _UNUSED
        slots["pixels"], slots["pixels_pitch"] = pixels, fetched[0] * pixels[1] * (len(reach) == 3)
        slots["scratch"] = (layer, *_between_axes(limits, itemsize, scratch, tile, fetched))
        return Layout(tile, scratch, fetched, slots)

    return _fused(limits, itemsize, image, layout) if depth <= _MAX_DEPTH else None


@lru_cache(maxsize=256)
def structure_tensor(
    limits: TileLimits, itemsize: int, image: Shape, reach: Shape, radius: Shape, pooled: bool
) -> Layout | None:
    def layout(tile: Shape) -> Layout:
        scratch = Scratch(limits, itemsize)
        run = limits.fitted((1, 1), (1, 1), itemsize)
        height, width = map(round_up, _grown(tile, radius), run)
        fetched = _grown((height, width), reach)
        pixels = scratch.plane(*fetched)
        gradient = scratch.plane(height, width), scratch.plane(height, width)
        if pooled:
            *products, valid = (scratch.plane(height, width) for _ in range(4))
            support = pixels
        else:  # a single band's products can overwrite what they come from
            products, valid, support = [*gradient, pixels], pixels, scratch.plane(*tile)
        between = _between_axes(limits, itemsize, scratch, (height, width), fetched)
        slots: dict[str, Any] = {
            "pixels": pixels,
            "gradient": gradient,
            "products": tuple(products),
        }
        slots |= {"valid": valid, "support": support, "scratch": (_UNUSED, *between)}
        return Layout(tile, scratch, fetched, slots)

    return _fused(limits, itemsize, image, layout)


@lru_cache(maxsize=256)
def combine(limits: TileLimits, itemsize: int, image: Shape, planes: int) -> Layout:
    def layout(tile: Shape) -> Layout:
        scratch = Scratch(limits, itemsize)
        return Layout(tile, scratch, tile, _series(scratch, tile, planes))

    return _best(limits, itemsize, image, layout)


@lru_cache(maxsize=64)
def mean_product(limits: TileLimits, itemsize: int, image: Shape) -> Layout:
    def layout(tile: Shape) -> Layout:
        scratch = Scratch(limits, itemsize)
        *planes, total, count = (scratch.plane(*tile) for _ in range(6))
        return Layout(tile, scratch, tile, {"planes": tuple(planes), "sum": total, "count": count})

    return _best(limits, itemsize, image, layout)


@lru_cache(maxsize=64)
def add_margin(limits: TileLimits, itemsize: int, image: Shape) -> Layout:
    def layout(tile: Shape) -> Layout:
        scratch = Scratch(limits, itemsize)
        return Layout(tile, scratch, tile, {"values": scratch.plane(*tile)})

    return _best(limits, itemsize, image, layout)


@lru_cache(maxsize=64)
def steered_average(limits: TileLimits, itemsize: int, image: Shape, radius: int) -> Layout:
    def layout(tile: Shape) -> Layout:
        scratch, fetched = Scratch(limits, itemsize), _grown(tile, (radius, radius))
        slots = {"pixels": scratch.plane(*fetched), "work": scratch.plane(*tile)}
        return Layout(tile, scratch, fetched, slots)

    return _best(limits, itemsize, image, layout)


def _grown(shape: Shape, margin: Shape) -> Shape:
    return shape[0] + 2 * margin[0], shape[1] + 2 * margin[1]


def _between_axes(
    limits: TileLimits, itemsize: int, scratch: Scratch, region: Shape, fetched: Shape
) -> list[Slot]:
    """`columns` and `rows`. They come last in scratch: a CPU's runs overshoot the plane before."""
    _, width = fetched if limits.is_gpu else limits.fitted(fetched, fetched, itemsize)
    return scratch.overlaid((region[0], width), (fetched[0], region[1]))


def _series(scratch: Scratch, tile: Shape, planes: int) -> dict[str, Any]:
    """They come first in scratch."""
    first, *_ = [scratch.plane(*tile) for _ in range(planes)]
    return {"first": first, "plane_bytes": scratch.size // planes}


def _overhead(layout: Layout) -> float:
    """The mean over fetching, and the sums along each axis."""
    taller, wider = (read / made for read, made in zip(layout.fetched, layout.tile, strict=True))
    return max((taller * wider + max(taller, wider) + 1) / 3, _SMALL_OVERHEAD)


def _options(limits: TileLimits, itemsize: int, layout: Callable[[Shape], Layout]) -> list[Layout]:
    """Those that fit, best first."""
    tiles = _GPU_TILES if limits.is_gpu else _CPU_TILES
    layouts = (layout(limits.fitted(tile, tile, itemsize)) for tile in tiles)
    return sorted((option for option in layouts if option.scratch.fits), key=_overhead)


def _best(
    limits: TileLimits, itemsize: int, image: Shape, layout: Callable[[Shape], Layout]
) -> Layout:
    return layout(limits.fitted(_options(limits, itemsize, layout)[0].tile, image, itemsize))


def _fused(
    limits: TileLimits, itemsize: int, image: Shape, layout: Callable[[Shape], Layout]
) -> Layout | None:
    """None if the masks are too long for one launch to pay."""
    if all(_overhead(option) > _LARGE_OVERHEAD for option in _options(limits, itemsize, layout)):
        return None
    return _best(limits, itemsize, image, layout)
