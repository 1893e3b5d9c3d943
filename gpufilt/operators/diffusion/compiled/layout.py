"""Picks tiles for the diffusion kernels, and lays out their scratch."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from ....backends.compiled.tiles import Scratch, Shape, Slot, TileLimits

# Best first. These kernels hold many planes, so a GPU needs smaller tiles than for linear ones.
_CPU_TILES = ((64, 256),)
_GPU_TILES = ((32, 64), (32, 32), (24, 32), (16, 32), (16, 16))
_GPU_LINES = ((32, 64), (32, 32), (16, 64), (16, 32), (8, 64))
"""How many lines, and how long."""

# Gradients taken for each pixel of the result. Beyond this, separate launches do less work.
_LARGEST_OVERHEAD = 4.0


class Layout(NamedTuple):
    tile: Shape
    scratch_bytes: int
    slots: dict[str, Any]
    """By the path of each member of the kernel's arguments."""


class _Planes(Scratch):
    """Planes around a tile, with room for a stage's last vector."""

    def __init__(self, limits: TileLimits, itemsize: int, tile: Shape) -> None:
        super().__init__(limits, itemsize)
        self.tile = tile
        self._lanes = (limits.vector_bytes or itemsize) // itemsize

    def around(self, halo: int, beside: int | None = None) -> Slot:
        return self.plane(*self.shape(halo, beside))

    def shape(self, halo: int, beside: int | None = None) -> Shape:
        beside = halo if beside is None else beside
        return self.tile[0] + 2 * halo, self.tile[1] + 2 * beside + self._lanes - 1

    def several(self, count: int, halo: int) -> tuple[Slot, ...]:
        return tuple(self.around(halo) for _ in range(count))

    def layout(self, **slots: Any) -> Layout:
        return Layout(self.tile, self.size, slots)


def _first_that_fits(
    limits: TileLimits, tiles: Iterable[Shape], layout: Callable[[Shape], Layout]
) -> Shape | None:
    return next((t for t in tiles if layout(t).scratch_bytes <= limits.scratch_bytes), None)


def _tiles(limits: TileLimits, itemsize: int) -> list[Shape]:
    tiles = _GPU_TILES if limits.is_gpu else _CPU_TILES
    return [limits.fitted(tile, tile, itemsize) for tile in tiles]


def _best(
    limits: TileLimits,
    itemsize: int,
    image: Shape,
    lay_out: Callable[[_Planes], Layout],
    tiles: Iterable[Shape] | None = None,
) -> Layout:
    def layout(tile: Shape) -> Layout:
        return lay_out(_Planes(limits, itemsize, tile))

    tile = _first_that_fits(limits, tiles or _tiles(limits, itemsize), layout)
    assert tile is not None
    return layout((min(tile[0], image[0]), min(tile[1], image[1])))


def _terms(planes: _Planes, splits: bool, spare: tuple[Slot, ...] = ()) -> tuple[Any, ...]:
    """A DiffusionSlots. The second flux may take the place of a `spare` plane."""
    first = planes.plane(planes.shape(2)[0], planes.shape(1)[1])
    work = first, spare[0] if spare else planes.around(1)
    return planes.around(2), planes.around(1) if splits else (0, 0), work, planes.around(0)


@lru_cache(maxsize=256)
def steered(
    limits: TileLimits,
    itemsize: int,
    image: Shape,
    radius: int | None,
    scheme: str | None,
    bands: int,
) -> Layout | None:
    """For diffusion_plane, or without a scheme for diffusion_fields.

    With a radius the kernel measures the structure itself; the layout is None if that does not pay.
    """

    def layout(ringed: Shape) -> Layout:
        """The tile with its ring is a whole number of runs."""
        planes = _Planes(limits, itemsize, (ringed[0] - 2, ringed[1] - 2))
        xx, yx, yy = planes.several(3, 1)
        slots: dict[str, Any] = {"tensor.entries": (yy, yx, xx)}
        if scheme is not None:
            slots["slots"] = _terms(planes, scheme == "split", (xx,) * (bands == 1))
        if radius is None:
            return planes.layout(**slots)
        # These are done with before any of the above is written, but for xx and yx. Each of those
        # lies within the products that have already been summed along x.
        early = _Planes(limits, itemsize, planes.tile)
        slots["tensor.products"] = early.several(2, radius + 1)
        slots["tensor.pixels"], slots["tensor.rows"] = early.overlaid(
            early.shape(radius + 2), early.shape(radius + 1, 1)
        )
        return Layout(planes.tile, max(planes.size, early.size), slots)

    ringed = _first_that_fits(limits, _tiles(limits, itemsize), layout)
    if ringed is None or _overhead(ringed, radius or 0) > _LARGEST_OVERHEAD:
        return None
    return layout(limits.fitted(ringed, (image[0] + 2, image[1] + 2), itemsize))


def _overhead(ringed: Shape, radius: int) -> float:
    return math.prod((side + 2 * radius) / (side - 2) for side in ringed)


@lru_cache(maxsize=64)
def products(limits: TileLimits, itemsize: int, image: Shape, is_volume: bool) -> Layout:
    def lay_out(planes: _Planes) -> Layout:
        slices, products = (3, 6) if is_volume else (1, 3)
        return planes.layout(slices=planes.several(slices, 1), products=planes.several(products, 0))

    return _best(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def lines(limits: TileLimits, itemsize: int, image: Shape, reach: int, runs_down: bool) -> Layout:
    def lay_out(planes: _Planes) -> Layout:
        halo = (reach, 0) if runs_down else (0, reach)
        return planes.layout(planes=(planes.around(*halo), planes.around(*halo), planes.around(0)))

    tiles = _GPU_LINES if limits.is_gpu else _CPU_TILES
    return _best(limits, itemsize, image, lay_out, [t[::-1] if runs_down else t for t in tiles])


@lru_cache(maxsize=64)
def flux(limits: TileLimits, itemsize: int, image: Shape) -> Layout:
    def lay_out(planes: _Planes) -> Layout:
        return planes.layout(entries=planes.several(6, 0), slices=planes.several(3, 1))

    return _best(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def volume(limits: TileLimits, itemsize: int, image: Shape) -> Layout:
    def lay_out(planes: _Planes) -> Layout:
        window, rows, change = planes.around(2), planes.around(2, 0), planes.around(0)
        return planes.layout(window=window, rows=rows, change=change, calm=planes.several(5, 0))

    return _best(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def perona_malik(limits: TileLimits, itemsize: int, image: Shape) -> Layout:
    def lay_out(planes: _Planes) -> Layout:
        pixels, flux_y, flux_x = planes.several(3, 1)
        return planes.layout(pixels=pixels, flux_y=flux_y, flux_x=flux_x, result=planes.around(0))

    return _best(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def rim(limits: TileLimits, itemsize: int, image: Shape) -> Layout:
    def lay_out(planes: _Planes) -> Layout:
        return planes.layout(pixels=planes.around(1), result=planes.around(0))

    return _best(limits, itemsize, image, lay_out)


@lru_cache(maxsize=64)
def relax(limits: TileLimits, itemsize: int, image: Shape) -> Layout:
    def lay_out(planes: _Planes) -> Layout:
        entries = planes.several(3, 1)
        slots = _terms(planes, True, entries[2:])
        return planes.layout(entries=entries, slots=slots, held=planes.around(0))

    return _best(limits, itemsize, image, lay_out)
