"""The tiles of the diffusion kernels, and the layout of their scratch.

Each public function takes the processor's limits, the size in bytes of the working type, and the
height and width of the image.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

from ....backends.compiled import sources
from ....backends.compiled.tiles import (
    Shape,
    Slot,
    TileLayout,
    TileLimits,
    TilePlanes,
    first_fitting,
)
from ....core.memory import round_up
from ..primitives import Scheme

WORK_PER_PIXEL = 100
"""The multiplications that any of these kernels takes, roughly."""

# Tiles are listed best first. These kernels hold many planes, so a GPU needs smaller tiles
# than for a linear filter.
_CPU_TILES = ((64, 256),)
_CPU_TILES_IN_HOLES = ((16, 128),)
"""Small tiles follow the outline of a hole more closely, and share it among more threads."""
_GPU_TILES = ((32, 64), (32, 32), (24, 32), (16, 32), (16, 16))
_GPU_LINES = ((32, 64), (32, 32), (16, 64), (16, 32), (8, 64))
"""The tiles of the AOS solver: the number of lines, and their length."""

# A fused kernel may take this many gradients for each pixel of the result. Beyond that, separate
# launches do less work.
_MAX_OVERHEAD = 4.0

_UNUSED: Slot = (0, 0)


def _tiles(limits: TileLimits, itemsize: int, on_cpu: Iterable[Shape] = _CPU_TILES) -> list[Shape]:
    tiles = _GPU_TILES if limits.is_gpu else on_cpu
    return [limits.fitted(tile, tile, itemsize) for tile in tiles]


def _best_layout(
    limits: TileLimits,
    itemsize: int,
    image: Shape,
    lay_out: Callable[[TilePlanes], TileLayout],
    tiles: Iterable[Shape] | None = None,
) -> TileLayout:
    """Lay out the first tile that fits, cut down to the image."""

    def layout(tile: Shape) -> TileLayout:
        return lay_out(TilePlanes(limits, itemsize, tile))

    best = first_fitting(limits, map(layout, tiles or _tiles(limits, itemsize)))
    assert best is not None
    return layout(limits.fitted(best.tile, image, itemsize))


def _access_width(limits: TileLimits, itemsize: int) -> int:
    """Return the pixels of a CPU's vector, or of a GPU's widest access."""
    if limits.vector_bytes is None:
        return sources.constant("runtime/gpu/walk.cuh", "QUAD")
    return limits.vector_bytes // itemsize


def _term_slots(
    planes: TilePlanes, scheme: Scheme, entries: tuple[Slot, ...], bands: int
) -> tuple[Any, ...]:
    """Lay out the struct DiffusionSlots."""
    has_flux = scheme.name in ("optimal", "split")
    # A flux can take the place of the tensor, unless a further band needs that.
    spare = list(entries) if has_flux and bands == 1 else []

    def ringed(is_needed: bool = True) -> Slot:
        if not is_needed:
            return _UNUSED
        return spare.pop() if spare else planes.around(1)

    work, isotropic = (ringed(), ringed(has_flux)), ringed(scheme.name == "split")
    calm = planes.around(2, 0) if scheme.damping else _UNUSED
    return planes.around(2), work, isotropic, calm, ringed()


@lru_cache(maxsize=256)
def for_tensor(
    limits: TileLimits,
    itemsize: int,
    image: Shape,
    radius: int | None,
    scheme: Scheme | None,
    bands: int,
) -> TileLayout | None:
    """Lay out the kernel diffusion_plane, or diffusion_fields if there is no scheme.

    Given the radius of its window, the kernel measures the structure tensor itself. Return None if
    that does not fit, or would take more work than separate launches.
    """

    def layout(with_ring: Shape) -> TileLayout:
        # The tile and its ring of one pixel together make up a whole number of runs.
        planes = TilePlanes(limits, itemsize, (with_ring[0] - 2, with_ring[1] - 2))
        xx, yx, yy = planes.several(3, 1)
        slots: dict[str, Any] = {"tensor.entries": (yy, yx, xx)}
        if scheme is not None:
            slots["slots"] = _term_slots(planes, scheme, (yy, yx, xx), bands)
        if radius is None:
            return planes.layout(**slots)
        # The planes that measure the structure share memory with those above. Only xx and yx are
        # written while they are in use, each within products that are already summed along y.
        early = TilePlanes(limits, itemsize, planes.tile)
        slots["tensor.products"] = early.several(2, radius + 1)
        slots["tensor.pixels"], slots["tensor.columns"] = early.overlaid(
            early.shape(radius + 2), early.shape(1, radius + 1)
        )
        return TileLayout(planes.tile, max(planes.size, early.size), slots)

    best = first_fitting(limits, map(layout, _tiles(limits, itemsize)))
    if best is None or _overhead(best.tile, (radius or 0) + 1) > _MAX_OVERHEAD:
        return None
    # What is left of the runs beside the ring is then cut to whole accesses.
    access = _access_width(limits, itemsize)
    covered = image[0], round_up(image[1], access)
    final = layout(limits.fitted(_add_ring(best.tile), _add_ring(covered), itemsize))
    return final._replace(tile=(final.tile[0], final.tile[1] // access * access))


def _add_ring(shape: Shape) -> Shape:
    return shape[0] + 2, shape[1] + 2


def _overhead(tile: Shape, halo: int) -> float:
    """Return how many gradients a fused kernel takes for each pixel of its tile."""
    return math.prod((side + 2 * halo) / side for side in tile)


@lru_cache(maxsize=64)
def for_products(limits: TileLimits, itemsize: int, image: Shape, is_volume: bool) -> TileLayout:
    def lay_out(planes: TilePlanes) -> TileLayout:
        slices, products = (3, 6) if is_volume else (1, 3)
        return planes.layout(slices=planes.several(slices, 1), products=planes.several(products, 0))

    return _best_layout(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def for_lines(
    limits: TileLimits, itemsize: int, image: Shape, reach: int, runs_down: bool
) -> TileLayout:
    def lay_out(planes: TilePlanes) -> TileLayout:
        halo = (reach, 0) if runs_down else (0, reach)
        return planes.layout(planes=(planes.around(*halo), planes.around(*halo), planes.around(0)))

    tiles = _GPU_LINES if limits.is_gpu else _CPU_TILES
    return _best_layout(
        limits, itemsize, image, lay_out, [t[::-1] if runs_down else t for t in tiles]
    )


@lru_cache(maxsize=64)
def for_flux(limits: TileLimits, itemsize: int, image: Shape) -> TileLayout:
    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(entries=planes.several(6, 0), slices=planes.several(3, 1))

    return _best_layout(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def for_volume(limits: TileLimits, itemsize: int, image: Shape) -> TileLayout:
    def lay_out(planes: TilePlanes) -> TileLayout:
        window, rows, change = planes.around(2), planes.around(2, 0), planes.around(0)
        return planes.layout(window=window, rows=rows, change=change, calm=planes.several(5, 0))

    return _best_layout(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def for_perona_malik(limits: TileLimits, itemsize: int, image: Shape) -> TileLayout:
    def lay_out(planes: TilePlanes) -> TileLayout:
        pixels, flux_y, flux_x = planes.several(3, 1)
        return planes.layout(pixels=pixels, flux_y=flux_y, flux_x=flux_x, result=planes.around(0))

    return _best_layout(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def for_rims(limits: TileLimits, itemsize: int, image: Shape, count: int) -> TileLayout:
    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(pixels=planes.several(2, count), depths=planes.around(0))

    return _best_layout(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def for_holes(limits: TileLimits, itemsize: int, image: Shape, *names: str) -> TileLayout:
    """Lay out a plane without a halo for each name."""

    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(**{name: planes.around(0) for name in names})

    return _best_layout(
        limits, itemsize, image, lay_out, _tiles(limits, itemsize, _CPU_TILES_IN_HOLES)
    )


@lru_cache(maxsize=64)
def for_structure(
    limits: TileLimits, itemsize: int, image: Shape, radius: int
) -> TileLayout | None:
    """Lay out the kernel inpaint_structure. Return None if it does not fit or does not pay."""

    def layout(tile: Shape) -> TileLayout:
        planes = TilePlanes(limits, itemsize, tile)
        product, result = planes.overlaid(planes.shape(radius), planes.shape())
        pixels, rows = planes.around(radius + 1), planes.around(radius, 0)
        return planes.layout(pixels=pixels, product=product, rows=rows, result=result)

    best = first_fitting(limits, map(layout, _tiles(limits, itemsize)))
    if best is None or _overhead(best.tile, radius) > _MAX_OVERHEAD:
        return None
    return layout(limits.fitted(best.tile, image, itemsize))


@lru_cache(maxsize=64)
def for_steering(limits: TileLimits, itemsize: int, image: Shape) -> TileLayout:
    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(entries=planes.several(3, 1))

    return _best_layout(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def for_reopening(limits: TileLimits, itemsize: int, image: Shape, count: int) -> TileLayout:
    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(pixels=planes.several(2, count), originals=planes.around(count))

    return _best_layout(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def for_relaxation(limits: TileLimits, itemsize: int, image: Shape) -> TileLayout:
    def lay_out(planes: TilePlanes) -> TileLayout:
        held, before = planes.several(2, 0)
        (pixels, untilted), entries = planes.several(2, 2), planes.several(3, 1)
        return planes.layout(
            pixels=pixels, untilted=untilted, entries=entries, held=held, before=before
        )

    return _best_layout(
        limits, itemsize, image, lay_out, _tiles(limits, itemsize, _CPU_TILES_IN_HOLES)
    )
