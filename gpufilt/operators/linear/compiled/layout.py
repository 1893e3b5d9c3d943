"""Picks tiles for the linear kernels, and lays out their scratch."""

from functools import lru_cache
from typing import NamedTuple

from ....backends.compiled import sources
from ....backends.compiled.tiles import Scratch, Shape, Slot, TileLimits

# Rows filtered for each row of the result. Up to the first is as good as it gets; beyond the
# second, one launch for each axis does less work.
_SMALL_OVERHEAD = 1.15
_LARGE_OVERHEAD = 3.0


class Needs(NamedTuple):
    """The planes of kernels/linear/normalised.cuh that a launch may use, besides `sum`."""

    work: bool
    mean: bool


class Layout(NamedTuple):
    tile: Shape
    scratch: Scratch
    linear: dict[str, Slot]
    """Members of the `Linear` argument."""
    own: dict[str, int | Slot]
    """Members of the kernel's own arguments."""


@lru_cache(maxsize=256)
def separable(
    limits: TileLimits, itemsize: int, image: Shape, taps: Shape, needs: Needs
) -> Layout | None:
    """None if the mask is too long for one launch to pay."""

    def layout(tile: Shape, strip_height: int) -> Layout:
        height, width = tile[0] + taps[0] - 1, tile[1] + taps[1] - 1
        strip_height = min(strip_height, height)
        scratch = Scratch(limits, itemsize)
        strip, work = scratch.overlaid((strip_height, width), tile if needs.work else (0, 0))
        rows = scratch.plane(height, tile[1])
        linear = _planes(scratch, tile, needs._replace(work=False)) | {"work": work}
        own: dict[str, int | Slot] = {"strip_height": strip_height, "strip": strip, "rows": rows}
        return Layout(tile, scratch, linear, own)

    def overhead(tile: Shape) -> float:
        return max(1 + (taps[0] - 1) / tile[0], _SMALL_OVERHEAD)

    options = [
        (tile, strip)
        for tile in limits.candidates(itemsize)
        for strip in limits.strips
        if overhead(tile) <= _LARGE_OVERHEAD and layout(tile, strip).scratch.fits
    ]
    if not options:
        return None
    tile, strip = min(options, key=lambda option: overhead(option[0]))
    return layout(limits.fitted(tile, image, itemsize), strip)


@lru_cache(maxsize=256)
def dense(limits: TileLimits, itemsize: int, image: Shape, taps: Shape, needs: Needs) -> Layout:
    slides_down = taps[0] >= taps[1]
    longest = sources.constant("runtime/slide.cuh", "LONGEST_SUM")

    def layout(tile: Shape, length: int) -> Layout:
        """With chunks that are `length` long in the direction of sliding."""
        lines = max(1, min(length, longest // length, min(taps)))
        chunk_y, chunk_x = (length, lines) if slides_down else (lines, length)
        scratch = Scratch(limits, itemsize)
        window = scratch.plane(tile[0] + chunk_y - 1, tile[1] + chunk_x - 1)
        own: dict[str, int | Slot] = {"chunk_y": chunk_y, "chunk_x": chunk_x, "window": window}
        return Layout(
            tile, scratch, _planes(scratch, tile, needs), own | {"slides_down": slides_down}
        )

    tile, length = next(
        (tile, length)
        for tile in limits.candidates(itemsize)
        for length in (min(max(taps), limit) for limit in (longest, 96, 64, 32))
        if layout(tile, length).scratch.fits
    )
    return layout(limits.fitted(tile, image, itemsize), length)


def join_terms(limits: TileLimits, itemsize: int, image: Shape, needs: Needs) -> Layout:
    def layout(tile: Shape) -> Layout:
        scratch = Scratch(limits, itemsize)
        return Layout(tile, scratch, _planes(scratch, tile, needs), {})

    tile = next(tile for tile in limits.candidates(itemsize) if layout(tile).scratch.fits)
    return layout(limits.fitted(tile, image, itemsize))


def _planes(scratch: Scratch, tile: Shape, needs: Needs) -> dict[str, Slot]:
    wanted = {"sum": True} | needs._asdict()
    return {name: scratch.plane(*tile) for name in wanted if wanted[name]}
